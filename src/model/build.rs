//! From a file's operations to its routes in one environment.

use std::collections::HashMap;
use std::sync::Arc;

use super::path::Template;
use super::precedence::{Levels, LevelsId, Provenance, Resolved, Source};
use super::written_path::{self, BasePath};
use super::{Api, Inputs, Policy, Route, RouteId, settings_names, timeouts};
use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::text::{Span, quoted};
use crate::config::access::SecurityMode;
use crate::config::api_settings::Urls;
use crate::config::backend::Backend;
use crate::openapi::{Operation, SILENT, Side};

/// The result is fit to serve only if `report` gained no errors. `like` is any other API, to share memory with.
pub fn build(inputs: Inputs, like: Option<&Api>, report: &Report) -> Api {
    let spec = &inputs.spec;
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
        base_path: written_path::base(&Levels::new(&inputs, [&SILENT; 2], Side::Production), report),
        backends: HashMap::new(),
        policies: HashMap::new(),
        latest: [(); 2].map(|()| like.and_then(|api| api.routes.first()).map(|route| route.policy.clone())),
    };
    let routes = if is_deployed(&inputs, report) { builder.routes() } else { Vec::new() };
    if let Some(span) = spec.security.as_ref().filter(|_| inputs.exposure.security.value == SecurityMode::Passthrough) {
        let message = "hourgate does not authenticate callers: requests go to the backend, credentials and all";
        let help = "have the backend check them, or set `mode = \"closed\"` under [security] in config.toml";
        report.add(Diagnostic::warning(Code::SecurityNotEnforced, span, message).help(help));
    }
    Api { routes, inputs, has_namesake: false, former_operations: Vec::new() }
}

fn is_deployed(inputs: &Inputs, report: &Report) -> bool {
    let (deployments, environment) = (&inputs.spec.deployments, &inputs.environment);
    let here = deployments.iter().find(|deployment| deployment.environment.value == *environment.name);
    if let Some(vhost) = here.and_then(|deployment| deployment.vhost.as_ref())
        && !(environment.vhosts().len() == 1 && environment.has_vhost(&vhost.value.to_ascii_lowercase()))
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
    base_path: Resolved<BasePath>,
    /// By the address of their URLs and whether they fail over, so that each list is read once.
    backends: HashMap<(*const Urls, bool), Option<Arc<Backend>>>,
    /// `None` after an error.
    policies: HashMap<LevelsId, Option<Arc<Policy>>>,
    /// By side: the policy that the next one shares memory with.
    latest: [Option<Arc<Policy>>; 2],
}

impl<'a> Builder<'a> {
    fn routes(&mut self) -> Vec<Route> {
        let operations = &self.inputs.spec.operations;
        let mut routes = Vec::with_capacity(operations.len());
        let mut seen: HashMap<(&str, Arc<Template>), &Operation> = HashMap::new();
        let mut unserved = Vec::new();
        let mut index = 0..;
        for same_path in operations.chunk_by(|a, b| Arc::ptr_eq(&a.path, &b.path)) {
            let path = written_path::template(&self.base_path.value, &same_path[0].path, self.report).map(Arc::new);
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
                let sides =
                    Side::BOTH.map(|side| Levels::new(self.inputs, [&operation.level, &operation.path_level], side));
                let urls = sides.each_ref().map(|levels| self.urls(levels));
                if urls.iter().all(Option::is_none) {
                    // For the errors in their variables.
                    timeouts::resolve(&sides[0], self.report);
                    unserved.push(operation);
                }
                for (levels, urls) in sides.iter().zip(urls) {
                    let Some(policy) = urls.and_then(|urls| self.policy(levels, urls)) else { continue };
                    let (environment, method) = (self.inputs.environment.name.clone(), operation.method.value.clone());
                    let id = RouteId { environment, side: levels.side, method, path: path.clone() };
                    routes.push(Route { id, policy, operation: index });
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

    /// The URLs that serve a side, if any do. Those in config.toml replace every endpoint's, even an operation's.
    fn urls(&self, levels: &Levels<'a>) -> Option<(Source, &'a Urls)> {
        let replacement = levels.table.and_then(|table| match levels.side {
            Side::Production => table.urls.as_ref(),
            Side::Sandbox => table.sandbox_urls.as_ref(),
        });
        if let Some(urls) = replacement {
            return Some((Source::Gateway, urls));
        }
        let falls_back = levels.side == Side::Production && !self.sandbox_only;
        let mut servers = levels.in_file.iter().filter_map(|(source, level)| Some((*source, level.server.as_deref()?)));
        let (source, endpoint) = levels.endpoint.or_else(|| servers.next().filter(|_| falls_back))?;
        if endpoint.urls.value.is_empty() && !endpoint.broken {
            self.no_endpoint(&endpoint.span, "this endpoint object", levels.side);
        }
        Some((source, &endpoint.urls))
    }

    fn policy(&mut self, levels: &Levels<'a>, (source, urls): (Source, &Urls)) -> Option<Arc<Policy>> {
        let resolve = || {
            let failover = levels.endpoint.is_some_and(|(_, endpoint)| endpoint.failover);
            let read = || Backend::read(&urls.value, failover, &self.inputs.environment, self.report).map(Arc::new);
            let backend = self.backends.entry((urls, failover)).or_insert_with(read).clone();
            let backend = backend.map(|backend| Resolved::new(backend, Provenance::of(source, urls)));
            let latest = &mut self.latest[levels.side as usize];
            let policy = Policy::resolve(levels, &self.base_path, backend, latest.as_deref(), self.report)?;
            Some(latest.insert(Arc::new(policy)).clone())
        };
        self.policies.entry(levels.id()).or_insert_with(resolve).clone()
    }
}
