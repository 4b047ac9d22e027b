//! Where an API is served: in which environments, and on which hosts.

use std::collections::HashSet;
use std::sync::Arc;

use crate::base::{Code, Diagnostic, Redactable, Report, Spanned, limits, quoted};
use crate::input::config::values::hosts::{self, SANDBOX};
use crate::input::config::{ApiSettings, RouteSettings};
use crate::input::openapi::{Deployment, Side, Spec};
use crate::input::reader::Setting;
use crate::model::policy::levels::Levels;
use crate::model::{Provenance, Resolved, Source};

/// The environments that the API is limited to, if there are any.
pub fn environments<'a>(spec: &'a Spec, table: Option<&'a ApiSettings>) -> Vec<&'a Spanned<String>> {
    match table.and_then(|table| table.keys.environments.as_ref()).or(spec.keys.environments.as_ref()) {
        Some(names) => names.value.iter().collect(),
        None => spec.deployments.iter().map(|deployment| &deployment.environment).collect(),
    }
}

pub fn is_deployed(api: &Levels<'_>) -> bool {
    let names = api.inputs.environments();
    names.is_empty() || names.iter().any(|name| name.value == *api.inputs.environment.name)
}

pub fn has_own_hosts(api: &Levels<'_>) -> bool {
    api.api_keys().any(|(_, keys)| keys.hosts.is_some()) || deployment_vhosts(api).is_some()
}

/// The `deploymentVhost`s of a project in this environment, unless they leave it all the hosts there.
fn deployment_vhosts(api: &Levels<'_>) -> Option<Setting<Vec<Spanned<Redactable>>>> {
    let (deployments, environment) = (&api.inputs.spec.deployments, &*api.inputs.environment.name);
    let is_here = |deployment: &&Deployment| deployment.environment.value == environment;
    // Where `environments` puts a project elsewhere, it still gets no other hosts than it has had.
    let is_elsewhere = !deployments.iter().any(|deployment| is_here(&deployment));
    let relevant = deployments.iter().filter(|deployment| is_elsewhere || is_here(deployment));
    let vhosts: Vec<_> = relevant.map(|deployment| deployment.vhost.clone()).collect::<Option<_>>()?;
    let at = vhosts.first()?.span.clone();
    let is_all_there_is = |vhost: &Spanned<Redactable>| matches!(&*api.inputs.exposure.hosts.value, [only] if only.expose().eq_ignore_ascii_case(vhost.value.expose()));
    if vhosts.iter().all(is_all_there_is) {
        return None;
    }
    Some(Setting::written(vhosts, "deploymentVhost", at))
}

/// The API's own hosts, or else the environment's. Returns `None` if the environment serves none of the API's hosts.
pub fn hosts(api: &Levels<'_>, report: &Report) -> Option<Resolved<Arc<[Redactable]>>> {
    let (inputs, vhosts) = (api.inputs, &api.inputs.exposure.hosts);
    let (of_project, no_settings) = (deployment_vhosts(api), RouteSettings::default());
    let own = api.api_keys().filter_map(|(level, keys)| Some((level, keys.hosts.as_ref()?)));
    let own = own.chain(of_project.iter().map(|list| ((Source::Api, &no_settings), list)));
    let written = own.enumerate().map(|(place, (level, list))| {
        // Only the list that wins gets diagnostics.
        let discarded = Report::default();
        let patterns =
            list.value.iter().filter_map(|host| served(host, api, if place == 0 { report } else { &discarded }));
        let mut seen = HashSet::new();
        let all: Vec<Redactable> = patterns.filter(|pattern| seen.insert(pattern.expose().to_owned())).collect();
        (all.into(), Provenance::on_level(level, list))
    });
    let hosts = Resolved::first_of(written, (vhosts.value.clone(), Provenance::of_gateway(vhosts)));
    if has_own_hosts(api) && hosts.value.is_empty() {
        let name = quoted(&inputs.environment.name);
        let message = format!("environment {name} serves none of these hosts, so the API does not answer there");
        let help = "add one to its `vhost`, or limit the API with `environments`";
        report.add(Diagnostic::warning(Code::UnusedSettings, hosts.from.at()?, message).help(help));
        return None;
    }
    Some(hosts)
}

pub fn limit_hosts(api: &Levels<'_>, hosts: &Resolved<Arc<[Redactable]>>, operations: usize, report: &Report) {
    let is_too_many = has_own_hosts(api) && operations * hosts.value.len() > limits::OPERATIONS_TIMES_HOSTS;
    if is_too_many && let Some(at) = hosts.from.at() {
        let message = "this API's hosts times its operations are more than 250,000";
        report.add(Diagnostic::error(Code::LimitExceeded, at, message).help("use a wildcard such as *.example.com"));
    }
}

/// One item of `hosts`, if the environment serves it.
fn served(written: &Spanned<Redactable>, api: &Levels<'_>, report: &Report) -> Option<Redactable> {
    let (inputs, span) = (api.inputs, &written.span);
    let pattern = hosts::pattern(&inputs.environment.substitute(&written.value, span, report)?.0, span, report)?;
    let serves = |vhosts: &[Redactable]| match vhosts {
        [] => side_of(pattern.expose(), vhosts).is_some_and(|(side, _)| side == Side::Production),
        _ => hosts::overlap(std::slice::from_ref(&pattern), vhosts),
    };
    if serves(&inputs.exposure.hosts.value) {
        return Some(pattern);
    }
    if !inputs.config.environments.iter().any(|environment| serves(environment.vhosts())) {
        let help = if pattern.expose().starts_with(SANDBOX) {
            "leave `sandbox.` out: the sandbox side answers on that before each host"
        } else {
            "add it to `vhost` under [environments.NAME]"
        };
        report.add(Diagnostic::warning(Code::UnusedSettings, span, "no environment serves this host").help(help));
    }
    None
}

/// The side that answers on `host`, if any does, and the name that an API's `hosts` must then match.
pub fn side_of(host: &str, vhosts: &[Redactable]) -> Option<(Side, String)> {
    let host = host.to_ascii_lowercase();
    let name = host.rsplit_once(':').filter(|(_, port)| !port.contains(']')).map_or(&*host, |(name, _)| name);
    let is_served = |name: &str| vhosts.is_empty() || vhosts.iter().any(|vhost| vhost.expose() == name);
    match name.strip_prefix(SANDBOX) {
        Some(rest) if !rest.is_empty() && is_served(rest) => Some((Side::Sandbox, rest.into())),
        _ => is_served(name).then(|| (Side::Production, name.into())),
    }
}
