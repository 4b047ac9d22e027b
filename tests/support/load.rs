//! Steady requests, each of which must succeed.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, RwLock};
use std::thread::JoinHandle;

use super::{Connection, Reply};

pub struct Load {
    /// Each may be followed by headers, on lines of their own.
    /// A request holds this for reading, so none is in flight to a target that was taken out.
    pub targets: Arc<RwLock<Vec<String>>>,
    stop: Arc<AtomicBool>,
    clients: Vec<JoinHandle<(usize, Vec<String>)>>,
}

impl Load {
    pub fn on(port: u16, targets: &[&str]) -> Load {
        Load::checked(port, targets, 2, |reply| reply.status == 200)
    }

    pub fn checked(port: u16, targets: &[&str], clients: usize, is_good: fn(&Reply) -> bool) -> Load {
        // One connection throughout, as no edit of an API may drain it.
        Load::start(move || Connection::open(port).unwrap(), false, targets, clients, is_good)
    }

    /// One client, which connects again whenever a reply tells it to, as a draining listener's do.
    pub fn through_drains(
        connect: impl Fn() -> Connection + Send + Sync + 'static,
        targets: &[&str],
        is_good: fn(&Reply) -> bool,
    ) -> Load {
        Load::start(connect, true, targets, 1, is_good)
    }

    fn start(
        connect: impl Fn() -> Connection + Send + Sync + 'static,
        reconnects: bool,
        targets: &[&str],
        clients: usize,
        is_good: fn(&Reply) -> bool,
    ) -> Load {
        let connect = Arc::new(connect);
        let targets = Arc::new(RwLock::new(targets.iter().map(|&target| target.to_owned()).collect::<Vec<_>>()));
        let stop = Arc::new(AtomicBool::new(false));
        let client = |offset: usize| {
            let (targets, stop, connect) = (targets.clone(), stop.clone(), connect.clone());
            std::thread::spawn(move || {
                let (mut connection, mut sent, mut failures) = (connect(), 0, Vec::new());
                while sent == 0 || (!stop.load(Ordering::Relaxed) && failures.len() < 5) {
                    let all = targets.read().unwrap();
                    let lines: Vec<&str> = all[(offset + sent) % all.len()].lines().collect();
                    let (target, headers) = (lines[0], &lines[1..]);
                    let separator = if target.contains('?') { '&' } else { '?' };
                    match connection.request("GET", &format!("{target}{separator}unrecorded"), headers, b"") {
                        Ok(reply) if reply.is_whole && is_good(&reply) => {
                            if reconnects && reply.head.get("connection") == Some("close") {
                                connection = connect();
                            }
                        }
                        Ok(reply) => failures.push(format!("{target}: {} {}", reply.status, reply.text())),
                        Err(error) => failures.push(format!("{target}: {error}")),
                    }
                    drop(all);
                    sent += 1;
                    std::thread::sleep(std::time::Duration::from_micros(200));
                }
                (sent, failures)
            })
        };
        Load { clients: (0..clients).map(client).collect(), targets, stop }
    }

    /// Whether a client has given up, as each does after a few failures.
    pub fn has_failed(&self) -> bool {
        self.clients.iter().any(JoinHandle::is_finished)
    }

    /// Gives the number of requests, and the failures.
    pub fn finish(mut self) -> (usize, Vec<String>) {
        self.stop.store(true, Ordering::Relaxed);
        let (sent, failures): (Vec<_>, Vec<_>) = self.clients.drain(..).map(|client| client.join().unwrap()).unzip();
        (sent.iter().sum(), failures.concat())
    }

    /// Gives the number of requests.
    #[track_caller]
    pub fn assert_no_failure(self) -> usize {
        let (sent, failures) = self.finish();
        assert_eq!(failures, [""; 0]);
        sent
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
    }
}
