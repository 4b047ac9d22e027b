//! A route as the JSON of `routes` and `explain`.

use serde_json::{Value, json};

use super::describe::Describe;
use super::facts::{self, Fact};
use super::{access_values, forecast::Forecast, gateway_settings};
use crate::change::routes::clients;
use crate::input::config::Config;
use crate::model::{Api, Provenance, Route, Source};

/// How much is said of each fact.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Detail {
    Winner,
    /// Also the winner's key, and the values that lost.
    Full,
}

/// The record of `routes`.
pub fn listed(api: &Api, route: &Route) -> Value {
    record(api, route, Detail::Winner)
}

/// The record of `explain`, which adds the backend's path, the values that lost, the gateway's settings and the
/// forecast. `current` is the config.toml in force, which gives the clients even for a stale API.
pub fn explained(current: &Config, api: &Api, route: &Route, upstream_path: &str) -> Value {
    let (mut record, config) = (record(api, route, Detail::Full), &api.inputs.config);
    record["upstreamPath"] = upstream_path.into();
    record["clients"] = clients(route, current).into();
    let gateway = &config.timeouts;
    let shared = [
        ("handshake", &gateway.handshake),
        ("requestHeaders", &gateway.request_headers),
        ("request", &gateway.request),
        ("clientIdle", &gateway.client_idle),
        ("maxStreaming", &gateway.max_streaming),
    ];
    let shared = shared
        .map(|(name, setting)| (name, candidate("millis", setting.value.json(), &Provenance::of_gateway(setting))));
    record["gatewayTimeouts"] = shared.into_iter().collect();
    let others = gateway_settings::list(config).into_iter();
    record["gatewaySettings"] = others.map(|each| (each.name, candidate("value", each.json, &each.from))).collect();
    let forecast = Forecast::new(route, &config.router);
    record["forecast"] = std::iter::once(forecast.verdict).chain(forecast.details).collect();
    record
}

fn record(api: &Api, route: &Route, detail: Detail) -> Value {
    let Route { id, policy, .. } = route;
    let (timeouts, others): (Vec<_>, Vec<_>) = facts::list(route).into_iter().partition(Fact::is_timeout);
    let by_name = |facts: &[Fact<'_>]| facts.iter().map(|each| (each.name, fact(each, detail))).collect::<Value>();
    json!({
        "api": api.title(),
        "file": api.inputs.shown_file,
        "environment": id.environment,
        "side": id.side.name(),
        "method": id.method,
        "path": id.path.text,
        "urls": policy.backend.value.urls,
        "mode": policy.mode.value.json(),
        "access": policy.access.value.json(),
        "requires": access_values::requirements(&policy.access.value),
        "retries": policy.retries.value.as_ref().map_or(0, |retries| retries.count),
        "timeouts": by_name(&timeouts),
        "policy": by_name(&others),
    })
}

fn fact(fact: &Fact<'_>, detail: Detail) -> Value {
    let (resolved, field) = (&fact.resolved, if fact.is_timeout() { "millis" } else { "value" });
    let (asked, from) = resolved.asked();
    let mut json = json!({field: resolved.value.json(), "source": resolved.from.source.name()});
    if matches!(resolved.from.source, Source::Cap | Source::Mode | Source::Method) {
        json["asked"] = asked.json();
    }
    // Where no level asked for anything, the rule's own position is all there is.
    let from = if from.position.is_some() { from } else { &resolved.from };
    add_place(&mut json, from);
    if detail == Detail::Full {
        add_key(&mut json, from);
        json["lost"] = resolved.lost().iter().map(|(value, from)| candidate(field, value.json(), from)).collect();
        if resolved.from.source == Source::Cap {
            let source = if resolved.from.at().is_some() { Source::Gateway } else { Source::Default };
            json["cap"] = candidate(field, resolved.value.json(), &Provenance { source, ..resolved.from.clone() });
        }
    }
    json
}

/// The value that one level gives, with its key and place.
fn candidate(field: &str, value: Value, from: &Provenance) -> Value {
    let mut json = json!({field: value, "source": from.source.name()});
    add_key(&mut json, from);
    add_place(&mut json, from);
    json
}

fn add_key(json: &mut Value, from: &Provenance) {
    if let Some(position) = &from.position {
        json["key"] = position.key.into();
    }
    if let Some(table) = &from.table {
        json["table"] = table.as_str().into();
    }
}

fn add_place(json: &mut Value, from: &Provenance) {
    if let Some(at) = from.at() {
        json["at"] = at.to_string().into();
    }
    if let Some(variable) = from.position.as_ref().and_then(|position| position.variable.as_ref()) {
        json["variable"] = json!({"name": variable.value, "at": variable.span.to_string()});
    }
}
