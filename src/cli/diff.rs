//! `hourgate diff`.

use std::path::PathBuf;

use serde_json::json;

use super::args::Format;
use super::output::{self, BAD, GOOD, NOTABLE};
use super::{Answer, Failure, offline};
use crate::catalog::Locations;
use crate::show::changes::{self, Difference, Kind, RouteChange};

/// Compare two trees by their effect: the routes that are added, removed and changed
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  git worktree add ../before main
  hourgate diff ../before/conf/config.toml conf/config.toml

The exit status is 0 if the two have the same effect, and 1 if they differ or have errors.")]
pub struct Args {
    /// The config file before the change, or its folder
    old_config: PathBuf,
    /// The config file after the change, or its folder
    new_config: PathBuf,
    /// The form of the result
    #[arg(long, default_value = "text")]
    format: Format,
}

pub fn run(args: Args) -> Answer {
    let load = |path: PathBuf| {
        let config = if path.is_dir() { path.join("config.toml") } else { path };
        if offline::is_missing(&config) {
            return Err(Failure(format!("{config:?} does not exist; name two config files, or their folders")));
        }
        offline::load(&Locations { config, apis: None }, None)
    };
    let (old, new) = (load(args.old_config)?, load(args.new_config)?);
    let is_fine = old.report_errors() & new.report_errors();
    let (Some(old), Some(new)) = (&old.view, &new.view) else { return Ok(false) };
    let (gateway, routes) = (changes::of_gateway(&old.config, &new.config), changes::of_routes(old, new));
    match args.format {
        Format::Json => output::json(&json!({"routes": routes, "gateway": gateway}))?,
        Format::Text => output::styled(&text(&gateway, &routes))?,
    }
    Ok(is_fine && gateway.is_empty() && routes.is_empty())
}

fn text(gateway: &[Difference], routes: &[RouteChange<'_>]) -> String {
    if gateway.is_empty() && routes.is_empty() {
        return "No change in effect.\n".into();
    }
    let gateway = gateway.iter().map(|difference| format!("{NOTABLE}~{NOTABLE:#} gateway: {difference}\n"));
    let lines = routes.iter().map(|route| {
        let (style, mark) = match route.kind {
            Kind::Added => (GOOD, '+'),
            Kind::Removed => (BAD, '-'),
            Kind::Changed => (NOTABLE, '~'),
        };
        format!("{style}{mark}{style:#} {route}\n")
    });
    let count = |kind| routes.iter().filter(|route| route.kind == kind).count();
    let [added, removed, changed] = [Kind::Added, Kind::Removed, Kind::Changed].map(count);
    gateway.chain(lines).collect::<String>()
        + &format!("\nRoutes: {added} added, {removed} removed, {changed} changed.\n")
}
