//! `hourgate diff`.

use std::cmp::Reverse;
use std::path::PathBuf;

use serde_json::json;

use super::args::Format;
use super::evidence::OptionalEvidence;
use super::output::{self, BAD, GOOD, NOTABLE, QUIET};
use super::{Answer, Failure, offline, traffic_text};
use crate::catalog::Locations;
use crate::show::changes::{self, Difference, Kind, RouteChange};
use crate::traffic::effect::{self, Effect};

/// Compare two trees by their effect: the routes that are added, removed and changed
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  git worktree add ../before main
  hourgate diff ../before/conf/config.toml conf/config.toml
  hourgate diff ../before/conf conf --from access.log    and what that would have cut

The exit status is 0 if the two have the same effect, and 1 if they differ or have errors.")]
pub struct Args {
    /// The config file before the change, or its folder
    old_config: PathBuf,
    /// The config file after the change, or its folder
    new_config: PathBuf,
    /// Only this environment [default: all]
    #[arg(long, value_name = "NAME")]
    env: Option<String>,
    #[command(flatten)]
    traffic: OptionalEvidence,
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
        offline::load(&Locations { config, apis: None }, args.env.as_deref())
    };
    let (old, new) = (load(args.old_config)?, load(args.new_config)?);
    let is_fine = old.report_errors() & new.report_errors();
    let (Some(old), Some(new)) = (&old.view, &new.view) else { return Ok(false) };
    let (gateway, routes) = (changes::of_gateway(&old.config, &new.config), changes::of_routes(old, new));
    let summaries = args.traffic.wanted().map(|evidence| evidence.read([old, new], args.env.as_deref())).transpose()?;
    summaries.iter().for_each(|[_, new]| output::remark(&traffic_text::notes(new)));
    let effects = summaries.as_ref().map(|summaries| effect::of(&routes, summaries)).unwrap_or_default();
    match args.format {
        Format::Json => {
            let mut routes = json!(routes);
            effects.iter().zip(0..).for_each(|(effect, place)| routes[place]["traffic"] = effect.json());
            output::json(&json!({"routes": routes, "gateway": gateway}))?;
        }
        Format::Text => output::styled(&text(&gateway, &routes, &effects))?,
    }
    Ok(is_fine && gateway.is_empty() && routes.is_empty())
}

/// `effects` has one for each route, or none.
fn text(gateway: &[Difference], routes: &[RouteChange<'_>], effects: &[Effect<'_>]) -> String {
    if gateway.is_empty() && routes.is_empty() {
        return "No change in effect.\n".into();
    }
    let gateway = gateway.iter().map(|difference| format!("{NOTABLE}~{NOTABLE:#} gateway: {difference}\n"));
    let mut worst_first: Vec<_> = routes.iter().zip(0..).map(|(route, place)| (route, effects.get(place))).collect();
    worst_first.sort_by_key(|(_, effect)| Reverse(effect.map(Effect::lost)));
    let lines = worst_first.into_iter().map(|(route, effect)| {
        let (style, mark) = match route.kind {
            Kind::Added => (GOOD, '+'),
            Kind::Removed => (BAD, '-'),
            Kind::Changed if route.opens => (BAD, '~'),
            Kind::Changed => (NOTABLE, '~'),
        };
        let line = |effect: &Effect<'_>| {
            let style = if effect.lost() > 0 { BAD } else { QUIET };
            Some(format!("    {style}{}{style:#}\n", effect.text()?))
        };
        format!("{style}{mark}{style:#} {route}\n{}", effect.and_then(line).unwrap_or_default())
    });
    let count = |kind| routes.iter().filter(|route| route.kind == kind).count();
    let [added, removed, changed] = [Kind::Added, Kind::Removed, Kind::Changed].map(count);
    let opened = match routes.iter().filter(|route| route.opens).count() {
        0 => String::new(),
        count => format!(", {count} of them more open"),
    };
    gateway.chain(lines).collect::<String>()
        + &format!("\nRoutes: {added} added, {removed} removed, {changed} changed{opened}.\n")
        + &effect::totals(effects)
}
