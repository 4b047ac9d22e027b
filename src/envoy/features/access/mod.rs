//! Who may call. A closed route answers 401 by itself. A protected one passes these filters, which `docs/architecture.md`
//! explains:
//!
//! | filter | job | settings |
//! |---|---|---|
//! | `claims` | drops a caller's copies of the headers that the gateway vouches for | discovered |
//! | `staging` | under Choreo Connect's rules, copies each JWT to a fixed header | in the listener |
//! | `token` | verifies JWTs | discovered |
//! | `access` | decides, for a route that takes keys or anonymous callers, or is under Choreo Connect's rules | discovered |
//! | `permission` | decides for the others, and refuses what `access` has not granted | in the route |

mod claims;
mod key_server;
pub mod permission;
pub mod refusals;
pub mod script;
mod tokens;

use std::sync::Arc;

use super::{Feature, Filter, Gateway, HostDraft, HttpConnectionManager, Policy, Redactor, ResponseMapper, RouteDraft};
use crate::envoy::Resource;
use crate::envoy::draft::header_names;
use crate::envoy::draft::replies::{UNAUTHORIZED, answer_under, to_missing_cluster};
use crate::envoy::pb::route::{Route, route::Action};
use crate::envoy::pb::{header_mutation::HeaderMutation, http_filters::jwt_authn::v3::JwtAuthentication, lua::Lua};
use crate::envoy::proto::{early_mutation, first_of, overwrite, strings};
use crate::envoy::routing::matching::{header_is, header_is_not};
use crate::input::config::KeySets;
use crate::model::{Protection, access::protection};

/// The name of the `access` filter, and of its metadata on the route and on the request.
const SCRIPT: &str = "access";

/// The name of the missing cluster, and of the route's metadata that says so.
const CLOSED: &str = "closed";
/// A key in the same metadata, for a route that is closed only until a mode is set.
const AWAITS_MODE: &str = "awaitsMode";

/// A listener that has the filters says so in this header, and a protected route matches only with it. So an older
/// listener, which drains for minutes, cannot pass its requests on unchecked. No caller can send an `x-envoy-` header.
const CHECKED: &str = "x-envoy-gate";
const CHECKED_VALUE: &str = "on";
/// Where the `staging` filter puts a token and a key.
const STAGED_TOKEN: &str = "x-envoy-gate-token";
const STAGED_KEY: &str = "x-envoy-gate-key";

pub struct Access;

impl Feature for Access {
    fn filters(&self, gateway: Gateway<'_>) -> Vec<Filter> {
        if !gateway.config.security.has_filters {
            return Vec::new();
        }
        let mut filters = vec![Filter::discovered::<HeaderMutation>(claims::FILTER)];
        if gateway.trust().rules.is_choreo() {
            filters.push(script::staging_filter());
        }
        filters.push(Filter::discovered::<JwtAuthentication>(tokens::FILTER));
        filters.extend([Filter::discovered::<Lua>(SCRIPT), permission::filter()]);
        filters
    }

    fn filter_configs(&self, gateway: Gateway<'_>, key_sets: &KeySets) -> Vec<Arc<Resource>> {
        if !gateway.config.security.has_filters {
            return Vec::new();
        }
        let (trust, audience) = (gateway.trust(), gateway.redactor.audience);
        let mut resources = tokens::resources(gateway, key_sets);
        resources
            .extend([claims::config(&trust.rules, audience), script::config(&trust.rules, &trust.clients, audience)]);
        resources
    }

    fn listener(&self, gateway: Gateway<'_>, manager: &mut HttpConnectionManager) {
        if gateway.config.security.has_filters {
            manager.early_header_mutation_extensions.push(early_mutation([overwrite(CHECKED, CHECKED_VALUE)]));
        }
    }

    fn replies(&self, gateway: Gateway<'_>) -> Vec<ResponseMapper> {
        let mut mappers = if gateway.config.security.has_filters { refusals::mappers(gateway) } else { Vec::new() };
        mappers.push(refusals::catch_all(gateway));
        mappers
    }

