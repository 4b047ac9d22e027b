//! The real services and clients in `tests/services/`.

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use super::process::Process;
use super::site::Output;
use super::{Connection, Gateway, api, free_port, repository, tool_path, wait_until};

static PYTHON: LazyLock<PathBuf> = LazyLock::new(|| tool_path("python").into());

fn python(script: &str) -> Command {
    let mut command = Command::new(&*PYTHON);
    command.arg(repository("tests/services").join(script));
    command
}

/// Gives the service and its port.
pub fn start(script: &str) -> (Process, u16) {
    let port = free_port();
    let process = Process::spawn(python(script).arg(port.to_string()));
    wait_until("the service to listen", || Connection::open(port).is_ok());
    (process, port)
}

/// A gateway for `stock.py` on each of `ports`. `settings` stand under the API's table.
pub fn grpc_gateway(config: &str, ports: &[u16], settings: &str) -> Gateway {
    let urls: Vec<String> = ports.iter().map(|port| format!("http://127.0.0.1:{port}/shop.Stock")).collect();
    let table = format!("{config}\n[apis.'a.yaml']\nurls = {urls:?}\nhttp2 = true\n{settings}");
    Gateway::start(&table, &api("shop.Stock", "paths: {'/{method}': {post: {}}}"))
}

/// An OpenID provider, which has a new key at each start.
pub fn start_provider(port: u16) -> Process {
    let process =
        Process::spawn(Command::new(PYTHON.with_file_name("oidc-provider-mock")).args(["--port", &port.to_string()]));
    wait_until("the provider to listen", || Connection::open(port).is_ok());
    process
}

/// What `client.py` prints.
pub fn call(gateway: &Gateway, line: &str) -> String {
    let mut command = python("client.py");
    command.args([&gateway.port.to_string(), "api.example.com"]).args(line.split(' '));
    let output = Output::of(&mut command);
    assert_eq!(output.code, 0, "{output:?}");
    output.stdout.trim().into()
}
