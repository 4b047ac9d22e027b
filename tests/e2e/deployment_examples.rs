//! The systemd units and the Kubernetes manifests, as far as they can be tried with no init system and no cluster.

use std::process::Command;

use crate::manual::read;
use crate::support::certificates::Authority;
use crate::support::gateway::Plan;
use crate::support::process::Process;
use crate::support::site::{HOURGATE, Output};
use crate::support::*;

const UNITS: [&str; 2] = ["hourgate.service", "hourgate-envoy.service"];

/// With the programs that are here.
fn unit(name: &str) -> String {
    read(format!("examples/systemd/{name}"))
        .replace("/usr/local/bin/hourgate", HOURGATE)
        .replace("/usr/local/bin/envoy", &envoy::PROGRAM)
}

#[test]
fn systemd_finds_no_fault_in_the_units() {
    let site = Site::new("");
    let verify = |edit: fn(String) -> String| {
        UNITS.iter().for_each(|name| site.write(name, &edit(unit(name))));
        let output = Output::of(tool("systemd-analyze").arg("verify").args(UNITS.map(|name| site.path(name))));
        (output.code, output.stderr.lines().filter(|line| line.contains("hourgate")).collect::<String>())
    };
    assert_eq!(verify(|text| text), (0, String::new()));
    assert_has(&verify(|text| text.replace("Restart=", "Restarts=")).1, &["Restarts"]);
}

#[test]
fn the_units_commands_serve_and_drain_with_no_warning_from_envoy() {
    let plan = Plan::new();
    plan.site.remove("config.toml");
    plan.site.run("init").exits(0);
    // A closed route beside a template needs the long expressions that Envoy warns of.
    let paths = "paths: {'/{id}': {get: {}}, /admin: {get: {x-hourgate: {expose: false}}}}";
    plan.site.write("apis/a.yaml", &api("a", paths));
    let (xds, admin, envoy_admin) = (free_port(), free_port(), free_port());
    let command = |name: &str, key: &str| {
        let text = unit(name).replace("\\\n", "");
        let line = text.lines().find_map(|line| line.strip_prefix(key)).unwrap().trim_start_matches('-');
        let line = ["/etc/hourgate", "/var/lib/hourgate", "/run/hourgate-envoy"]
            .into_iter()
            .zip(["conf", "state", "."])
            .fold(line.to_owned(), |line, (real, here)| line.replace(real, here))
            .replace(" bootstrap", &format!(" bootstrap --xds 127.0.0.1:{xds} --admin-port {envoy_admin}"))
            .replace(" drain", &format!(" drain --envoy-admin-address 127.0.0.1:{envoy_admin}"));
        let mut command = plan.site.program("sh");
        command.args(["-c", &format!("exec {line}")]);
        command.envs(
            [("HOURGATE_XDS_ADDRESS", xds), ("HOURGATE_ADMIN_ADDRESS", admin)]
                .map(|(name, port)| (name, format!("127.0.0.1:{port}"))),
        );
        command
    };
    let _hourgate = Process::spawn(&mut command(UNITS[0], "ExecStart="));
    wait_until("hourgate", || client::try_get(admin, "/readyz").is_ok_and(|reply| reply.status == 200));
    Output::of(&mut command(UNITS[1], "ExecStartPre=")).exits(0);
    let envoy = Process::spawn(&mut command(UNITS[1], "ExecStart="));
    wait_until("the gateway", || client::try_get(plan.port, "/a/7").is_ok_and(|reply| reply.status == 200));
    envoy.wait_for_line("via_upstream");
    assert!(!envoy.log().contains("[warning]"), "{}", envoy.log());
    Output::of(&mut command(UNITS[1], "ExecStop=")).exits(0);
    assert!(Connection::open(plan.port).is_err());
}

/// A file of a ConfigMap.
fn embedded(manifest: &str, name: &str) -> String {
    let text = read(format!("examples/kubernetes/{manifest}"));
    let lines = text.split_once(&format!("  {name}: |\n")).unwrap().1.lines();
    lines
        .map_while(|line| line.strip_prefix("    ").or(line.is_empty().then_some("")))
        .map(|line| format!("{line}\n"))
        .collect()
}

#[test]
fn the_config_maps_files_serve_and_the_probe_and_the_stop_hook_work() {
    let (mut plan, authority, port) = (Plan::new(), Authority::new("ca"), free_port());
    let manifest = read("examples/kubernetes/envoy.yaml");
    let command = manifest.lines().find_map(|line| line.strip_prefix("# From: hourgate ")).unwrap();
    assert_eq!(embedded("envoy.yaml", "envoy.yaml"), plan.site.run(command).exits(0));

    let [cert, key] = authority.write_pair(&plan.site, "tls", "localhost");
    plan.site.words.extend([("/tls/tls.crt", cert), ("/tls/tls.key", key), ("orders:8080", plan.backend.address())]);
    plan.site.env.insert("CC_ROUTER_SECUREDLISTENERPORT".into(), port.to_string());
    let plan = plan.with(&embedded("files.yaml", "config.toml"), &embedded("files.yaml", "orders.yaml"));
    assert_eq!(plan.site.diagnostics(), [""; 0]);
    let gateway = plan.start(Protocol::Delta);
    let status = |target: &str| authority.connect(port).request("GET", target, &[], b"").unwrap().status;
    assert_eq!([status("/healthz"), status("/shop/orders/7"), gateway.get("/shop/orders/7").status], [200, 200, 308]);

    let hook = manifest.lines().find_map(|line| line.trim().strip_prefix("- exec ")).unwrap();
    let hook =
        format!("exec {hook}").replace("9901", &gateway.envoy.admin_port.to_string()).replace("sleep", "exec sleep");
    let _hook = Process::spawn(Command::new("bash").args(["-c", &hook]));
    wait_until("the probe to fail", || status("/healthz") == 503);
}
