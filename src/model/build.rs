//! From a file's operations to its routes in one environment.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::backend::{Backend, Pool};
use super::path::Template;
use super::timeouts::{Levels, Source};
use super::{Api, Inputs, Mode, Retry, Route, advice, settings_names, written_path};
use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::duration::Timeout;
use crate::base::text::{Span, Spanned, quoted};
use crate::config::route_timeouts::{PerTimer, Timer};
use crate::openapi::{Operation, Side};

/// The result is fit to serve only if `report` gained no errors.
pub fn build(inputs: Inputs, report: &Report) -> Api {
    let spec = &inputs.spec;
    let base_path = written_path::base(&inputs, report);
    let has_production = spec
        .operations
        .iter()
        .flat_map(|operation| [&*operation.level, &*operation.path_level])
        .chain([&spec.level])
        .any(|level| level.endpoint(Side::Production).is_some());
    let mut builder = Builder {
        inputs: &inputs,
        report,
        sandbox_only: spec.level.endpoint(Side::Sandbox).is_some() && !has_production,
        backends: HashMap::new(),
        pools: HashSet::new(),
    };
    let routes = if is_deployed(&inputs, report) { builder.routes(&base_path) } else { Vec::new() };
    if let Some(span) = spec.security.as_ref().filter(|_| !inputs.closed) {
        let message = "hourgate does not authenticate callers: requests go to the backend, credentials and all";
        let help = "have the backend check them, or set `mode = \"closed\"` under [security] in config.toml";
        report.add(Diagnostic::warning(Code::SecurityNotEnforced, span, message).help(help));
    }
    Api { base_segments: base_path.matches('/').count(), routes, inputs }
}

fn is_deployed(inputs: &Inputs, report: &Report) -> bool {
    let (deployments, environment) = (&inputs.spec.deployments, &inputs.environment);
    let here = deployments.iter().find(|deployment| deployment.environment.value == *environment.name);
    if let Some(vhost) = here.and_then(|deployment| deployment.vhost.as_ref())
        && environment.vhosts != [vhost.value.to_ascii_lowercase()]
    {
        let message = "hourgate does not act on `deploymentVhost`: the API answers on all of its environment's hosts";
        let help = format!("to limit those, set `vhost` under [environments.{}] in config.toml", environment.name);
        report.add(Diagnostic::warning(Code::NotSupported, &vhost.span, message).help(help));
    }
    here.is_some() || deployments.is_empty()
}

struct Builder<'a> {
    inputs: &'a Inputs,
    report: &'a Report,
    /// `servers` then only documents the API.
    sandbox_only: bool,
    /// By the address of their URLs, so that each list is read once.
    backends: HashMap<*const Spanned<String>, Option<Arc<Backend>>>,
    pools: HashSet<Arc<Pool>>,
}

impl<'a> Builder<'a> {
    fn routes(&mut self, base_path: &str) -> Vec<Route> {
        let operations = &self.inputs.spec.operations;
        let mut routes = Vec::with_capacity(operations.len());
        let mut seen: HashMap<(&str, Arc<Template>), &Operation> = HashMap::new();
        let mut unserved = Vec::new();
        let mut index = 0..;
        for same_path in operations.chunk_by(|a, b| Arc::ptr_eq(&a.path, &b.path)) {
            let path = written_path::template(base_path, &same_path[0].path, self.report).map(Arc::new);
            for (operation, index) in same_path.iter().zip(&mut index) {
                let Some(path) = &path else { continue };
                let first = *seen.entry((&operation.method.value, path.clone())).or_insert(operation);
                if !std::ptr::eq(first, operation) {
                    let message = format!(
                        "{} {} is already declared at {}, which serves",
                        operation.method.value,
                        quoted(&operation.path.value),
                        first.path.span
                    );
                    self.report.add(
                        Diagnostic::warning(Code::DuplicateRoute, &operation.path.span, message)
                            .help("remove one of the two"),
                    );
                    continue;
                }
                let sides = Side::BOTH.map(|side| Levels::of(self.inputs, operation, side));
                let urls = Side::BOTH.map(|side| self.urls(&sides[side as usize], side));
                if urls.iter().all(Option::is_none) {
                    sides[0].choose(self.report);
                    unserved.push(operation);
                }
                for side in Side::BOTH {
                    routes.extend(
                        urls[side as usize].and_then(|urls| self.route(index, path, side, &sides[side as usize], urls)),
                    );
                }
            }
        }
        if let Some(first) = unserved.first() {
            let (span, subject) = match unserved.len() == seen.len() {
                true => (&self.inputs.spec.span, "this API".to_owned()),
                false => (&first.method.span, format!("{} {}", first.method.value, quoted(&first.path.value))),
            };
            self.no_endpoint(span, &subject, Side::Production);
        }
        routes.shrink_to_fit();
        routes
    }

    fn no_endpoint(&self, span: &Span, subject: &str, side: Side) {
        let key = if side == Side::Production { "urls" } else { "sandboxUrls" };
        let name =
            settings_names(&self.inputs.file).last().filter(|name| !name.is_empty()).unwrap_or(&self.inputs.file);
        let message = format!(
            "{subject} names no backend URL; add to config.toml: [apis.{name:?}] {key} = [\"http://HOST:PORT\"]"
        );
        self.report.add(
            Diagnostic::error(Code::NoEndpoint, span, message)
                .help(format!("or give `x-wso2-{}-endpoints` a list of `urls` in this file", side.name())),
        );
    }

