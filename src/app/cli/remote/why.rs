//! `hourgate why`.

use super::admin_client::Replicas;
use crate::app::cli::flags::Format;
use crate::app::cli::{Answer, output};
use crate::report::traffic::timeouts::{self, list, record, text};

/// A shorter start of an id must be the whole id.
const MIN_ID_PREFIX: usize = 8;

/// Say why a recent request timed out, or list the latest that did
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hourgate why
  hourgate why 6f1c0b52-8a3e-4d7b-9c11-2e5f7a904d63

The id is in the reply's x-request-id header, and in the access log as requestId.")]
pub struct Args {
    /// The request's id, or the start of it
    request_id: Option<String>,
    #[command(flatten)]
    replicas: Replicas,
    /// The form of the result
    #[arg(long, default_value = "text")]
    format: Format,
}

pub fn run(args: Args) -> Answer {
    let all = args.replicas.timeouts()?;
    let Some(id) = args.request_id.as_deref().map(str::trim) else {
        return args.format.print(|| all.iter().map(record).collect::<Vec<_>>(), || list(&all)).map(|()| true);
    };
    let starting: Vec<_> = all.iter().filter(|timeout| timeout.id.starts_with(id)).collect();
    // A caller may use one id for several requests.
    let is_clear = id.len() >= MIN_ID_PREFIX && starting.windows(2).all(|pair| pair[0].id == pair[1].id);
    let Some(timeout) = starting.iter().find(|timeout| is_clear || timeout.id == id) else {
        return output::not_found(args.format, &timeouts::unknown_id(id));
    };
    args.format.print(|| record(timeout), || text(timeout)).map(|()| true)
}
