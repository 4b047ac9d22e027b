//! `hourgate check`.

use super::Answer;
use super::args::Format;
use super::offline::{Loaded, Selection};
use super::output::{self, BAD, GOOD};
use crate::base::diagnostic::Severity;
use crate::base::snippet;
use crate::base::text::counted;

/// Report everything that `serve` would say about the files, without serving them
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hourgate check
  hourgate check --deny-warnings --format json    before a merge")]
pub struct Args {
    #[command(flatten)]
    selection: Selection,
    /// The form of the result
    #[arg(long, default_value = "text")]
    format: Format,
    /// Exit with 1 on warnings too
    #[arg(long)]
    deny_warnings: bool,
}

pub fn run(args: Args) -> Answer {
    let loaded = args.selection.load()?;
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
