//! `hourgate translate`.

use crate::app::cli::flags::Files;
use crate::app::cli::{Answer, offline, output};
use crate::envoy::{Snapshot, json};

/// Print the Envoy resources that `serve` would send, as proto3 JSON
#[derive(clap::Args)]
#[command(after_help = "Example:\n  hourgate translate | jq '.clusters[].connectTimeout'")]
pub struct Args {
    #[command(flatten)]
    files: Files,
    /// The environment, if there are several
    #[arg(long, value_name = "NAME")]
    env: Option<String>,
}

pub fn run(args: Args) -> Answer {
    let loaded = offline::load(&args.files.locations(), args.env.as_deref())?;
    let is_fine = loaded.report_errors();
    let Some(view) = &loaded.view else { return Ok(false) };
    let environment = view.config.one_environment(args.env.as_deref())?;
    let snapshot = Snapshot::new(&view.config, environment, &loaded.key_sets, view.apis_in(&environment.name));
    output::json(&json::render(&snapshot).map_err(|error| format!("cannot print the resources: {error}"))?)?;
    Ok(is_fine)
}
