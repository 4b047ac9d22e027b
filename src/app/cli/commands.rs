//! The list of commands, and which module runs each.

use clap::{Arg, CommandFactory, FromArgMatches, Parser, Subcommand};

use super::flags::Format;
use super::offline::{bootstrap, check, diff, explain, init, routes, translate};
use super::remote::{backends, drain, probe, status, why};
use super::run::{demo_backend, serve, up};
use super::traffic::{show, suggest};
use super::{Answer, output};

/// An Envoy control plane that turns OpenAPI files into routes with explainable timeouts
#[derive(Parser)]
#[command(
    name = "hourgate",
    version,
    max_term_width = 110,
    after_help = "\
Examples:
  hourgate init                           write conf/config.toml and an example API
  hourgate up                             serve them through a local Envoy
  hourgate explain GET /example/delay/3   why does this request time out?
  hourgate suggest                        what should each timeout be?
  hourgate backends                       which address is sick?

Exit status: 0 fine, 1 the answer is no, 2 the command could not run."
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// The form of the log on stderr; RUST_LOG sets its level
    #[arg(long, env = "HOURGATE_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    #[arg(global = true, display_order = 100)]
    pub log_format: Format,
}

impl Cli {
    /// An empty variable counts as unset, which is what a compose file's `NAME=${NAME:-}` means by it.
    pub fn read() -> Cli {
        let without_empty = |arg: Arg| match arg.get_env().and_then(std::env::var_os) {
            Some(value) if value.is_empty() => arg.env(None),
            _ => arg,
        };
        let command = Cli::command().mut_args(without_empty).mut_subcommands(|each| each.mut_args(without_empty));
        Cli::from_arg_matches(&command.get_matches()).unwrap_or_else(|error| error.exit())
    }
}

#[derive(Subcommand)]
pub enum Command {
    Init(init::Args),
    Up(Box<up::Args>),
    Serve(serve::Args),
    Bootstrap(bootstrap::Args),
    Status(status::Args),
    Backends(backends::Args),
    Drain(drain::Args),
    Check(check::Args),
    Routes(routes::Args),
    Explain(explain::Args),
    Diff(diff::Args),
    Traffic(show::Args),
    Suggest(suggest::Args),
    Why(why::Args),
    Translate(translate::Args),
    /// Print completions for a shell
    #[command(
        after_help = "Example:\n  hourgate completions bash > ~/.local/share/bash-completion/completions/hourgate"
    )]
    Completions {
        shell: clap_complete::Shell,
    },
    Probe(probe::Args),
    DemoBackend(demo_backend::Args),
}

impl Command {
    pub fn run(self) -> Answer {
        match self {
            Command::Serve(args) => serve::run(args),
            Command::Up(args) => up::run(*args),
            Command::Bootstrap(args) => bootstrap::run(args),
            Command::Init(args) => init::run(args),
            Command::Check(args) => check::run(args),
            Command::Routes(args) => routes::run(args),
            Command::Explain(args) => explain::run(args),
            Command::Translate(args) => translate::run(args),
            Command::Diff(args) => diff::run(args),
            Command::Traffic(args) => show::run(args),
            Command::Suggest(args) => suggest::run(args),
            Command::Why(args) => why::run(args),
            Command::Status(args) => status::run(args),
            Command::Backends(args) => backends::run(args),
            Command::Drain(args) => drain::run(args),
            Command::Probe(args) => probe::run(args),
            Command::DemoBackend(args) => demo_backend::run(args),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "hourgate", &mut script);
                output::plain(&script).map(|()| true)
            }
        }
    }
}

#[test]
fn every_command_has_a_summary_and_an_example() {
    Cli::command().debug_assert();
    for command in Cli::command().get_subcommands() {
        let example = command.get_after_help().map(ToString::to_string).unwrap_or_default();
        assert!(command.get_about().is_some(), "{}", command.get_name());
        assert!(example.contains(&format!("hourgate {}", command.get_name())), "{}", command.get_name());
    }
}
