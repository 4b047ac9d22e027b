//! `hourgate traffic`.

use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};

use crate::app::cli::flags::Format;
use crate::app::cli::offline::Selection;
use crate::app::cli::traffic_source::TrafficSource;
use crate::app::cli::{Answer, Failure, output};
use crate::report::route::routing::{self, RouteQuery};
use crate::report::traffic::{json, text};
use crate::traffic::{Summary, format::MAGIC};

/// Show each route's requests, timeouts and latency beside its limit, the worst first
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hourgate traffic --window 15m                  from the running server
  hourgate traffic GET /shop/orders/7            one route, with its histogram and backends
  hourgate traffic --from access.log.gz          from a log, with the routes of the files
  hourgate traffic --save traffic.pb             for `check --from` in CI")]
pub struct Args {
    /// With PATH, show only the route that this request takes
    #[arg(requires = "path")]
    method: Option<String>,
    /// The request's path, or its whole URL
    path: Option<String>,
    /// The request's Host header
    #[arg(long, requires = "path")]
    host: Option<String>,
    #[command(flatten)]
    source: TrafficSource,
    #[command(flatten)]
    selection: Selection,
    /// Also write a summary, which --from reads; - prints it, and nothing else
    #[arg(long, value_name = "FILE", conflicts_with = "method")]
    save: Option<PathBuf>,
    /// The form of the result
    #[arg(long, default_value = "text")]
    format: Format,
}

pub fn run(Args { method, path, host, source, selection, save, format }: Args) -> Answer {
    let query = method.zip(path).map(|(method, path)| RouteQuery { method, path, host, env: selection.env.clone() });
    if let Some(query) = &query {
        routing::split_target(&query.path)?;
        if source.is_live() {
            let explained = source.replicas.explain(query)?;
            let Some(key) = explained.key else { return output::not_found(format, &explained.text) };
            return print_one(&source.replicas.summary(source.window, Some(key))?, format).map(|()| true);
        }
    }
    let Some(super::Gathered { mut summary, view, is_fine }) = super::gather(&source, selection)? else {
        return Ok(false);
    };
    if let Some((query, view)) = query.zip(view) {
        let explained = routing::explain(&view, &query, "")?;
        let Some(key) = explained.key else { return output::not_found(format, &explained.text) };
        summary.routes.retain(|route| route.name.key() == key);
        return print_one(&summary, format).map(|()| is_fine);
    }
    if let Some(path) = save {
        if path != Path::new("-") {
            save_summary(&summary, &path)?;
        } else if io::stdout().is_terminal() {
            return Err("a summary is binary; redirect it to a file, and give `docker compose exec` its -T".into());
        } else {
            return output::plain(&summary.to_saved()).map(|()| is_fine);
        }
    }
    format.print(|| json::all_routes(&summary), || text::all_routes(&summary, io::stdout().is_terminal()))?;
    Ok(is_fine)
}

/// Refuses to replace any file but an earlier summary, so that a mistyped command cannot overwrite a log.
fn save_summary(summary: &Summary, path: &Path) -> Result<(), Failure> {
    let mut start = Vec::new();
    if path.is_file() {
        std::fs::File::open(path).and_then(|file| file.take(64).read_to_end(&mut start)).ok();
    }
    if !start.is_empty() && !start.starts_with(MAGIC) {
        return Err(Failure(format!("{path:?} exists and is no summary, so it stays; give --save another file")));
    }
    std::fs::write(path, summary.to_saved()).map_err(|error| Failure(format!("cannot write {path:?}: {error}")))
}

fn print_one(summary: &Summary, format: Format) -> Result<(), Failure> {
    let route = summary.routes.first().ok_or("an edit has just removed that route")?;
    format.print(|| json::one_route(summary, route), || text::one_route(summary, route))
}
