//! Readiness, SIGHUP, draining, and waiting for one environment.

use std::os::unix::net::UnixDatagram;

use rustix::process::Signal;

use crate::support::certificates::Authority;
use crate::support::gateway::Plan;
use crate::support::haproxy::HaProxy;
use crate::support::load::Load;
use crate::support::process::Process;
use crate::support::*;

const CONFIG: &str = "[router]\nhealthPath = '/healthz'\ntrustedHops = 1";
const PATHS: &str = "paths: {/x: {get: {}, post: {x-timeouts: {async: true}}}}";

/// Plays systemd for every command of a site.
struct Manager(UnixDatagram);

impl Manager {
    fn of(site: &mut Site) -> Manager {
        let path = site.path("../notify");
        site.env.insert("NOTIFY_SOCKET".into(), path.display().to_string());
        let socket = UnixDatagram::bind(path).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Manager(socket)
    }

    #[track_caller]
    fn hears(&self, expected: &str) {
        let mut message = [0; 100];
        let length = self.0.recv(&mut message).unwrap();
        assert_eq!(String::from_utf8_lossy(&message[..length]).trim(), expected);
    }
}

/// `hourgate up`, once it says that it is ready.
fn up(flags: &str) -> (Plan, Process, Manager) {
    let mut plan = Plan::new().with(CONFIG, &api("a", PATHS));
    let manager = Manager::of(&mut plan.site);
    let line = format!("up --xds-address 127.0.0.1:0 --admin-address 127.0.0.1:0 {flags} -- --concurrency 1");
    let mut command = plan.site.command(&line.split_whitespace().collect::<Vec<_>>());
    let process = Process::spawn(command.env("HOURGATE_ENVOY", &*envoy::PROGRAM));
    manager.hears("READY=1");
    assert_eq!(client::get(plan.port, "/a/x").status, 200);
    (plan, process, manager)
}

fn in_flight(plan: &Plan, millis: u64) -> Connection {
    let mut connection = Connection::open(plan.port).unwrap();
    connection.send(&format!("GET /a/x?delay={millis} HTTP/1.1\r\nhost: localhost\r\n\r\n"));
    plan.backend.wait_for_request(&format!("delay={millis}"));
    connection
}

#[test]
fn serve_says_when_it_is_ready_and_lives_through_sighup() {
    let mut site = Site::with_api("", &api("a", PATHS));
    let manager = Manager::of(&mut site);
    let mut server = Server::spawn(&site, &[], free_port());
    manager.hears("READY=1");
    assert_eq!(client::get(server.admin_port, "/readyz").status, 200);
    server.process.signal(Signal::HUP);
    server.process.wait_for_line("looking at the files again");
    assert_eq!(server.state_of("a.yaml").as_deref(), Some("live"));
    server.process.signal(Signal::TERM);
    manager.hears("STOPPING=1");
    assert_eq!(server.process.exit().code(), Some(0));
}

#[test]
fn on_sigterm_up_lets_requests_and_async_calls_finish() {
    let (plan, mut process, manager) = up("");
    let (mut slow, _idle) = (in_flight(&plan, 1500), Connection::open(plan.port).unwrap());
    Connection::open(plan.port).unwrap().request("POST", "/a/x?delay=3000", &[], b"").unwrap();
    let call = plan.backend.wait_for_request("delay=3000");
    process.signal(Signal::TERM);
    manager.hears("STOPPING=1");
    let reply = slow.reply();
    assert_eq!((reply.status, reply.is_whole, reply.head.get("connection")), (200, true, Some("close")));
    assert_eq!(process.exit().code(), Some(0));
    assert!(plan.backend.wait_for_close(&call).as_millis() >= 3000);
    assert!(
        !process.log().contains("--drain is over") && process.log().matches("via_upstream").count() == 2,
        "{}",
        process.log()
    );
}

#[test]
fn the_end_of_the_drain_a_second_signal_or_ctrl_c_stops_up_at_once() {
    for (flags, signals) in
        [("--drain 500ms", &[Signal::TERM][..]), ("--drain 1h", &[Signal::TERM; 2]), ("--drain 1h", &[Signal::INT])]
    {
        let (plan, mut process, manager) = up(flags);
        let mut endless = in_flight(&plan, 59_000);
        for signal in signals {
            process.signal(*signal);
            manager.hears("STOPPING=1");
        }
        assert_eq!((process.exit().code(), endless.until_closed().0), (Some(0), String::new()));
    }
}

