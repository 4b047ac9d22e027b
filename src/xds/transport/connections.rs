//! Bounds the connections to one of hourgate's ports, so that idle ones cannot use up the process's open files.
//!
//! When the port is full, a new connection takes the place of the one that has been idle for longest.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tracing::warn;

const ADMIN_CONNECTIONS: usize = 64;
/// For the files that hourgate reads and stores, and for its own needs.
const OTHER_FILES: usize = 64;
const AFTER_ERROR: Duration = Duration::from_secs(1);

pub enum Port {
    Admin,
    Xds,
}

fn most_connections(port: Port) -> usize {
    let open_files = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize);
    match port {
        Port::Admin => ADMIN_CONNECTIONS.min(open_files / 4),
        Port::Xds => open_files.saturating_sub(ADMIN_CONNECTIONS + OTHER_FILES).max(open_files / 2),
    }
}

#[derive(Default)]
struct Connections {
    open: usize,
    /// The means to close each idle connection, in the order in which they became idle.
    idle: BTreeMap<u64, Arc<Notify>>,
    turns: u64,
}

/// One connection's place among those that a port allows.
pub struct Slot {
    all: Arc<Mutex<Connections>>,
    close: Arc<Notify>,
    /// The connection's key in `idle`, and how many of its requests are running. It is idle while none is.
    state: Mutex<(u64, usize)>,
}

/// Keeps a connection from being closed for another's sake, until it is dropped.
pub struct Busy(Arc<Slot>);

impl Slot {
    pub fn busy(self: &Arc<Slot>) -> Busy {
        self.count_requests(1);
        Busy(self.clone())
    }

    fn count_requests(&self, change: isize) {
        let (mut all, mut state) = (self.all.lock(), self.state.lock());
        let (turn, requests) = &mut *state;
        all.idle.remove(turn);
        all.turns += 1;
        (*turn, *requests) = (all.turns, requests.saturating_add_signed(change));
        if *requests == 0 {
            all.idle.insert(*turn, self.close.clone());
        }
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.count_requests(-1);
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut all = self.all.lock();
        all.idle.remove(&self.state.lock().0);
        all.open -= 1;
    }
}

pub async fn accept_each<F>(listener: TcpListener, port: Port, serve: impl Fn(TcpStream, Arc<Slot>) -> F) -> Infallible
where
    F: Future<Output = ()> + Send + 'static,
{
    let (all, most, mut has_warned) = (Arc::new(Mutex::new(Connections::default())), most_connections(port), false);
    loop {
        let socket = match listener.accept().await {
            Ok((socket, _)) => socket,
            Err(error) => {
                warn!("cannot accept a connection: {error}");
                tokio::time::sleep(AFTER_ERROR).await;
                continue;
            }
        };
        if all.lock().open >= most {
            let Some((_, oldest)) = all.lock().idle.pop_first() else {
                if !std::mem::replace(&mut has_warned, true) {
                    warn!("refused a connection, as {most} are in use on one port; the limit follows `ulimit -n`");
                }
                continue;
            };
            oldest.notify_one();
            // Lets it close before the next one is accepted.
            tokio::task::yield_now().await;
        }
        all.lock().open += 1;
        let slot = Arc::new(Slot { all: all.clone(), close: Arc::default(), state: Mutex::default() });
        slot.count_requests(0);
        let (close, connection) = (slot.close.clone(), serve(socket, slot));
        tokio::spawn(async move {
            tokio::select! {
                () = close.notified() => {}
                () = connection => {}
            }
        });
    }
}
