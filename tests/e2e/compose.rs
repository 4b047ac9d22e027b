//! `docker-compose/` on a real engine. The three base images are stand-ins made of this machine's files.

use std::process::Command;

use serde_json::Value;

use crate::support::certificates::Authority;
use crate::support::site::{HOURGATE, Output};
use crate::support::*;

/// Imports an image that has the programs in its arguments, with their libraries.
const IMPORT: &str = r#"
set -euo pipefail
root=$(mktemp -d) && trap 'rm -rf "$root"' EXIT
chmod 755 "$root" && mkdir -p "$root/bin" "$root/var/lib"
for entry in "$@"; do
  program=${entry#*=}
  [[ $entry == =* ]] || cp -L "$(command -v "$program")" "$root/bin/${entry%%=*}"
  { ldd "$(command -v "$program")" || true; } | grep -o '/[^ ]*' | xargs -r -I{} cp -L --parents {} "$root" || true
done
tar -C "$root" -c . | docker import --change 'ENV PATH=/usr/local/bin:/bin' - "$0"
"#;

const CARGO: &str = "#!/bin/sh\nls build.rs Cargo.lock proto src/main.rs benches && mkdir -p target/release && cp /bin/built target/release/hourgate\n";

struct Stack {
    site: Site,
    name: String,
    program: &'static [&'static str],
    port: u16,
    https_port: u16,
    status_port: u16,
}

fn run(words: &[&str]) -> Output {
    Output::of(Command::new(words[0]).args(&words[1..]))
}

impl Stack {
    fn compose(&self, args: &str) -> Output {
        let mut command = Command::new(self.program[0]);
        command
            .args(&self.program[1..])
            .args(["-p", &self.name])
            .args(args.split(' '))
            .current_dir(repository("docker-compose"));
        Output::of(command.env("HOURGATE_CONF", self.site.path("")).envs([
            ("HOURGATE_BUILD_IMAGE", format!("{}-rust", self.name)),
            ("HOURGATE_RUNTIME_IMAGE", format!("{}-libc", self.name)),
            ("ENVOY_IMAGE", format!("{}-proxy", self.name)),
            ("GATEWAY_PORT", format!("127.0.0.1:{}", self.port)),
            ("GATEWAY_HTTPS_PORT", format!("127.0.0.1:{}", self.https_port)),
            ("HOURGATE_TLS", self.site.path("tls").display().to_string()),
            ("STATUS_PORT", self.status_port.to_string()),
        ]))
    }

    fn inspect(&self, service: &str) -> Value {
        run(&["docker", "inspect", self.compose(&format!("ps -q {service}")).stdout.trim()]).json()[0].take()
    }

    fn converge(&self) {
        self.compose("exec -T hourgate hourgate status --wait").exits(0);
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.compose("logs --tail 10").stdout);
        }
        self.compose("down --volumes --rmi local --timeout 1");
        let built =
            run(&["docker", "images", "-q", "--filter", "dangling=true", "--filter", &format!("label={}", self.name)])
                .stdout;
        for image in
            built.lines().map(Into::into).chain(["rust", "libc", "proxy"].map(|kind| format!("{}-{kind}", self.name)))
        {
            run(&["docker", "rmi", &image]);
        }
    }
}

#[test]
fn the_bootstrap_file_is_what_the_command_prints() {
    let file = std::fs::read_to_string(repository("docker-compose/envoy.yaml")).unwrap();
    assert_eq!(file, Site::new("").run("bootstrap --xds hourgate:18000").exits(0));
}

