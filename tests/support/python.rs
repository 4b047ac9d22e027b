//! The real services and clients in `tests/services/`.

use std::process::Command;

use super::process::Process;
use super::site::Output;
use super::{Connection, Gateway, free_port, repository, wait_until};

fn python(script: &str) -> Command {
    let python = std::env::var_os("HOURGATE_PYTHON").expect("HOURGATE_PYTHON is set, as scripts/test does");
    let mut command = Command::new(python);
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

/// An OpenID provider, which has a new key at each start.
pub fn start_provider(port: u16) -> Process {
    let python = std::path::PathBuf::from(python("").get_program());
    let process =
        Process::spawn(Command::new(python.with_file_name("oidc-provider-mock")).args(["--port", &port.to_string()]));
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
