//! `hourgate diff` loads two trees of files, compares their gateways, and prints the [`Comparison`].

mod broken;

use std::path::PathBuf;

use clap::ValueEnum;

use super::secrets::NoSecrets;
use crate::app::cli::traffic_source::OptionalTraffic;
use crate::app::cli::{Answer, offline, output};
use crate::catalog::Locations;
use crate::change::{ChangeSet, credentials};
use crate::report::diff::broken::Tree;
use crate::report::diff::{Comparison, changes, effect, markdown};
use crate::report::traffic::text::notes;

/// Compare two trees by their effect: the routes that are added, removed and changed
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  git worktree add ../before main
  hourgate diff ../before/conf conf
  hourgate diff ../before/conf conf --from access.log                     and what that would have cut
  hourgate diff ../before/conf conf --format markdown --fail-on broken    for a pull request")]
pub struct Args {
    /// The config file before the change, or its folder
    old_config: PathBuf,
    /// The config file after the change, or its folder
    new_config: PathBuf,
    /// Only this environment [default: all]
    #[arg(long, value_name = "NAME")]
    env: Option<String>,
    #[command(flatten)]
    secrets: NoSecrets,
    #[command(flatten)]
    traffic: OptionalTraffic,
    /// The form of the result
    #[arg(long, default_value = "text")]
    format: Format,
    /// The least that makes it exit with 1
    #[arg(long, value_name = "WHAT", default_value = "change")]
    fail_on: FailOn,
}

#[derive(Clone, Copy, ValueEnum)]
enum FailOn {
    /// Any difference, or an error in either tree
    Change,
    /// A route, issuer or client that lets more callers in, or a broken file
    MoreOpen,
    /// An error in the new tree, or an edit that a running gateway would refuse
    Broken,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Text,
    Json,
    /// A comment for a pull request, grouped by cause
    Markdown,
}

pub fn run(args: Args) -> Answer {
    let environment = args.env.as_deref();
    let locate = |path| offline::config_at(path).map(|config| Locations { config, apis: None });
    let (old_files, new_files) = (locate(args.old_config)?, locate(args.new_config)?);
    let secrets = args.secrets.for_configs(&[&old_files.config, &new_files.config]);
    let old = offline::load_if_declared(&old_files, environment, &secrets)?;
    // The change may add the environment, or remove it.
    let new = match old.view.as_ref().zip(environment) {
        Some((view, name)) if view.config.environment(name).is_none() => {
            offline::load_with(&new_files, environment, &secrets)?
        }
        _ => offline::load_if_declared(&new_files, environment, &secrets)?,
    };
    let (was_fine, is_fine) = (old.report_errors(), new.report_errors());
    let broken_configs =
        [broken::config(&new, &new_files.config, Tree::New), broken::config(&old, &old_files.config, Tree::Old)];
    let print = |comparison: &Comparison<'_>| match args.format {
        Format::Text => output::styled(&comparison.text()),
        Format::Json => output::json(&comparison.json()),
        Format::Markdown => output::plain(markdown::render(comparison, environment, &secrets.stand_ins).as_bytes()),
    };
    let (Some(before), Some(running), Some(after)) = (&old.view, old.catalog, &new.view) else {
        print(&Comparison { broken: &Vec::from_iter(broken_configs.into_iter().flatten()), ..Comparison::default() })?;
        return Ok(is_fine && matches!(args.fail_on, FailOn::Broken));
    };
    let mut changes = ChangeSet::between(&before.gateway(), &after.gateway());
    changes.credentials.extend(credentials::compare_key_files(&old.key_sets, &new.key_sets));
    changes.credentials.retain(|change| environment.is_none_or(|only| **change.environment == *only));
    let mut routes = changes::describe_routes(&changes, &before.config, &after.config);
    let mut broken = broken::apis(before, after);
    broken::add_refused(&mut broken, running, after, &new_files.folder(&after.config), &secrets.env);
    broken::set_routes_aside(&mut broken, &mut routes, after);
    broken.extend(broken::lost_folder(&new, &mut routes));
    let summaries = args.traffic.wanted().map(|source| source.read([before, after], environment)).transpose()?;
    let effects = summaries.as_ref().map(|[old, new]| {
        output::remark(&notes(new));
        effect::estimate(&routes, old, new)
    });
    let comparison =
        Comparison { broken: &broken, gateway: changes::describe_gateway(&changes), routes: &routes, effects };
    print(&comparison)?;
    let is_whole = is_fine && comparison.broken_in_new_tree() == 0;
    Ok(match args.fail_on {
        FailOn::Change => is_whole && was_fine && comparison.is_empty(),
        FailOn::MoreOpen => is_whole && !comparison.opens(),
        FailOn::Broken => is_whole,
    })
}
