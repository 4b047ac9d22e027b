//! `hourgate check`.

use super::args::Format;
use super::evidence::{self, OptionalEvidence};
use super::offline::{Loaded, Selection};
use super::output::{self, BAD, GOOD};
use super::{Answer, Failure, traffic_text};
use crate::base::diagnostic::Severity;
use crate::base::snippet;
use crate::base::text::counted;
use crate::model::prefix_advice;
use crate::traffic::verdict::Goal;
use crate::traffic::warnings;

/// Report everything that `serve` would say about the files, without serving them
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hourgate check
  hourgate check --deny-warnings --format json       before a merge
  hourgate check --deny-warnings --from traffic.pb   and no limit may cut real requests")]
pub struct Args {
    #[command(flatten)]
    selection: Selection,
    /// The form of the result
    #[arg(long, default_value = "text")]
    format: Format,
    /// Exit with 1 on warnings too
    #[arg(long)]
    deny_warnings: bool,
    #[command(flatten)]
    traffic: OptionalEvidence,
    /// With --from or --live, the share of requests that a limit may cut [default: 0.1%]
    #[arg(long, value_name = "PERCENT", value_parser = evidence::read_share, requires = "source")]
    cut: Option<f64>,
}

pub fn run(args: Args) -> Answer {
    let environment = args.selection.env.clone();
    let mut loaded = args.selection.load()?;
    if let Some((view, evidence)) = loaded.view.as_ref().zip(args.traffic.wanted()) {
        let [summary] = evidence.read([view], environment.as_deref())?;
        output::remark(&traffic_text::notes(&summary));
        if summary.busy_routes().next().is_none() {
            let problem = "no route has any of the traffic, so no limit was checked against it";
            match evidence.is_live() {
                true => output::remark(&format!("So far {problem}.\n")),
                false => {
                    return Err(Failure(format!(
                        "{problem}; are the base paths and environments those of the traffic?"
                    )));
                }
            }
        }
        loaded.diagnostics.extend(warnings::of(view, &summary, args.cut.unwrap_or(Goal::DEFAULT.cut)));
    }
    loaded
        .diagnostics
        .extend(loaded.view.as_ref().and_then(|view| prefix_advice::of(&view.config, view.apis().map(|api| &**api))));
    let is_fine = loaded.count(Severity::Error) == 0 && !(args.deny_warnings && loaded.count(Severity::Warning) > 0);
    match args.format {
        Format::Json => output::json(&loaded.diagnostics)?,
        Format::Text => output::styled(&(snippet::render(&loaded.diagnostics) + &summary(&loaded, is_fine)))?,
    }
    Ok(is_fine)
}

fn summary(loaded: &Loaded, is_fine: bool) -> String {
    let served = loaded.view.as_ref().map_or("nothing would be served at a first start".into(), |view| {
        let apis = view.files.keys().filter(|file| view.apis_of(file).next().is_some()).count();
        let routes = view.apis().map(|api| api.routes.len()).sum();
        format!("{} with {}", counted(apis, "API", "APIs"), counted(routes, "route", "routes"))
    });
    let (style, verdict) = if is_fine { (GOOD, "ok") } else { (BAD, "failed") };
    let errors = counted(loaded.count(Severity::Error), "error", "errors");
    let warnings = counted(loaded.count(Severity::Warning), "warning", "warnings");
    format!("{style}{verdict}{style:#}: {errors}, {warnings}; {served}\n")
}
