//! An API's CORS policy.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::levels::Levels;
use super::precedence::Resolved;
use crate::base::{Redactable, Report};
use crate::input::config::{AccessRule, Cors};
use crate::input::openapi::{Scheme, Security};

pub fn resolve(api: &Levels<'_>, report: &Report) -> Resolved<Option<Arc<Cors>>> {
    let mut cors = api.nearest(|level| &level.cors, None);
    let (Some(policy), Some(at)) = (&mut cors.value, cors.from.at()) else { return cors };
    // Only hourgate's own `cors` key may have variables.
    if cors.from.table.is_some() {
        let fill = |origin: &Redactable| Some(api.inputs.environment.substitute(origin, at, report)?.0);
        Arc::make_mut(policy).origins = policy.origins.iter().filter_map(fill).collect();
    }
    policy.refuse_credentials_for_all(at, report);
    if policy.has_default_headers() {
        let mut needed = needed_headers(api);
        needed.retain(|name| !policy.headers.iter().any(|known| known.expose().eq_ignore_ascii_case(name.expose())));
        if !needed.is_empty() {
            Arc::make_mut(policy).headers.extend(needed);
        }
    }
    cors
}

/// The headers that a browser must be allowed to send: those with credentials, whoever checks them, and the deadline.
fn needed_headers(api: &Levels<'_>) -> Vec<Redactable> {
    let (spec, rules) = (&api.inputs.spec, &api.inputs.exposure.rules);
    let mut names = BTreeSet::from([&*rules.auth_header.name]);
    names.extend(spec.choreo.auth_header.as_ref().map(|header| &*header.value));
    for written in spec.security.iter().chain(spec.operations.iter().flat_map(|operation| &operation.security)) {
        let Security::AnyOf(requirements) = &written.value else { continue };
        names.extend(requirements.iter().flatten().filter_map(|demand| match &*demand.scheme {
            Scheme::ApiKey(place) => place.header(),
            _ => None,
        }));
    }
    for rule in api.inputs.table.iter().flat_map(|table| table.levels()).filter_map(|level| level.access.as_ref()) {
        if let AccessRule::Credentials { key: Some(key), .. } = &*rule.value {
            names.extend(key.place.header());
        }
    }
    names.into_iter().map(Redactable::from).chain(api.inputs.config.router.deadline_header.value.clone()).collect()
}
