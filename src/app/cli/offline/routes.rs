//! `hourgate routes`.

use anstyle::Style;

use super::Selection;
use crate::app::cli::Answer;
use crate::app::cli::flags::Format;
use crate::app::cli::output::{self, BOLD, NOTABLE, QUIET};
use crate::base::text::printable;
use crate::model::policy::precedence::Source;
use crate::model::{Api, Route};
use crate::report;
use crate::report::route::describe::Describe;
use crate::report::route::facts::{self, Fact};
use crate::report::route::record;

/// List every route with its timeouts and other settings
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hourgate routes
  hourgate routes --env staging --format json")]
pub struct Args {
    #[command(flatten)]
    selection: Selection,
    /// The form of the result
    #[arg(long, default_value = "text")]
    format: Format,
}

pub fn run(args: Args) -> Answer {
    let loaded = args.selection.load()?;
    let is_fine = loaded.report_errors();
    let apis: Vec<&Api> = loaded.view.iter().flat_map(|view| view.apis()).map(|api| &**api).collect();
    match args.format {
        Format::Json => {
            let records = apis.iter().flat_map(|api| api.routes.iter().map(|route| record::of(api, route)));
            output::json(&records.collect::<Vec<_>>())?;
        }
        Format::Text => {
            let tables: Vec<String> = apis.iter().filter(|api| !api.routes.is_empty()).map(|api| table(api)).collect();
            if tables.is_empty() && is_fine {
                output::remark(
                    "There are no routes. Put an OpenAPI file in the API folder, or ask `hourgate check`.\n",
                );
            }
            output::styled(&tables.join("\n"))?;
        }
    }
    Ok(is_fine)
}

fn table(api: &Api) -> String {
    let inputs = &api.inputs;
    let facts = facts::columns(api.routes.iter());
    let names = facts.iter().take(1).flat_map(|facts| arrange("request", "backend", facts, |fact| fact.name));
    let mut rows = vec![names.map(|name| (QUIET, name.to_owned())).collect()];
    rows.extend(api.routes.iter().zip(&facts).map(|(route, facts)| row(route, facts)));
    let [title, file, environment] = [api.title(), &inputs.shown_file, &inputs.environment.name].map(printable);
    let environment = if inputs.config.environments.len() > 1 { format!(", in {environment}") } else { String::new() };
    format!("{BOLD}{title}{BOLD:#} ({file}{environment})\n{}", output::table(&rows))
}

/// The cells of one line, in the order of the columns.
fn arrange<T>(request: T, backend: T, facts: &[Fact<'_>], cell: impl Fn(&Fact<'_>) -> T) -> Vec<T> {
    let (timeouts, others): (Vec<_>, Vec<_>) = facts.iter().partition(|fact| fact.is_timeout());
    let [timeouts, others] = [timeouts, others].map(|facts| facts.into_iter().map(&cell));
    [request].into_iter().chain(timeouts).chain([backend]).chain(others).collect()
}

fn row(route: &Route, facts: &[Fact<'_>]) -> Vec<(Style, String)> {
    let tags: String = report::tags(route).map(|tag| format!(" [{tag}]")).collect();
    let request = format!("{} {}{tags}", route.id.method, printable(&route.id.path.text));
    let backend = printable(&route.policy.backend.value.brief());
    arrange((Style::new(), request), (Style::new(), backend), facts, |fact| {
        let (value, source) = (printable(&fact.resolved.value.brief()), fact.source_word());
        match fact.resolved.from.source {
            Source::Default => (QUIET, value),
            Source::Cap => (NOTABLE, format!("{value} ({source})")),
            _ => (Style::new(), format!("{value} ({source})")),
        }
    })
}
