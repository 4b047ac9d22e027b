//! `hourgate backends`.

use std::io::{self, IsTerminal};

use super::admin_client::Replicas;
use crate::app::cli::flags::Format;
use crate::app::cli::{Answer, Failure, output};
use crate::base::quoted;
use crate::report::backends;
use crate::traffic::proto::Pool;

/// List each backend's addresses with their latency, failures and state, the worst first
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hourgate backends
  hourgate backends --env production --format json

An address is healthy, slow or failing against its peers, or out while a proxy gives it no requests.")]
pub struct Args {
    #[command(flatten)]
    replicas: Replicas,
    /// Only this environment
    #[arg(long, value_name = "NAME")]
    env: Option<String>,
    /// The form of the result
    #[arg(long, default_value = "text")]
    format: Format,
}

pub fn run(args: Args) -> Answer {
    let mut all = args.replicas.pools()?;
    let gaps = backends::gaps(&all);
    if let Some(name) = &args.env {
        all.pools.retain(|pool| pool.environment == *name);
        if all.pools.is_empty() {
            return Err(Failure(format!("the server has no backend in an environment {}", quoted(name))));
        }
    }
    let pools: Vec<_> = all.pools.into_iter().map(Pool::assess).collect();
    args.format.print(|| backends::json(&pools), || backends::text(&pools, io::stdout().is_terminal()))?;
    output::remark(&gaps);
    Ok(true)
}