    /// On a listener without the filters, a request to a protected route gets 401 and not 404.
    fn virtual_host(&self, policies: &[&Policy], host: &mut HostDraft<'_>) {
        if policies.iter().any(|policy| policy.access.value.protection().is_some()) {
            let last = host.last_route.insert(answer_under("/", UNAUTHORIZED));
            last.r#match.get_or_insert_default().headers.push(header_is_not(CHECKED, CHECKED_VALUE));
        }
    }

    fn direct_response(&self, policy: &Policy, route: &mut Route, _: &Redactor) {
        if policy.access.value == protection::Access::AwaitingMode && is_refusal(route) {
            note(AWAITS_MODE, route);
        }
    }

    fn route(&self, policy: &Policy, route: &mut RouteDraft<'_>) {
        let Some(protection) = policy.access.value.protection() else { return };
        route.message.r#match.get_or_insert_default().headers.push(header_is(CHECKED, CHECKED_VALUE));
        if needs_script(protection) {
            if reads_token(protection) {
                tokens::require(tokens::IF_SENT, route);
            }
            script::route(protection, route);
            permission::require_grant(route);
        } else {
            tokens::require(tokens::REQUIRED, route);
            permission::require_token(protection, route);
        }
    }
}

fn reads_token(protection: &Protection) -> bool {
    protection.takes_tokens() || protection.choreo.is_some()
}

/// Envoy's own filters cost far less than the script, but cannot accept a key as one of several ways in, let a request in
/// without the claims of its token, or change sides.
fn needs_script(protection: &Protection) -> bool {
    protection.choreo.is_some() || protection.any_of.iter().any(|each| each.token.is_none() || !each.keys.is_empty())
}

/// Takes the headers with credentials, and those that a caller may not send, off the request. The script does so for the
/// query and the cookies.
pub struct RemoveCredentials;

impl Feature for RemoveCredentials {
    fn route(&self, policy: &Policy, route: &mut RouteDraft<'_>) {
        if route.api.inputs.exposure.rules.has_filters {
            claims::route(policy, route);
        }
        let Some(protection) = policy.access.value.protection() else { return };
        let token = (reads_token(protection) && !protection.forwards_token).then_some(&*protection.token_header);
        let keys = protection.keys().filter(|_| !protection.forwards_keys).filter_map(|key| key.place.header());
        for name in token.into_iter().chain(keys) {
            route.removed_headers.push(name.into());
            route.removed_headers.extend(header_names::underscore_spellings(name).unwrap_or_default());
        }
        if protection.choreo.is_some() {
            route.removed_headers.extend([CHECKED, STAGED_TOKEN, STAGED_KEY].map(Into::into));
        }
    }
}

/// A format string for a key's client or a token's subject, or else for the format command `otherwise`.
pub fn caller(otherwise: Option<&str>) -> String {
    first_of([script::noted("caller"), tokens::claim("sub")].into_iter().chain(otherwise.map(Into::into)))
}

/// A format string for the issuer or realm of the [`caller`], since two of those may use the same name.
pub fn callers_realm() -> String {
    first_of([script::noted("realm"), tokens::claim("iss")])
}

pub fn is_refusal(route: &Route) -> bool {
    matches!(&route.action, Some(Action::DirectResponse(response)) if response.status == UNAUTHORIZED)
}

/// Replaces a direct response, which the CORS filter would skip, by a route to a cluster that does not exist.
pub fn refuse_in_router(route: &mut Route) {
    route.action = to_missing_cluster(CLOSED);
    note(CLOSED, route);
}

/// Adds a key to a closed route's metadata, for the reply mappers.
fn note(key: &str, route: &mut Route) {
    let notes = route.metadata.get_or_insert_default().filter_metadata.entry(CLOSED.into()).or_default();
    notes.fields.extend(strings([(key, "true")]).fields);
}
