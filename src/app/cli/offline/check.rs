//! `hourgate check`.

use std::path::PathBuf;

use clap::ValueEnum;

use super::secrets::NoSecrets;
use super::{Loaded, Selection};
use crate::app::cli::traffic_source::{self, OptionalTraffic};
use crate::app::cli::{Answer, Failure, offline, output};
use crate::base::{Code, Diagnostic, Severity, snippet};
use crate::input::config::gateway::check::unknown_code;
use crate::model::lints::prefixes;
use crate::report::check;
use crate::report::traffic::{text, warnings};
use crate::traffic::Goal;

/// Report everything that `serve` would say about the files, without serving them
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hourgate check
  hourgate check --deny-warnings --no-secrets --format github    before a merge
  hourgate check --deny-warnings --allow timeout-clamped         but for a warning that you accept
  hourgate check --deny-warnings --from traffic.pb               and no limit may cut real requests")]
pub struct Args {
    /// The folder that has config.toml, or that file, in the place of --config
    #[arg(value_name = "DIR")]
    tree: Option<PathBuf>,
    #[command(flatten)]
    selection: Selection,
    /// The form of the result
    #[arg(long, default_value = "text")]
    format: Format,
    /// Exit with 1 on warnings too
    #[arg(long)]
    deny_warnings: bool,
    /// Leave out the warnings and infos with this code, as `allow` under [check] does; repeat it for more
    #[arg(long, value_name = "CODE", value_delimiter = ',')]
    #[arg(value_parser = |name: &str| Code::named(name).ok_or_else(|| unknown_code(name)))]
    allow: Vec<Code>,
    #[command(flatten)]
    secrets: NoSecrets,
    #[command(flatten)]
    traffic: OptionalTraffic,
    /// With --from or --live, the share of requests that a limit may cut [default: 0.1%]
    #[arg(long, value_name = "PERCENT", value_parser = traffic_source::read_share, requires = "source")]
    cut: Option<f64>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Text,
    Json,
    /// Annotations for GitHub Actions
    Github,
    /// GitLab's code quality report, with the text on stderr
    Gitlab,
}

pub fn run(args: Args) -> Answer {
    let (environment, mut files) = (args.selection.env, args.selection.files.locations());
    if let Some(tree) = args.tree {
        files.config = offline::config_at(tree)?;
    }
    let mut loaded = offline::load_with(&files, environment.as_deref(), &args.secrets.for_configs(&[&files.config]))?;
    if let Some((view, source)) = loaded.view.as_ref().zip(args.traffic.wanted()) {
        let [summary] = source.read([view], environment.as_deref())?;
        output::remark(&(text::alarm(&summary) + &text::notes(&summary)));
        if summary.busy_routes().next().is_none() {
            let problem = "no route has any of the traffic, so no limit was checked against it";
            if !source.is_live() {
                return Err(Failure(format!("{problem}; are the base paths and environments those of the traffic?")));
            }
            output::remark(&format!("So far {problem}.\n"));
        }
        loaded.diagnostics.extend(warnings::find(view, &summary, args.cut.unwrap_or(Goal::DEFAULT.cut)));
    }
    if let Some(view) = &loaded.view {
        loaded.diagnostics.extend(prefixes::suggest(&view.config, view.apis().map(|api| &**api)));
    }
    let allowed = leave_out_allowed(&mut loaded, &args.allow);
    let is_fine = loaded.count(Severity::Error) == 0 && !(args.deny_warnings && loaded.count(Severity::Warning) > 0);
    let summary = check::summary(loaded.view.as_ref(), &loaded.diagnostics, allowed, is_fine);
    let text = || snippet::render(&loaded.diagnostics) + &summary;
    match args.format {
        Format::Text => output::styled(&text())?,
        Format::Json => output::json(&loaded.diagnostics)?,
        Format::Github => output::styled(&(check::github(&loaded.diagnostics, &files.config) + &summary))?,
        Format::Gitlab => {
            output::remark(&text());
            output::json(&check::gitlab(&loaded.diagnostics, &files.config))?;
        }
    }
    Ok(is_fine)
}

/// Returns how many diagnostics it removed. An error always stays, since `serve` would not use its file.
fn leave_out_allowed(loaded: &mut Loaded, by_flag: &[Code]) -> usize {
    let by_config = loaded.view.as_ref().map_or(&[][..], |view| &view.config.allowed_codes);
    let is_listed = |each: &Diagnostic| by_flag.contains(&each.code) || by_config.contains(&each.code);
    let before = loaded.diagnostics.len();
    loaded.diagnostics.retain(|each| each.is_error() || !is_listed(each));
    if let Some(code) = loaded.diagnostics.iter().find(|each| is_listed(each)).map(|error| error.code.name()) {
        output::remark(&format!("`{code}` is an error here, and only warnings and infos can be allowed.\n"));
    }
    before - loaded.diagnostics.len()
}
