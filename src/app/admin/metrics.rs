//! `/metrics`. Counters are kept here, and gauges are read off the overview when somebody asks.

use enum_map::EnumMap;
use prometheus_client::encoding::prometheus_text;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use super::{backend_metrics, route_metrics};
use crate::base::Code;
use crate::catalog::State;
use crate::report::status::{Overview, Situation, Status, troubles::Kind};

type Label = [(&'static str, &'static str); 1];

pub struct Metrics {
    reloads: Family<Label, Counter>,
    pub nacks: Counter,
    pub edit_seconds: Histogram,
}

fn result(is_applied: bool) -> Label {
    [("result", if is_applied { "applied" } else { "refused" })]
}

impl Default for Metrics {
    fn default() -> Metrics {
        let reloads: Family<Label, Counter> = Family::default();
        // A series that starts at 1 shows no increase, so an alert would miss the first refusal.
        for is_applied in [true, false] {
            drop(reloads.get_or_create(&result(is_applied)));
        }
        let edit_seconds = Histogram::new(exponential_buckets(0.001, 2.0, 15));
        Metrics { reloads, nacks: Counter::default(), edit_seconds }
    }
}

impl Metrics {
    pub fn count_reload(&self, is_applied: bool) {
        self.reloads.get_or_create(&result(is_applied)).inc();
    }

    pub(super) fn encode(&self, overview: &Overview, status: &Status, situation: &Situation) -> String {
        let mut registry = Registry::with_prefix("hourgate");
        registry.register("reloads", "Reloads, by whether every saved file was taken", self.reloads.clone());
        registry.register("nacks", "Updates that a proxy refused", self.nacks.clone());
        let help = "Time from noticing a save to one proxy's acknowledgement of it";
        registry.register("edit_ack_seconds", help, self.edit_seconds.clone());
        let files: Family<Label, Gauge> = Family::default();
        for state in State::ALL {
            let count = status.apis.iter().filter(|api| api.state == state.name()).count();
            files.get_or_create(&[("state", state.name())]).set(count as i64);
        }
        registry.register("api_files", "API files, by state", files);
        let troubles: Family<Label, Gauge> = Family::default();
        for kind in EnumMap::from_fn(Kind::name).into_values() {
            let count = situation.troubles.iter().filter(|trouble| trouble.kind == kind).count();
            troubles.get_or_create(&[("kind", kind)]).set(count as i64);
        }
        registry.register("troubles", "The troubles of /status, by kind", troubles);
        let routes = || overview.view.apis().flat_map(|api| &api.routes);
        let clamped = routes().filter(|route| route.policy.is_clamped()).count();
        for (name, help, value) in [
            ("routes", "Routes in all environments", routes().count()),
            ("clamped_routes", "Routes whose timeout is cut to the cap", clamped),
            ("proxies_connected", "Proxies with an open ADS stream", status.proxies.len()),
            ("proxies_synced", "Proxies that have acknowledged everything", status.synced_proxies()),
            ("config_stale", "1 while config.toml has errors", (status.config.state != State::Live.name()).into()),
            ("state_unwritable", "1 while the last good state cannot be stored", (!overview.is_storing).into()),
            ("issuers_without_keys", "Issuers whose key server has given no keys", status.count(Code::NoKeys)),
            ("issuers_with_stale_keys", "Issuers whose key server is failing", status.count(Code::KeysStale)),
            ("converged", "1 while every file is live and every proxy has it", status.converged.into()),
        ] {
            registry.register(name, help, ConstGauge::new(value as i64));
        }
        if let Some((live, _)) = overview.traffic() {
            let help = "Reports of requests that arrived too fast to be counted";
            registry.register("traffic_dropped", help, ConstCounter::new(live.dropped()));
        }
        let mut text = String::new();
        // Writing to a string cannot fail.
        prometheus_text::encode(&mut text, &registry).ok();
        if let Some((live, _)) = overview.traffic() {
            route_metrics::write(&mut text, overview, live, situation).ok();
        }
        backend_metrics::write(&mut text, &situation.pools).ok();
        text
    }
}
