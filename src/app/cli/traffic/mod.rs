//! The commands that judge timeouts by traffic, which comes from logs or from running servers.

pub mod show;
pub mod suggest;

use super::Failure;
use super::offline::Selection;
use super::traffic_source::TrafficSource;
use crate::base::quoted;
use crate::catalog::View;
use crate::traffic::Summary;

struct Gathered {
    summary: Summary,
    /// The files' routes. `None` if the routes are a running server's.
    view: Option<View>,
    /// Whether the files are free of errors.
    is_fine: bool,
}

/// Gets a running server's routes with their traffic, or the files' routes with the traffic of the logs. Prints the
/// files' errors, and returns `None` if config.toml has any.
fn gather(source: &TrafficSource, selection: Selection) -> Result<Option<Gathered>, Failure> {
    let environment = selection.env.clone();
    if source.is_live() {
        let mut summary = source.replicas.summary(source.window, None)?;
        if let Some(name) = environment {
            summary.routes.retain(|route| route.name.environment == name);
            if summary.routes.is_empty() {
                return Err(Failure(format!("the server has no route in an environment {}", quoted(&name))));
            }
        }
        return Ok(Some(Gathered { summary, view: None, is_fine: true }));
    }
    let loaded = selection.load()?;
    let is_fine = loaded.report_errors();
    let Some(view) = loaded.view else { return Ok(None) };
    // A log does not say which environment it is from.
    let environment = view.config.one_environment(environment.as_deref())?;
    let [summary] = source.read([&view], Some(&environment.name))?;
    Ok(Some(Gathered { summary, view: Some(view), is_fine }))
}