    /// The URLs that serve a side, if any do.
    fn urls(&self, levels: &Levels<'a>, side: Side) -> Option<&'a [Spanned<String>]> {
        let replacement = self.inputs.settings().map(|settings| match side {
            Side::Production => &settings.urls,
            Side::Sandbox => &settings.sandbox_urls,
        });
        if let Some(urls) = replacement.filter(|urls| !urls.is_empty()) {
            return Some(urls);
        }
        let falls_back = side == Side::Production && !self.sandbox_only;
        let server = || levels.levels.iter().find_map(|(_, level)| level.server.as_ref()).filter(|_| falls_back);
        let endpoint = levels.endpoint.map(|(_, endpoint)| endpoint).or_else(server)?;
        if endpoint.urls.is_empty() && !endpoint.broken {
            self.no_endpoint(&endpoint.span, "this endpoint object", side);
        }
        Some(&endpoint.urls)
    }

    fn route(
        &mut self,
        index: usize,
        path: &Arc<Template>,
        side: Side,
        levels: &Levels<'a>,
        urls: &[Spanned<String>],
    ) -> Option<Route> {
        let (inputs, report) = (self.inputs, self.report);
        let operation = &inputs.spec.operations[index];
        let errors_before = report.errors();
        let choices = levels.choose(report);
        let limits = PerTimer::from_fn(|timer| choices[timer].limit);
        let mode = self.mode(levels);
        if report.errors() == errors_before {
            advice::for_route(levels, side, &choices, mode, report);
        }
        let read = || Backend::read(urls, &inputs.environment, report).map(Arc::new);
        let backend = self.backends.entry(urls.as_ptr()).or_insert_with(read).clone()?;
        let breakers = levels.endpoint.and_then(|(level, endpoint)| {
            let owner = match level {
                Source::Operation => format!("{} {}", operation.method.value, operation.path.value),
                Source::Path => operation.path.value.clone(),
                _ => String::new(),
            };
            Some((owner, endpoint.breakers?))
        });
        let retry = self.retry(levels, &backend, mode, &limits).map(Arc::new);
        let pool = Arc::new(Pool {
            side,
            backend,
            failover: levels.endpoint.is_some_and(|(_, endpoint)| endpoint.failover),
            http2: inputs.spec.http2,
            connect: limits[Timer::Connect],
            idle: limits[Timer::PoolIdle],
            breakers,
            asynchronous: mode == Mode::Async,
        });
        self.pools.insert(pool.clone());
        Some(Route {
            operation: index,
            side,
            method: operation.method.value.clone(),
            path: path.clone(),
            pool: self.pools.get(&pool)?.clone(),
            limits,
            clamped: choices[Timer::Route].source == Source::Cap,
            mode,
            reply: levels
                .nearest(|block| block.response.as_ref())
                .or(inputs.config.timeouts.response.as_ref())
                .cloned(),
            retry,
            refused: inputs.closed && levels.levels.iter().find_map(|(_, level)| level.open) != Some(true),
        })
    }

    fn mode(&self, levels: &Levels<'a>) -> Mode {
        let streaming = levels.nearest(|block| block.streaming.as_ref()).filter(|flag| flag.value);
        match (streaming, levels.nearest(|block| block.asynchronous.as_ref()).filter(|flag| flag.value)) {
            (Some(streaming), Some(asynchronous)) => {
                let message = format!("a route cannot be both async and streaming, which is set at {}", streaming.span);
                self.report.add(
                    Diagnostic::error(Code::InvalidValue, &asynchronous.span, message).help("set one of them to false"),
                );
                Mode::Async
            }
            (Some(_), None) => Mode::Streaming,
            (None, Some(_)) => Mode::Async,
            (None, None) => Mode::Plain,
        }
    }

    fn retry(&self, levels: &Levels<'a>, backend: &Backend, mode: Mode, limits: &PerTimer<Timeout>) -> Option<Retry> {
        let defaults = &self.inputs.config.router.retry;
        let Some(asked) = levels.endpoint.and_then(|(_, endpoint)| endpoint.retry.as_ref()) else {
            // A request that could not connect was never sent, so the next URL can safely have it.
            let count = (backend.targets.len() as u32 - 1).min(defaults.max_count);
            return (count > 0 && mode == Mode::Plain).then_some(Retry { count, statuses: Vec::new() });
        };
        let count = Spanned { value: asked.count.value.min(defaults.max_count), span: asked.count.span.clone() };
        if count.value < asked.count.value {
            let message = format!("{} is above maxRetryCount; {} applies", asked.count.value, count.value);
            let help = "raise maxRetryCount under [router.upstream.retry] in config.toml, or lower this value";
            self.report.add(Diagnostic::warning(Code::RetryCountClamped, &count.span, message).help(help));
        }
        if count.value == 0 {
            return None;
        }
        if mode != Mode::Plain {
            self.report.add(Diagnostic::info(
                Code::RetriesIgnored,
                &count.span,
                "streaming and async routes are not retried",
            ));
            return None;
        }
        advice::for_retries(&count, defaults.base_interval, limits, self.report);
        let statuses = if asked.statuses.is_empty() { &defaults.status_codes } else { &asked.statuses };
        Some(Retry { count: count.value, statuses: statuses.clone() })
    }
}
