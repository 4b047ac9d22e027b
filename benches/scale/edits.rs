//! From a saved file to the first request that has the new timeout.

use crate::baseline::{self, PlainTable, Routes};
use crate::report::{at_least, at_most, figure, heading, interleaved, median, millis};
use crate::support::gateway::Plan;
use crate::support::{Backend, Connection, Envoy, Gateway, Protocol, Reply, bulk, sleep};
use crate::workload::{MANY_FILES, ONE_FILE, OWN_PREFIX, SHARED_PREFIX, Shape, naming, next_timeout};

const ROUNDS: usize = 31;

pub fn until_live(connection: &mut Connection, target: &str, seconds: u64) {
    while connection.request("GET", target, &[], b"").unwrap().deadline() != seconds {}
}

pub struct Subject {
    shape: Shape,
    pub gateway: Gateway,
    connection: Connection,
    seconds: u64,
}

impl Subject {
    pub fn start(shape: Shape, plan: Plan, protocol: Protocol) -> Subject {
        let gateway = plan.start(protocol);
        Subject { shape, connection: gateway.connect(), gateway, seconds: 0 }
    }

    pub fn edit(&mut self) -> f64 {
        let (seconds, target) = (next_timeout(&mut self.seconds), self.shape.last_target());
        millis(|| {
            self.shape.write(&self.gateway.site, self.shape.apis - 1, seconds);
            until_live(&mut self.connection, &target, seconds);
        })
    }

    fn bytes_of_an_edit(&mut self) -> f64 {
        median((0..5).map(|_| {
            let received = |gateway: &Gateway| gateway.envoy.stat("cluster.hourgate.upstream_cx_rx_bytes_total");
            let before = received(&self.gateway);
            self.edit();
            self.gateway.wait_synced();
            (received(&self.gateway) - before) as f64
        }))
    }
}

/// The same routes as one plain table.
struct Plain {
    _running: (Envoy, Backend),
    server: PlainTable,
    target: String,
    connection: Connection,
    seconds: u64,
}

impl Plain {
    fn start(shape: Shape) -> Plain {
        let backend = Backend::start();
        let server = PlainTable::serve(shape.operations(), backend.port);
        let (envoy, port) = baseline::envoy(Routes::Pushed(server.port));
        let connection = Connection::open(port).unwrap();
        Plain { _running: (envoy, backend), server, target: shape.last_target(), connection, seconds: 0 }
    }

    /// From the push.
    fn edit(&mut self) -> f64 {
        let push = self.server.edit(next_timeout(&mut self.seconds));
        millis(|| {
            push();
            until_live(&mut self.connection, &self.target, self.seconds);
        })
    }
}

/// The time of each subject, and then that of the plain table.
fn times(subjects: &mut [Subject], plain: &mut Plain, rounds: usize) -> Vec<f64> {
    let mut last = 0.0;
    interleaved(subjects.len() + 1, rounds, |index| {
        // Lets the last one finish its acknowledgements and its state file, and Envoy free the old table.
        sleep(60 + last as u64);
        last = subjects.get_mut(index).map_or_else(|| plain.edit(), Subject::edit);
        last
    })
}

fn start(shape: Shape, keys: &str, protocol: Protocol) -> Subject {
    let plan = shape.plan();
    plan.site.write("config.toml", &format!("[router]\n{keys}"));
    Subject::start(shape, plan, protocol)
}

pub fn run() {
    let repos = MANY_FILES.behind("repos/", "{owner}/{repo}/");
    for (title, large, keys) in [
        ("/<name>", Shape::of(1000, OWN_PREFIX), String::new()),
        ("/api/v1/<name>", Shape::of(1000, SHARED_PREFIX), String::new()),
        ("/api/v1/<name>, named", Shape::of(1000, SHARED_PREFIX), naming("/api/v1")),
        ("/repos/{owner}/{repo}/<name>, named", repos, naming("/repos/{owner}/{repo}")),
    ] {
        let both_sizes = |protocol| [Shape { apis: 10, ..large }, large].map(|shape| start(shape, &keys, protocol));
        let mut subjects: Vec<Subject> = Protocol::BOTH.into_iter().flat_map(both_sizes).collect();
        let times = times(&mut subjects, &mut Plain::start(large), ROUNDS);
        heading(&format!("A timeout edit, with paths under {title}"));
        figure("the plain table of 10,000 routes, from push to live", times[4], "ms");
        let bytes: Vec<f64> = subjects.iter_mut().map(Subject::bytes_of_an_edit).collect();
        for (protocol, small) in [("delta", 0), ("state of the world", 2)] {
            figure(&format!("{protocol}: from save to live, 10 APIs"), times[small], "ms");
            figure(&format!("{protocol}: from save to live, 1,000 APIs"), times[small + 1], "ms");
            at_most("  1,000 against 10", times[small + 1] / times[small], "times", 2.0);
            at_least("  faster than the plain table", times[4] / times[small + 1], "times", 15.0);
            figure("  sent to the proxy, 1,000 APIs", bytes[small + 1], "bytes");
            at_most("  1,000 against 10", bytes[small + 1] / bytes[small], "times", 1.2);
        }
    }
}

/// Where all the routes are in one table, or many are.
pub fn of_large_tables() {
    heading("A timeout edit where one table has many routes");
    for (name, shape) in [
        ("32 APIs under /api/v1", Shape { sharing: 32, ..Shape::of(1000, SHARED_PREFIX) }),
        ("1,000 files behind /v1/projects/{p}", MANY_FILES.behind("v1/projects/", "{p}/")),
        ("one file behind /repos/{owner}/{repo}", ONE_FILE.behind("repos/", "{owner}/{repo}/")),
        ("one file under /<name>", ONE_FILE),
    ] {
        let times = times(&mut [start(shape, "", Protocol::Delta)], &mut Plain::start(shape), 15);
        figure(&format!("{name}: from save to live"), times[0], "ms");
        at_most("  against pushing the plain table", times[0] / times[1], "times", 1.25);
    }
    beside_a_large_file();
}

fn beside_a_large_file() {
    let mut subject = start(Shape::of(10, OWN_PREFIX), "", Protocol::Delta);
    let (mut seconds, mut whole) = (0, Vec::new());
    let slowest = median((0..5).map(|_| {
        let paths: String = (0..1000).map(|route| format!("  {}: {{get: {{}}}}\n", Shape::path(route))).collect();
        let text = bulk::large_api(29 << 20, &format!("x-timeouts: {}\npaths:\n{paths}", next_timeout(&mut seconds)));
        subject.gateway.site.write("apis/large.yaml", &text);
        let mut slowest: f64 = 0.0;
        whole.push(millis(|| {
            let is_live = |reply: Reply| reply.status == 200 && reply.deadline() == seconds;
            while !is_live(subject.gateway.get("/large/things0")) {
                slowest = slowest.max(subject.edit());
                sleep(10);
            }
        }));
        sleep(3000);
        slowest
    }));
    figure("a file of 29 MiB and 1,000 operations: from save to live", median(whole), "ms");
    figure("  the slowest edit of another file meanwhile", slowest, "ms");
}
