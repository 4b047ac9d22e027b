//! Opens hourgate's own ports, and waits if the previous process still holds one.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, TcpSocket};

use super::Error;
use crate::base::Timeout;

const RETRY: Duration = Duration::from_millis(100);
/// After a restart, every proxy connects at once.
const BACKLOG: u32 = 4096;

/// Retries a busy port for as long as `patience`. An error names `flag` as the way to choose another address.
pub fn listen(address: &str, flag: &str, patience: Timeout) -> Result<(TcpListener, SocketAddr), Error> {
    let deadline = Instant::now() + patience.duration().unwrap_or_default();
    let is_busy = |error: &io::Error| error.kind() == ErrorKind::AddrInUse;
    let may_retry = |bound: &io::Result<_>| bound.as_ref().is_err_and(is_busy) && Instant::now() < deadline;
    let mut bound = bind(address);
    if may_retry(&bound) {
        tracing::warn!("{address} is busy; trying again for {patience} (bindTimeoutInSeconds)");
    }
    while may_retry(&bound) {
        std::thread::sleep(RETRY);
        bound = bind(address);
    }
    bound.map_err(|error| {
        let first = if is_busy(&error) { "free that port, or " } else { "" };
        Error::Start(format!("cannot listen on {address}: {error}; {first}give another HOST:PORT with {flag}"))
    })
}

fn bind(address: &str) -> io::Result<(TcpListener, SocketAddr)> {
    // `localhost` has an IPv4 and an IPv6 address, and `bootstrap` gives Envoy the first.
    let address = address.to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6).ok_or(ErrorKind::AddrNotAvailable)?;
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    let listener = socket.listen(BACKLOG)?;
    let bound = listener.local_addr()?;
    Ok((listener, bound))
}
