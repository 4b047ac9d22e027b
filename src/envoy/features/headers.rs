//! Header rules, and the request headers that other features ask for. A route's own `request_headers_to_add` would
//! come too late for an async call and the router.
//!
//! The gateway's rules stand in the listener, so that they also reach replies that have no route.

use super::{Feature, Filter, Gateway, HttpConnectionManager, Policy, Redactor, RouteDraft, forwarded};
use crate::base::Report;
use crate::envoy::draft::header_names;
use crate::envoy::pb::hcm::http_connection_manager::ServerHeaderTransformation;
use crate::envoy::pb::header_mutation::{self as filter, Mutations};
use crate::envoy::pb::{core::HeaderValueOption, route::Route};
use crate::envoy::proto::{HeaderEdit, any, literal, mutations, overwrite, set_header};
use crate::input::config::route::headers::{Direction, SERVER};
use crate::input::config::{HeaderRules, Rule};
use crate::model::Mode;

const FILTER: &str = "headers";

pub struct Headers;

impl Feature for Headers {
    fn filters(&self, gateway: Gateway<'_>) -> Vec<Filter> {
        let rules = gateway_rules(gateway);
        let edits = |direction| actions(rules.0.iter(), direction, gateway.redactor);
        let request = forwarded::client_address(gateway).into_iter().chain(edits(Direction::Request));
        let edits = mutations(request, edits(Direction::Response));
        if edits == Mutations::default() {
            return vec![Filter::dormant(FILTER, any(&filter::HeaderMutation::default()))];
        }
        let settings = filter::HeaderMutation { mutations: Some(edits), most_specific_header_mutations_wins: true };
        vec![Filter::always(FILTER, any(&settings))]
    }

    fn listener(&self, gateway: Gateway<'_>, manager: &mut HttpConnectionManager) {
        if gateway_rules(gateway).find(Direction::Response, SERVER).is_some() {
            manager.server_header_transformation = ServerHeaderTransformation::PassThrough.into();
        }
    }

    fn route(&self, policy: &Policy, route: &mut RouteDraft<'_>) {
        let rules = policy.headers.value.as_deref();
        let is_replaced = |name: &str| {
            route.request_headers.iter().any(|(set, _)| *set == name)
                || rules.is_some_and(|rules| rules.find(Direction::Request, name).is_some())
        };
        let mut removed = std::mem::take(&mut route.removed_headers);
        removed.retain(|name| !is_replaced(name));
        // The router removes headers more cheaply than the filter. But an async call passes no router, and a route that
        // may hand its request to the other side must switch the filter on for that side's route.
        let may_change_side = policy.access.value.protection().is_some_and(|protection| protection.choreo.is_some());
        if policy.mode.value != Mode::Async && !may_change_side {
            route.message.request_headers_to_remove.extend(std::mem::take(&mut removed));
        }
        let asked = route.request_headers.drain(..).map(|(name, format)| overwrite(name, &format));
        let own = |direction| actions(policy.own_rules(), direction, route.redactor);
        let request = asked.chain(removed.into_iter().map(HeaderEdit::Remove)).chain(own(Direction::Request));
        attach(mutations(request, own(Direction::Response)), &mut route.message);
    }

    fn direct_response(&self, policy: &Policy, route: &mut Route, redactor: &Redactor) {
        add_response_rules(policy, None, route, redactor);
    }
}

/// Gives a route that has no backend its policy's response headers, and then `last`.
pub fn add_response_rules(policy: &Policy, last: Option<HeaderValueOption>, route: &mut Route, redactor: &Redactor) {
    let rules = actions(policy.own_rules(), Direction::Response, redactor);
    attach(mutations([], rules.into_iter().chain(last.map(HeaderEdit::Append))), route);
}

fn attach(edits: Mutations, route: &mut Route) {
    if edits != Mutations::default() {
        let settings = filter::HeaderMutationPerRoute { mutations: Some(edits) };
        route.typed_per_filter_config.insert(FILTER.into(), any(&settings));
    }
}

/// The rules of `[router.headers]`. The report is dropped, because a config.toml with errors is never served.
fn gateway_rules(gateway: Gateway<'_>) -> HeaderRules {
    gateway.config.header_rules(gateway.environment, &Report::default())
}

/// A request first loses the underscore spellings of the rules' names.
fn actions<'a>(rules: impl Iterator<Item = &'a Rule>, direction: Direction, redactor: &Redactor) -> Vec<HeaderEdit> {
    let (mut look_alikes, mut own) = (Vec::new(), Vec::new());
    for Rule { name, value, .. } in rules.filter(|rule| rule.direction == direction) {
        let name = redactor.text(name);
        if direction == Direction::Request {
            look_alikes.extend(header_names::remove_underscore_spellings(name));
        }
        own.push(match value {
            Some(value) => HeaderEdit::Append(HeaderValueOption {
                keep_empty_value: true,
                ..set_header(name, &literal(redactor.text(value)))
            }),
            None => HeaderEdit::Remove(name.into()),
        });
    }
    [look_alikes, own].concat()
}