#[test]
fn behind_haproxy_one_of_two_gateways_stops_and_no_request_fails() {
    let ((stopping, mut process, _manager), (staying, _other, _its)) = (up(""), up(""));
    let front = HaProxy::before(&[stopping.port, staying.port], &staying.site, &Authority::new("ca"));
    let load = Load::checked(front.http_port, &["/a/x?delay=50"], 4, |reply| reply.status == 200);
    assert_eq!(client::get(stopping.port, "/healthz").status, 200);
    process.signal(Signal::TERM);
    wait_until("the health path to fail", || client::get(stopping.port, "/healthz").status == 503);
    assert_eq!(client::get(stopping.port, "/a/x").status, 200);
    assert_eq!(process.exit().code(), Some(0));
    front.process.wait_for_line("code: 503");
    load.assert_no_failure();
}

#[test]
fn drain_does_the_same_for_an_envoy_of_its_own() {
    let gateway = Gateway::start(CONFIG, &api("a", PATHS));
    let mut slow = gateway.connect();
    slow.send("GET /a/x?delay=2500 HTTP/1.1\r\nhost: localhost\r\n\r\n");
    let request = gateway.backend.wait_for_request("delay");
    let drain =
        |port: u16, flags: &str| gateway.site.run(&format!("drain --envoy-admin-address 127.0.0.1:{port} {flags}"));
    drain(gateway.envoy.admin_port, "--drain 20s").exits(0);
    assert!(request.at.elapsed().as_millis() >= 2500 && Connection::open(gateway.port).is_err());
    assert_eq!(slow.reply().status, 200);
    assert_has(&drain(free_port(), "--drain 20s").exits(2), &["cannot drain Envoy"]);
}

#[test]
fn status_waits_for_the_proxies_of_one_environment() {
    let port = free_port();
    let config = format!("[environments.staging]\n[environments.production]\nlistenerPort = {port}");
    let gateway = Plan::new().with(&config, &api("a", PATHS)).start_with(Protocol::Delta, "--env staging");
    gateway.status("--wait --env staging").exits(0);
    assert_has(
        &gateway.status("--wait 200ms --env production").exits(1),
        &["No proxy is connected in environment `production`"],
    );
    assert_has(&gateway.status("--wait 200ms --proxies 2").exits(1), &["Only 1 of 2 proxies"]);
    assert_has(&gateway.status("--wait --env prod").exits(2), &["production, staging"]);

    let _production = Envoy::connect(&gateway.site, gateway.server.xds_port, Protocol::Delta, "--env production");
    gateway.status("--wait --proxies 2").exits(0);
    gateway.envoy.process.signal(Signal::STOP);
    gateway.site.write("apis/a.yaml", &api("a", &format!("x-timeouts: 7\n{PATHS}")));
    gateway.status("--wait --env production --proxies 1").exits(0);
    gateway.status("--wait 200ms --env staging").exits(1);
    gateway.envoy.process.signal(Signal::CONT);
}

#[test]
fn the_bootstraps_flags_limit_connections_and_move_the_admin_port() {
    let (plan, admin_port) = (Plan::new().with("", &api("a", PATHS)), free_port());
    let server = Server::start(&plan.site, &[]);
    let flags =
        format!("--admin-address 127.0.0.1:{admin_port} --admin-paths all --max-connections 5 --max-heap-mib 512");
    let envoy = Envoy::run(
        &plan.site.run(&format!("bootstrap --xds 127.0.0.1:{} {flags}", server.xds_port)).exits(0),
        admin_port,
    );
    envoy.wait_ready();
    let mut held = Vec::new();
    let is_served = |connection: &mut Connection| connection.request("GET", "/a/x", &[], b"").is_ok();
    let served = (0..10)
        .map(|_| Connection::open(plan.port).unwrap())
        .filter_map(|mut each| is_served(&mut each).then(|| held.push(each)));
    assert!((1..=5).contains(&served.count()));
    // Envoy counts a connection after it has closed it.
    wait_until("the refusals to be counted", || envoy.stat("downstream_global_cx_overflow") >= 5);
    assert_has(&envoy.config_dump(), &[r#""max_heap_size_bytes":"536870912""#]);
}
