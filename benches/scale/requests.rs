//! What a request to the last route costs, against an Envoy with one static route.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use crate::baseline;
use crate::report::{at_most, figure, heading, interleaved, median, millis};
use crate::support::gateway::Plan;
use crate::support::{Connection, Protocol};
use crate::workload::{OWN_PREFIX, SHARED_PREFIX, Shape};

const CONNECTIONS: usize = 16;
const ROUNDS: usize = 41;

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

pub fn run() {
    let backend = quick_backend();
    let cases = [
        ("1,000 APIs", Shape::of(1000, OWN_PREFIX), false),
        ("1,000 APIs under one prefix", Shape::of(1000, SHARED_PREFIX), false),
        ("one API of 10,000 operations", Shape { routes: 10_000, ..Shape::of(1, OWN_PREFIX) }, false),
        ("1,000 APIs, with the access log", Shape::of(1000, OWN_PREFIX), true),
    ];
    let gateways = cases.map(|(_, shape, has_log)| {
        let mut plan = Plan::new();
        plan.site.words.insert("BACKEND", format!("127.0.0.1:{backend}"));
        plan.site.write("config.toml", &format!("[router]\naccessLog = {has_log}"));
        shape.fill(&plan.site);
        plan.start(Protocol::Delta)
    });
    let (_envoy, port) = baseline::envoy(backend, None);
    let mut clients = vec![Client::new(port, &cases[0].1.last_target())];
    clients.extend(
        cases.iter().zip(&gateways).map(|((_, shape, _), gateway)| Client::new(gateway.port, &shape.last_target())),
    );
    let latencies = interleaved(clients.len(), ROUNDS, |index| clients[index].latency());
    let rates = interleaved(clients.len(), ROUNDS, |index| clients[index].rate());
    heading("A request to the last route");
    figure("one static route, with no access log: latency", latencies[0], "µs");
    figure("  requests a second", rates[0], "");
    for ((name, shape, _), index) in cases.iter().zip(1..) {
        let ratios = [
            (format!("{name}: latency"), latencies[index] / latencies[0]),
            ("  time for as many requests".into(), rates[0] / rates[index]),
        ];
        for (name, ratio) in ratios {
            if shape.prefix == OWN_PREFIX { at_most(&name, ratio, "times", 1.2) } else { figure(&name, ratio, "times") }
        }
    }
}
