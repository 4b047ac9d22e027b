//! `hourgate explain`.

use std::collections::BTreeSet;

use anstyle::Style;

use super::args::{Files, Format};
use super::output::{self, BOLD, NOTABLE, QUIET};
use super::{Answer, Failure, offline};
use crate::base::redactable::{self, Redactable};
use crate::base::text::{printable, quoted};
use crate::config::environment::Environment;
use crate::config::hosts;
use crate::config::router::Router;
use crate::model::lookup::{self, Found};
use crate::model::{Api, Route, routes_of};
use crate::openapi::Side;
use crate::show::describe::Describe;
use crate::show::facts::{self, Fact};
use crate::show::gateway_settings::{self, GatewaySetting};
use crate::show::timers::{self, Running};
use crate::show::{forecast, reasons, record};

/// Show the route that a request takes, and why each timeout and other setting has its value
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hourgate explain GET /shop/orders/7
  hourgate explain POST /shop/orders --host sandbox.example.com --env staging")]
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
    /// The form of the result
    #[arg(long, default_value = "text")]
    format: Format,
}

pub fn run(args: Args) -> Answer {
    let (url_host, target) = split_target(&args.path)?;
    let loaded = offline::load(&args.files.locations(), args.env.as_deref())?;
    let is_fine = loaded.report_errors();
    let Some(view) = &loaded.view else {
        return no_route(
            args.format,
            "A first start would serve nothing, as config.toml has errors. A running hourgate keeps its last good one.",
        );
    };
    let environment = offline::one_environment(&view.config, args.env.as_deref())?;
    let apis: Vec<&Api> = view.apis_in(&environment.name).map(|api| &**api).collect();
    let is_declared = routes_of(apis.iter().copied()).any(|(_, route)| *route.id.method == args.method);
    let method = if is_declared { args.method } else { args.method.to_ascii_uppercase() };
    let request = format!("{} {}", printable(&method), printable(&target));
    let find = |host: &Redactable| {
        lookup::find(&apis, lookup::side_of(host.expose(), environment.vhosts()).as_ref(), &method, &target)
    };
    let host = args.host.as_deref().or(url_host).map_or_else(|| default_host(environment, find), Redactable::from);
    match find(&host) {
        Found::Route { api, route, upstream_path } => {
            match args.format {
                Format::Json => output::json(&record::explained(api, route, &upstream_path))?,
                Format::Text => output::styled(&explanation(&request, api, route, &upstream_path))?,
            }
            Ok(is_fine)
        }
        Found::Hidden { api, route } => {
            let (name, cause) = (route.id.name(), reasons::origin(&route.policy.expose.from));
            let why = printable(&format!("It matches {name} of {}, which is not exposed: see {cause}.", api.title()));
            no_route(args.format, &format!("{request} is hidden, so it gets 404. {why}"))
        }
        Found::Options { allow } => {
            let allow = printable(&allow.into_iter().collect::<Vec<_>>().join(", "));
            no_route(
                args.format,
                &format!("{request} has no route: the gateway answers 204 itself, with Allow: {allow}."),
            )
        }
        Found::Refused(reason) => no_route(args.format, &format!("{request} has no route: {reason}.")),
        Found::Nothing { near } => {
            let advice = advice(&near, &host, environment);
            let stale =
                " That is at a first start: a running hourgate serves the last good version of a file with errors.";
            let stale = if is_fine { "" } else { stale };
            no_route(args.format, &format!("{request} has no route, so it gets 404.{stale} {advice}"))
        }
    }
}

/// The host, if it is a whole URL, and the path with its query.
fn split_target(text: &str) -> Result<(Option<&str>, String), Failure> {
    let text = text.split('#').next().unwrap_or_default();
    match text.strip_prefix("http://").or(text.strip_prefix("https://")) {
        Some(rest) => {
            let (host, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
            Ok((Some(host), format!("/{}", target.strip_prefix('/').unwrap_or(target))))
        }
        None if text.starts_with('/') => Ok((None, text.into())),
        None => Err(Failure(format!("{} is not a path; start it with /", quoted(text)))),
    }
}

fn no_route(format: Format, reason: &str) -> Answer {
    output::remark(&format!("{reason}\n"));
    if format == Format::Json {
        output::json(&())?;
    }
    Ok(false)
}

/// The environment's first host. If the request has no route there, one of an API that has its path.
fn default_host<'a>(environment: &Environment, find: impl Fn(&Redactable) -> Found<'a>) -> Redactable {
    let usual = environment.vhosts().first().cloned().unwrap_or_else(|| "localhost".into());
    let Found::Nothing { near } = find(&usual) else { return usual };
    let others =
        near.iter().filter_map(|route| route.own_hosts().first()).map(|host| host.map(|name| name.replace('*', "any")));
    let mut candidates = environment.vhosts().iter().cloned().chain(others);
    candidates.find(|host| !matches!(find(host), Found::Nothing { .. })).unwrap_or(usual)
}

