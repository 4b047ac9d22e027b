//! The settings of the whole gateway that decide a request's fate, other than its timeouts. `explain` and the status
//! page give them beside a route's own, and `diff` lists their keys.

use serde_json::Value;

use super::describe::Describe;
use crate::input::config::Config;
use crate::input::config::gateway::edge::Edge;
use crate::input::config::gateway::router::Router;
use crate::input::config::route::health::{EJECT_ON, EjectOn};
use crate::input::config::route::retries::SMALLEST_BUDGET;
use crate::input::reader::Setting;
use crate::model::policy::precedence::{Provenance, Source};

pub struct GatewaySetting {
    /// Its key in config.toml.
    pub name: &'static str,
    pub text: String,
    pub json: Value,
    pub from: Provenance,
}

fn setting<T>(name: &'static str, written: &Setting<T>, text: String, json: Value) -> GatewaySetting {
    GatewaySetting { name, text, json, from: Provenance::of_gateway(written) }
}

pub fn list(config: &Config) -> Vec<GatewaySetting> {
    let text = config.tracing.as_ref().map(|tracing| tracing.value.to_text());
    let tracing = GatewaySetting {
        name: "tracing",
        json: text.clone().into(),
        text: text.unwrap_or_else(|| "off".into()),
        from: config.tracing.as_ref().map_or(Provenance::DEFAULT, Provenance::of_gateway),
    };
    backend_settings(&config.router).into_iter().chain(edge_settings(&config.router.edge)).chain([tracing]).collect()
}

fn edge_settings(edge: &Edge) -> [GatewaySetting; 7] {
    let switch = |name, written: &Setting<bool>| setting(name, written, written.value.text(), written.value.json());
    let limit = |name, written: &Setting<u32>| setting(name, written, written.value.to_string(), written.value.into());
    let (hops, path) = (&edge.trusted_hops, edge.health_path.value.as_ref().map(ToString::to_string));
    let believed = match hops.value {
        0 => "0 (the client is whoever connects)".into(),
        hops => format!("{hops} (the client is entry {hops} from the end of x-forwarded-for)"),
    };
    let passed = &edge.pass_headers;
    let names = if passed.value.is_empty() { "none".into() } else { passed.value.join(", ") };
    [
        setting("trustedHops", hops, believed, hops.value.into()),
        setting("passHeaders", passed, names, passed.value.clone().into()),
        switch("redirectToHttps", &edge.redirect_to_https),
        setting("healthPath", &edge.health_path, path.clone().unwrap_or_else(|| "off".into()), path.into()),
        limit("maxHeaderKilobytes", &edge.max_header_kilobytes),
        limit("maxHeaderCount", &edge.max_header_count),
        switch("allowCustomMethods", &edge.allow_custom_methods),
    ]
}

fn backend_settings(Router { health, retry, deadline_header, .. }: &Router) -> Vec<GatewaySetting> {
    let (on, after, lasts) = (&health.eject_on, &health.eject_after, &health.eject_for);
    let (kind, header) = (EJECT_ON.name(&on.value), deadline_header.value.as_ref().map(ToString::to_string));
    let counted = match on.value {
        EjectOn::GatewayErrors => "timeouts, failed connections and 502 to 504",
        EjectOn::ServerErrors => "timeouts, failed connections and every 5xx",
        EjectOn::Off => "no address is ejected",
    };
    let budget = &retry.budget_percent;
    let share = budget.value.map(|percent| format!("{percent}% of the open requests, and at least {SMALLEST_BUDGET}"));
    let off = || "off".to_owned();
    vec![
        setting("ejectOn", on, format!("{kind} ({counted})"), kind.into()),
        setting("ejectAfter", after, format!("{} in a row", after.value), after.value.into()),
        setting("ejectFor", lasts, lasts.value.text(), lasts.value.json()),
        setting("retryOnReset", &retry.on_reset, retry.on_reset.value.text(), retry.on_reset.value.json()),
        setting("budgetPercent", budget, share.unwrap_or_else(off), budget.value.into()),
        setting("deadlineHeader", deadline_header, header.clone().unwrap_or_else(off), header.into()),
    ]
}

impl GatewaySetting {
    /// Says where the value is set. `None` for a default.
    pub fn reason(&self) -> Option<String> {
        (self.from.source != Source::Default).then(|| format!("from {}", self.from))
    }
}
