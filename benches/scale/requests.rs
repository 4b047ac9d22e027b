//! What a request costs in each shape of gateway, against an Envoy with one static route.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use crate::baseline::{self, Routes};
use crate::instructions::{self, Counted, NO_LOG};
use crate::report::{at_most, figure, heading, interleaved, median, millis};
use crate::support::gateway::Plan;
use crate::support::{Connection, Protocol, Site, free_port};
use crate::workload::{self, MANY_FILES, ONE_FILE, SHARED_PREFIX, Shape, naming};

const CONNECTIONS: usize = 16;
const ROUNDS: usize = 21;

/// What a common client library sends. A request with only its host makes the gateway's share look larger.
const USUAL_HEADERS: &str =
    "user-agent: python-requests/2.32.3\r\naccept-encoding: gzip, deflate\r\naccept: */*\r\nconnection: keep-alive\r\n";

/// Does as little as it can, so that Envoy is what is measured.
pub fn quick_backend() -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let answer = |mut socket: TcpStream| {
        while socket.read(&mut [0; 4096]).is_ok_and(|count| count > 0) {
            drop(socket.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n"));
        }
    };
    std::thread::spawn(move || {
        listener.incoming().flatten().for_each(|socket| drop(std::thread::spawn(move || answer(socket))))
    });
    port
}

pub struct Client {
    request: String,
    sockets: Vec<TcpStream>,
}

impl Client {
    pub fn new(port: u16, target: &str) -> Client {
        Client::with_headers(port, target, "")
    }

    /// Each header ends its line.
    pub fn with_headers(port: u16, target: &str, headers: &str) -> Client {
        let sockets = (0..CONNECTIONS).map(|_| Connection::socket(port).unwrap()).collect();
        Client { request: format!("GET {target} HTTP/1.1\r\nhost: localhost\r\n{headers}\r\n"), sockets }
    }

    fn send(&self, mut socket: &TcpStream) {
        socket.write_all(self.request.as_bytes()).unwrap();
    }

    fn receive(mut socket: &TcpStream) {
        let mut reply = [0; 1024];
        assert!(socket.read(&mut reply).unwrap() > 0 && reply.starts_with(b"HTTP/1.1 200"));
    }

    pub fn exchange(&self) {
        self.send(&self.sockets[0]);
        Client::receive(&self.sockets[0]);
    }

    /// In microseconds, one request at a time.
    fn latency(&self) -> f64 {
        median((0..1000).map(|_| millis(|| self.exchange()) * 1000.0))
    }

    /// With a request in flight on each connection.
    pub fn rate(&self) -> f64 {
        let (start, mut count) = (Instant::now(), 0);
        self.sockets.iter().for_each(|socket| self.send(socket));
        for socket in self.sockets.iter().cycle().take_while(|_| start.elapsed() < Duration::from_millis(300)) {
            Client::receive(socket);
            self.send(socket);
            count += 1;
        }
        self.sockets.iter().for_each(Client::receive);
        (count + CONNECTIONS) as f64 / start.elapsed().as_secs_f64()
    }
}

pub fn instructions_of_one_static_route(headers: &str) -> f64 {
    let (port, admin_port) = (free_port(), free_port());
    let envoy = Counted::start(&baseline::bootstrap(Routes::Static(quick_backend()), port, admin_port), admin_port);
    envoy.count(&Client::with_headers(port, &MANY_FILES.last_target(), headers))
}

struct Case {
    name: &'static str,
    config: String,
    write: Box<dyn Fn(&Site)>,
    /// The costliest of them counts. The last one is timed.
    targets: Vec<String>,
    most: Option<f64>,
}

