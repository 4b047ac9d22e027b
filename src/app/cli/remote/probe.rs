//! `hourgate probe`.

use std::time::Duration;

use super::admin_client::get;
use crate::app::cli::{Answer, Failure, block_on, output};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

/// Exit with 0 if a URL answers 200, as a health check for images that have no curl
#[derive(clap::Args)]
#[command(after_help = "Example:\n  hourgate probe http://127.0.0.1:18001/readyz")]
pub struct Args {
    /// An http:// URL with a port
    url: http::Uri,
}

pub fn run(args: Args) -> Answer {
    let (Some(address), Some(path)) = (args.url.authority(), args.url.path_and_query()) else {
        return Err(Failure("write the URL as http://HOST:PORT/PATH".into()));
    };
    let answer = block_on(async { Ok(get(address.as_str(), path.as_str(), ANSWER_TIMEOUT).await) })?;
    Ok(answer.inspect_err(|problem| output::remark(&format!("{}: {problem}\n", args.url))).is_ok())
}