fn advice(near: &[&Route], host: &Redactable, environment: &Environment) -> String {
    let (served, host) = (lookup::side_of(host.expose(), environment.vhosts()), host.shown());
    let (served, side) = (served.as_ref(), served.as_ref().map(|(side, _)| *side));
    let is_on_host = |route: &&Route| served.is_some_and(|(_, name)| hosts::rank(route.own_hosts(), name).is_some());
    let (near, elsewhere): (Vec<&Route>, Vec<&Route>) = near.iter().copied().partition(is_on_host);
    let methods: BTreeSet<&str> =
        near.iter().filter(|route| Some(route.id.side) == side).map(|route| &*route.id.method).collect();
    match (side, near.first()) {
        (None, _) => {
            format!(
                "The host {} is not served; try --host {}.",
                quoted(host),
                redactable::join(environment.vhosts(), " or ")
            )
        }
        (_, None) if !elsewhere.is_empty() => {
            format!(
                "That path is served on other hosts; try --host {}.",
                redactable::join(elsewhere[0].own_hosts(), " or ")
            )
        }
        _ if !methods.is_empty() => {
            format!("That path has {}.", printable(&methods.into_iter().collect::<Vec<_>>().join(", ")))
        }
        (_, Some(route)) if route.id.side == Side::Sandbox => {
            format!("That path has only a sandbox endpoint; try --host sandbox.{}.", printable(host))
        }
        (_, Some(_)) => "That path has no sandbox endpoint.".into(),
        _ => "`hourgate routes` lists the paths, each with its base path.".into(),
    }
}

fn explanation(request: &str, api: &Api, route: &Route, upstream_path: &str) -> String {
    let declared_at = &api.operation(route).method.span;
    let (id, policy) = (&route.id, &route.policy);
    let (backends, router) = (policy.backend.value.text(), &api.inputs.config.router);
    let forecast = forecast::of(route, router);
    let head = [
        ("matches", format!("{} of {}, at {declared_at}", id.name(), api.title())),
        ("side", format!("{}, in environment {}", id.side.name(), id.environment)),
        ("backend", format!("{backends}, which is asked for {upstream_path}")),
    ];
    format!(
        "{BOLD}{request}{BOLD:#}\n{}\n{BOLD}{}{BOLD:#}\n{}\nTimeouts of this route\n{}\n\
         Other settings of this route\n{}\nTimeouts of the whole gateway\n{}\nOther settings of the whole gateway\n{}",
        output::table(&head.map(|(name, text)| vec![(QUIET, name.into()), (Style::new(), printable(&text))])),
        forecast.verdict,
        forecast.details.iter().map(|line| printable(line) + "\n").collect::<String>(),
        list(timers::of_route(route)),
        settings(route),
        list(timers::of_gateway(api, policy)),
        shared_settings(router),
    )
}

/// Each fact that is no timeout. A default that no key gives has no reasons.
fn settings(route: &Route) -> String {
    let rows = |fact: &Fact<'_>| {
        let has_reasons = !fact.is_default() || fact.resolved.from.position.is_some();
        let reasons = if has_reasons { reasons::of(fact) } else { Vec::new() };
        setting_rows(fact.name, fact.is_default(), fact.resolved.value.lines(), reasons)
    };
    output::table(&facts::of(route).iter().filter(|fact| !fact.is_timeout()).flat_map(rows).collect::<Vec<_>>())
}

fn shared_settings(router: &Router) -> String {
    let rows = |setting: GatewaySetting| {
        let reason = setting.reason();
        setting_rows(setting.name, reason.is_none(), vec![setting.text], Vec::from_iter(reason))
    };
    output::table(&gateway_settings::of(router).into_iter().flat_map(rows).collect::<Vec<_>>())
}

/// A value with its reasons under it. One that has none is said to be the default.
fn setting_rows(
    name: &str,
    is_default: bool,
    mut value: Vec<String>,
    reasons: Vec<String>,
) -> Vec<Vec<(Style, String)>> {
    if let Some(last) = value.last_mut().filter(|_| reasons.is_empty()) {
        *last += ", by default";
    }
    let style = if is_default { QUIET } else { BOLD };
    let lines = value.iter().map(|line| (style, line)).chain(reasons.iter().map(|reason| (Style::new(), reason)));
    let names = [name].into_iter().chain(std::iter::repeat(""));
    names.zip(lines).map(|(name, (style, line))| vec![(BOLD, name.into()), (style, printable(line))]).collect()
}

fn list(timers: Vec<Running>) -> String {
    let mut rows = Vec::new();
    for timer in timers {
        let style = if timer.is_clamped { NOTABLE } else { BOLD };
        rows.push(vec![(style, timer.name.into()), (style, timer.limit.to_string()), (QUIET, timer.measures.into())]);
        let under =
            |reason: &String| [String::new(), String::new(), printable(reason)].map(|text| (Style::new(), text)).into();
        rows.extend(timer.reasons.iter().map(under));
    }
    output::table(&rows)
}
