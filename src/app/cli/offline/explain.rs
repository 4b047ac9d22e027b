//! `hourgate explain`.

use crate::app::cli::flags::{Files, Format};
use crate::app::cli::remote::admin_client::Replicas;
use crate::app::cli::{Answer, offline, output};
use crate::report::route::routing::{self, RouteQuery};
use crate::report::traffic::{json, text};

/// Show the route that a request takes, and why each timeout and other setting has its value
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hourgate explain GET /shop/orders/7
  hourgate explain POST /shop/orders --host sandbox.example.com --env staging
  hourgate explain GET /shop/orders/7 --live    as the running server has it, with its traffic")]
pub struct Args {
    /// The request's method
    method: String,
    /// The request's path, or its whole URL
    path: String,
    #[command(flatten)]
    files: Files,
    /// The request's Host header [default: the environment's vhost, or else the API's own host]
    #[arg(long)]
    host: Option<String>,
    /// The environment, if there are several
    #[arg(long, value_name = "NAME")]
    env: Option<String>,
    /// Ask the running server, and add the route's traffic
    #[arg(long)]
    live: bool,
    #[command(flatten)]
    replicas: Replicas,
    /// The form of the result
    #[arg(long, default_value = "text")]
    format: Format,
}

pub fn run(args: Args) -> Answer {
    let query = RouteQuery { method: args.method, path: args.path, host: args.host, env: args.env };
    routing::split_target(&query.path)?;
    if args.live {
        return live(&query, &args.replicas, args.format);
    }
    let loaded = offline::load(&args.files.locations(), query.env.as_deref())?;
    let is_fine = loaded.report_errors();
    let Some(view) = &loaded.view else {
        let reason =
            "A first start would serve nothing, as config.toml has errors. A running hourgate keeps its last good one.";
        return output::not_found(args.format, reason);
    };
    let stale = " That is at a first start: a running hourgate serves the last good version of a file with errors.";
    let explained = routing::explain(view, &query, if is_fine { "" } else { stale })?;
    if explained.key.is_none() {
        return output::not_found(args.format, &explained.text);
    }
    args.format.print(|| explained.record, || explained.text)?;
    Ok(is_fine)
}

fn live(query: &RouteQuery, replicas: &Replicas, format: Format) -> Answer {
    let mut explained = replicas.explain(query)?;
    let Some(key) = explained.key else { return output::not_found(format, &explained.text) };
    let summary = explained.has_traffic.then(|| replicas.summary(None, Some(key))).transpose()?;
    let route = summary.as_ref().and_then(|summary| summary.routes.first());
    explained.record["traffic"] = route.map(json::figures).into();
    format.print(|| explained.record, || explained.text + &text::explanation(route))?;
    Ok(true)
}
