//! `hourgate routes`.

use anstyle::Style;

use super::Answer;
use super::args::Format;
use super::offline::Selection;
use super::output::{self, BOLD, NOTABLE, QUIET};
use crate::base::text::printable;
use crate::config::route_timeouts::Timer;
use crate::model::timeouts::Source;
use crate::model::{Api, Route};
use crate::show::{self, record};

/// List every route with the timeouts in force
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
                output::remark("There are no routes. Put an OpenAPI file in the API folder.\n");
            }
            output::styled(&tables.join("\n"))?;
        }
    }
    Ok(is_fine)
}

fn table(api: &Api) -> String {
    let inputs = &api.inputs;
    let names = ["request"].into_iter().chain(Timer::ALL.map(Timer::key)).chain(["backend"]);
    let mut rows = vec![names.map(|name| (QUIET, name.to_owned())).collect()];
    rows.extend(api.routes.iter().map(|route| row(api, route)));
    let [title, file, environment] = [api.title(), &inputs.shown_file, &inputs.environment.name].map(printable);
    let environment = if inputs.config.environments.len() > 1 { format!(", in {environment}") } else { String::new() };
    format!("{BOLD}{title}{BOLD:#} ({file}{environment})\n{}", output::table(&rows))
}

fn row(api: &Api, route: &Route) -> Vec<(Style, String)> {
    let shown = |text: &str| printable(&api.inputs.config.secrets.hide(text));
    let tags: String = show::tags(route).map(|tag| format!(" [{tag}]")).collect();
    let mut cells = vec![(Style::new(), format!("{} {}{tags}", route.method, shown(&route.path.text)))];
    let choices = api.choices(route);
    cells.extend(Timer::ALL.map(|timer| match (choices[timer].limit, choices[timer].source) {
        (limit, Source::Default) => (QUIET, limit.to_string()),
        (limit, source) => (
            if source == Source::Cap { NOTABLE } else { Style::new() },
            format!("{limit} ({})", show::word_for(source)),
        ),
    }));
    cells.push((Style::new(), shown(&route.pool.backend.urls.join(", "))));
    cells
}
