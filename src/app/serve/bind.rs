//! Opens hourgate's own ports, and waits if the previous process still holds one.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, TcpSocket};

use super::Error;
use crate::base::duration::Timeout;

const RETRY: Duration = Duration::from_millis(100);
/// After a restart, every proxy connects at once.
const BACKLOG: u32 = 4096;

/// Retries a busy port for as long as `patience`. An error names `flag` as the way to choose another address.
pub fn listen(address: &str, flag: &str, patience: Timeout) -> Result<(TcpListener, SocketAddr), Error> {
    let deadline = Instant::now() + patience.duration().unwrap_or_default();
    let mut has_warned = false;
    loop {
        match bind(address) {
            Ok(bound) => return Ok(bound),
            Err(error) if error.kind() == ErrorKind::AddrInUse && Instant::now() < deadline => {
                if !std::mem::replace(&mut has_warned, true) {
                    tracing::warn!("{address} is busy; trying again for {patience} (bindTimeoutInSeconds)");
                }
                std::thread::sleep(RETRY);
            }
            Err(error) => {
                let first = if error.kind() == ErrorKind::AddrInUse { "free that port, or " } else { "" };
                let remedy = format!("{first}give another HOST:PORT with {flag}");
                return Err(Error::Start(format!("cannot listen on {address}: {error}; {remedy}")));
            }
        }
    }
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
