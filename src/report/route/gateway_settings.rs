//! The settings of the whole gateway that decide a request's fate, other than its timeouts. `explain` and the status
//! page give them beside a route's own, and `diff` lists their keys.

use serde_json::Value;

use super::describe::Describe;
use crate::input::config::route::health::EJECT_ON;
use crate::input::config::route::retries::SMALLEST_BUDGET;
use crate::input::config::{Config, EjectOn, Router};
use crate::input::reader::Setting;
use crate::model::{Provenance, Source};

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

fn described(name: &'static str, written: &Setting<impl Describe>) -> GatewaySetting {
    setting(name, written, written.value.text(), written.value.json())
}

fn number(name: &'static str, written: &Setting<u32>) -> GatewaySetting {
    setting(name, written, written.value.to_string(), written.value.into())
}

fn optional(name: &'static str, written: &Setting<Option<impl ToString>>) -> GatewaySetting {
    let text = written.value.as_ref().map(ToString::to_string);
    setting(name, written, text.clone().unwrap_or("off".into()), text.into())
}

pub fn list(config: &Config) -> Vec<GatewaySetting> {
    let Router { health, retry, deadline_header, edge, .. } = &config.router;
    let eject_on = EJECT_ON.name(&health.eject_on.value);
    let failures = match health.eject_on.value {
        EjectOn::GatewayErrors => "timeouts, failed connections and 502 to 504",
        EjectOn::ServerErrors => "timeouts, failed connections and every 5xx",
        EjectOn::Off => "no address is ejected",
    };
    let (after, budget, hops, passed) =
        (&health.eject_after, &retry.budget_percent, &edge.trusted_hops, &edge.pass_headers);
    let share = budget.value.map(|percent| format!("{percent}% of the open requests, and at least {SMALLEST_BUDGET}"));
    let client = match hops.value {
        0 => "whoever connects".into(),
        hops => format!("entry {hops} from the end of x-forwarded-for"),
    };
    let names = if passed.value.is_empty() { "none".into() } else { passed.value.join(", ") };
    let tracing = config.tracing.as_ref().map(|tracing| tracing.value.to_text());
    let from = config.tracing.as_ref().map_or(Provenance::DEFAULT, Provenance::of_gateway);
    vec![
        setting("ejectOn", &health.eject_on, format!("{eject_on} ({failures})"), eject_on.into()),
        setting("ejectAfter", after, format!("{} in a row", after.value), after.value.into()),
        described("ejectFor", &health.eject_for),
        described("retryOnReset", &retry.on_reset),
        setting("budgetPercent", budget, share.unwrap_or("off".into()), budget.value.into()),
        optional("deadlineHeader", deadline_header),
        setting("trustedHops", hops, format!("{} (the client is {client})", hops.value), hops.value.into()),
        setting("passHeaders", passed, names, passed.value.clone().into()),
        described("redirectToHttps", &edge.redirect_to_https),
        optional("healthPath", &edge.health_path),
        number("maxHeaderKilobytes", &edge.max_header_kilobytes),
        number("maxHeaderCount", &edge.max_header_count),
        described("allowCustomMethods", &edge.allow_custom_methods),
        GatewaySetting { name: "tracing", json: tracing.clone().into(), text: tracing.unwrap_or("off".into()), from },
    ]
}

impl GatewaySetting {
    /// Says where the value is set. `None` for a default.
    pub fn reason(&self) -> Option<String> {
        (self.from.source != Source::Default).then(|| format!("from {}", self.from))
    }
}