fn cases() -> Vec<Case> {
    let case = |name, shape: Shape, keys: &str, most| {
        // Halving takes more tests for some routes than for others.
        let places = if shape.templates.is_empty() { &[6][..] } else { &[1, 2, 3, 4, 5, 6] };
        let target = |sixths: &usize| {
            shape.target((shape.apis * sixths).div_ceil(6) - 1, ((shape.routes * sixths / 6).max(1) - 1) | 1)
        };
        let config = if keys == "log" { String::new() } else { format!("{NO_LOG}\n{keys}") };
        Case {
            name,
            config,
            write: Box::new(move |site| shape.fill(site)),
            targets: places.iter().map(target).collect(),
            most,
        }
    };
    let (shared, repos) = (Shape::of(1000, SHARED_PREFIX), MANY_FILES.behind("repos/", "{owner}/{repo}/"));
    let tenants = MANY_FILES.behind("", "{tenant}/");
    let mut cases = vec![
        case("each API has its own first segment", MANY_FILES, "", Some(1.15)),
        case("the same with the access log", MANY_FILES, "log", Some(1.3)),
        case("one file of 10,000 operations", ONE_FILE, "", None),
        case("all under /api/v1, which is named", shared, &naming("/api/v1"), Some(1.22)),
        case("all under /api/v1, not named", shared, "", Some(1.45)),
        case("20 APIs under /api/v1, not named", Shape { sharing: 20, ..shared }, "", Some(1.22)),
        case("behind /repos/{owner}/{repo}, in one file", ONE_FILE.behind("repos/", "{owner}/{repo}/"), "", Some(1.6)),
        case("behind /v1/projects/{p}, in 1,000 files", MANY_FILES.behind("v1/projects/", "{p}/"), "", Some(1.6)),
        case("behind /repos/{owner}/{repo}, which is named", repos, &naming("/repos/{owner}/{repo}"), Some(1.6)),
        case("behind /{tenant}, not named", tenants, "", Some(1.6)),
        case("behind /{tenant}, which is named", tenants, &naming("/{tenant}"), Some(1.6)),
    ];
    let paths = ["/v1/account", "/v1/customers/{customer}/tax_ids/{id}", "/v1/webhook_endpoints/{webhook_endpoint}"];
    cases.extend(workload::stripe().map(|text| Case {
        name: "Stripe's file",
        config: NO_LOG.into(),
        write: Box::new(move |site| site.write("apis/stripe.yaml", &text)),
        targets: paths.map(workload::target_for).into(),
        most: None,
    }));
    cases
}

pub fn count() {
    let one_route = instructions_of_one_static_route("");
    heading("Envoy's instructions for a request, at 10,000 routes");
    figure("one static route, with no access log", one_route, "");
    for Case { name, config, write, targets, most } in cases() {
        let targets: Vec<&str> = targets.iter().map(|target| &**target).collect();
        let counts = instructions::of_requests(Plan::new(), &config, write, &targets, "");
        let ratio = counts.into_iter().fold(0.0, f64::max) / one_route;
        match most {
            Some(most) => at_most(name, ratio, "times", most),
            None => figure(name, ratio, "times"),
        }
    }
    let (target, write) = (MANY_FILES.last_target(), |site: &Site| MANY_FILES.fill(site));
    let one_route = instructions_of_one_static_route(USUAL_HEADERS);
    figure("with four usual headers more: one static route", one_route, "");
    for (name, config) in [("  each API has its own first segment", NO_LOG), ("  the same with the access log", "")] {
        figure(name, instructions::of_request(Plan::new(), config, write, &target, USUAL_HEADERS) / one_route, "times");
    }
}

pub fn time() {
    let (backend, cases) = (quick_backend(), cases());
    let start = |case: &Case| {
        let mut plan = Plan::new();
        plan.site.words.insert("BACKEND", format!("127.0.0.1:{backend}"));
        plan.site.write("config.toml", &case.config);
        (case.write)(&plan.site);
        plan.start(Protocol::Delta)
    };
    let (gateways, (_envoy, port)) =
        (cases.iter().map(start).collect::<Vec<_>>(), baseline::envoy(Routes::Static(backend)));
    let mut clients = vec![Client::new(port, &MANY_FILES.last_target())];
    clients.extend(
        cases.iter().zip(&gateways).map(|(case, gateway)| Client::new(gateway.port, case.targets.last().unwrap())),
    );
    let latencies = interleaved(clients.len(), ROUNDS, |index| clients[index].latency());
    let rates = interleaved(clients.len(), ROUNDS, |index| clients[index].rate());
    heading("The time of a request to the last route");
    figure("one static route, with no access log: latency", latencies[0], "µs");
    figure("  requests a second", rates[0], "");
    for (case, index) in cases.iter().zip(1..) {
        figure(&format!("{}: latency", case.name), latencies[index] / latencies[0], "times");
        figure("  throughput", rates[index] / rates[0], "times");
    }
}
