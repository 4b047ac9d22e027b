//! The command line. `commands` lists the commands, and each has a file that parses its flags, gets data and prints.
//!
//! The `offline` commands compile the files, the [`remote`] commands ask a running process, the `traffic` commands do
//! either, and those in [`run`](mod@run) keep running. The wording is in `report`.

mod commands;
mod flags;
mod offline;
pub mod output;
pub mod remote;
pub mod run;
mod traffic;
mod traffic_source;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::process::ExitCode;

use crate::input::config::ProcessEnv;
use commands::Cli;
use run::logging;

/// A command that ran answers yes or no, for exit status 0 or 1. A [`Failure`] gives 2.
type Answer = Result<bool, Failure>;

/// Why a command could not run, and what to do next.
#[derive(Debug)]
pub struct Failure(String);

impl<E: std::fmt::Display> From<E> for Failure {
    fn from(error: E) -> Failure {
        Failure(error.to_string())
    }
}

/// Runs the command in the process's arguments.
pub fn run() -> ExitCode {
    let cli = Cli::read();
    let log = logging::Log::start(cli.log_format);
    let answer = cli.command.run();
    log.finish(answer.as_ref().err().map(|Failure(message)| &**message));
    ExitCode::from(answer.map_or(2, |is_yes| u8::from(!is_yes)))
}

/// Leaves out variables that are not Unicode, which config.toml can neither name nor use.
fn process_env() -> ProcessEnv {
    let variables = std::env::vars_os();
    variables.filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?))).collect()
}

/// Turns a wildcard address into the loopback address, which can be connected to.
fn reachable_ip(ip: IpAddr) -> IpAddr {
    match ip {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
        _ => ip,
    }
}

/// Does the same to a `HOST:PORT`.
fn reachable(text: &str) -> String {
    let Ok(mut address) = text.parse::<SocketAddr>() else { return text.into() };
    address.set_ip(reachable_ip(address.ip()));
    address.to_string()
}

fn block_on<T>(command: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    // Each thread costs an allocator arena, and four are plenty for thousands of proxies.
    let threads = std::thread::available_parallelism().map_or(1, usize::from).min(4);
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build()?;
    let answer = runtime.block_on(command);
    runtime.shutdown_background();
    answer
}
