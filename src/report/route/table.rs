//! The text of `routes`: a table of one API's routes, with a column for each fact that matters there.

use super::describe::Describe;
use super::facts::{self, Fact};
use crate::base::printable;
use crate::model::{Api, Route, Source};
use crate::report::terminal::{BOLD, Cell, NOTABLE, PLAIN, QUIET, table_with_headings};

pub const NO_ROUTES: &str = "There are no routes. Put an OpenAPI file in the API folder, or ask `hourgate check`.\n";

pub fn text(api: &Api) -> String {
    let inputs = &api.inputs;
    let facts = facts::columns(api.routes.iter());
    let names = facts.first().map(|facts| arrange("request", "backend", facts, |fact| fact.name)).unwrap_or_default();
    let table = table_with_headings(&names, api.routes.iter().zip(&facts).map(|(route, facts)| row(route, facts)));
    let [title, file, environment] = [api.title(), &inputs.shown_file, &inputs.environment.name].map(printable);
    let environment = if inputs.config.environments.len() > 1 { format!(", in {environment}") } else { String::new() };
    format!("{BOLD}{title}{BOLD:#} ({file}{environment})\n{table}")
}

/// The cells of one line, in the order of the columns.
fn arrange<T>(request: T, backend: T, facts: &[Fact<'_>], cell: impl Fn(&Fact<'_>) -> T) -> Vec<T> {
    let (timeouts, others): (Vec<_>, Vec<_>) = facts.iter().partition(|fact| fact.is_timeout());
    let [timeouts, others] = [timeouts, others].map(|facts| facts.into_iter().map(&cell));
    [request].into_iter().chain(timeouts).chain([backend]).chain(others).collect()
}

fn row(route: &Route, facts: &[Fact<'_>]) -> Vec<Cell> {
    let tags: String = crate::report::tags(route).map(|tag| format!(" [{tag}]")).collect();
    let request = format!("{} {}{tags}", route.id.method, printable(&route.id.path.text));
    let backend = printable(&route.policy.backend.value.brief());
    arrange((PLAIN, request), (PLAIN, backend), facts, |fact| {
        let (value, source) = (printable(&fact.resolved.value.brief()), fact.source_word());
        match fact.resolved.from.source {
            Source::Default => (QUIET, value),
            Source::Cap => (NOTABLE, format!("{value} ({source})")),
            _ => (PLAIN, format!("{value} ({source})")),
        }
    })
}