#[test]
fn the_containers_serve_a_dropped_file_and_an_edited_config() {
    let works = |words: &[&str], arg| {
        Command::new(words[0]).args(&words[1..]).arg(arg).output().is_ok_and(|output| output.status.success())
    };
    let program = [&["docker", "compose"][..], &["docker-compose"]].into_iter().find(|words| works(words, "version"));
    let Some(program) = program.filter(|_| cfg!(target_os = "linux") && works(&["docker"], "info")) else {
        assert!(std::env::var_os("CI").is_none(), "CI needs a Docker engine and Compose");
        return say_skipped("there is no Docker engine with Compose on Linux");
    };
    let (site, port) = (Site::new(""), free_port());
    let mut stack = Stack {
        site,
        name: format!("hourgate-test-{port}"),
        program,
        port,
        https_port: free_port(),
        status_port: free_port(),
    };
    let site = &stack.site;
    for file in ["config.toml", "apis/demo.yaml"] {
        site.copy(&repository("conf").join(file), file);
    }
    let [first, renewed] = ["first", "renewed"].map(Authority::new);
    first.write_pair(site, "tls/gateway", "localhost");
    site.write("cargo", CARGO);
    run(&["chmod", "+x", site.path("cargo").to_str().unwrap()]).exits(0);
    let import = |kind: &str, programs: &[&str]| {
        let script = IMPORT.replace("--change", &format!("--change 'LABEL {}=1' --change", stack.name));
        run(&[&["bash", "-c", &script, &format!("{}-{kind}", stack.name)], programs].concat()).exits(0)
    };
    import(
        "rust",
        &["sh", "ls", "mkdir", "cp", &format!("built={HOURGATE}"), &format!("cargo={}", site.path("cargo").display())],
    );
    import("libc", &[&format!("={HOURGATE}")]);
    import("proxy", &["bash", &format!("envoy={}", *envoy::PROGRAM)]);
    stack.compose("up --build -d").exits(0);

    for service in ["hourgate", "backend", "envoy"] {
        wait_until(&format!("{service} to be healthy"), || {
            stack.inspect(service)["State"]["Health"]["Status"] == "healthy"
        });
    }
    let hourgate = stack.inspect("hourgate");
    assert_eq!(hourgate["Config"]["User"], "65532:65532");
    let published =
        serde_json::json!({"18001/tcp": [{"HostIp": "127.0.0.1", "HostPort": stack.status_port.to_string()}]});
    assert_eq!(hourgate["HostConfig"]["PortBindings"], published);
    wait_until("the backend", || client::get(port, "/demo/delay/0").status == 200);
    client::get(port, "/demo/delay/9").assert_route_timeout(2000);

    let id = format!("envoy-{}", stack.inspect("envoy")["Config"]["Hostname"].as_str().unwrap());
    assert_eq!(client::get(stack.status_port, "/status").json()["proxies"][0]["id"], id);
    assert!(!stack.compose("logs envoy").stdout.contains("[warning]"));
    let keystore = "[router.keystore]\ncertPath = '/tls/gateway.pem'\nkeyPath = '/tls/gateway.key'";
    site.write("config.toml", &(std::fs::read_to_string(site.path("config.toml")).unwrap() + keystore));
    wait_until("HTTPS", || first.served(stack.https_port).is_some());
    renewed.write_pair(site, "tls/gateway", "localhost");
    wait_until("the renewed certificate", || renewed.served(stack.https_port).is_some());

    let dropped = api("new", "x-timeouts: 4\npaths: {'/{seconds}': {get: {}}}").replace("BACKEND", "backend:8080");
    site.write("apis/new.yaml", &dropped);
    stack.converge();
    client::get(port, "/new/9").assert_route_timeout(4000);
    let config = std::fs::read_to_string(site.path("config.toml")).unwrap();
    site.write("edited", &config.replace("maxRouteTimeoutInSeconds = 5", "maxRouteTimeoutInSeconds = 1"));
    std::fs::rename(site.path("edited"), site.path("config.toml")).unwrap();
    stack.converge();
    client::get(port, "/new/9").assert_route_timeout(1000);

    // hourgate does not own the files here, so only events tell it that a writer has one open.
    let mut writer = std::fs::File::create(site.path("apis/new.yaml")).unwrap();
    std::io::Write::write_all(&mut writer, dropped.split("paths").next().unwrap().as_bytes()).unwrap();
    assert_has(&stack.compose("exec -T hourgate hourgate status --wait 2500ms").exits(1), &["is being written"]);
    std::io::Write::write_all(&mut writer, b"paths: [").unwrap();
    drop(writer);
    stack.compose("restart hourgate").exits(0);
    wait_until("the stored copy", || {
        let status = client::try_get(stack.status_port, "/status")
            .ok()
            .filter(|reply| reply.status == 200)
            .map(|reply| reply.json());
        status.is_some_and(|status| status["apis"][1]["state"] == "stale" && status["proxies"][0]["synced"] == true)
    });
    assert_eq!(client::get(port, "/new/0").status, 200);

    site.write("apis/new.yaml", &dropped);
    // Docker picks a port for each replica.
    stack.status_port = 0;
    let with_replicas = |args: &str| stack.compose(&format!("-f docker-compose.yaml -f replicas.yaml {args}"));
    with_replicas("rm --stop --force hourgate").exits(0);
    with_replicas("up -d").exits(0);
    let status = "exec -T hourgate hourgate status --wait --admin-address hourgate:18001 --all-replicas";
    let status = with_replicas(status).exits(0);
    assert_has(&status, &["converged: 2 replicas with 1 proxy"]);
    assert!(!status.contains("locked"), "{status}");
}
