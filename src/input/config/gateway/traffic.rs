//! `[traffic]`: proxies report their requests to hourgate.

use std::time::Duration;

use serde_json::{Value, json};

use crate::base::diagnostic::Report;
use crate::base::duration;
use crate::base::redactable::Redactable;
use crate::base::tree::Node;
use crate::input::reader::types::{Boolean, Integer, ValueType};
use crate::input::reader::{GatewayTable, Risk};

/// Only a request that succeeds in less than this is ever left out by `sample`.
pub const SAMPLED_BELOW: Duration = Duration::from_millis(100);
/// Only a status below this is a success.
pub const FIRST_ERROR_STATUS: u32 = 400;
pub const HIGHEST_SAMPLE: u32 = 10_000;

/// The name of a proxy's stream of requests is this, and then the `sample` that its listener has.
pub const LOG_NAME: &str = "hourgate/";

#[derive(Clone)]
pub struct Traffic {
    pub window: Duration,
    pub sample: u32,
    pub cluster: Redactable,
}

impl Traffic {
    pub fn read(root: &GatewayTable<'_>) -> Option<Traffic> {
        let table = root.table("traffic", "Proxies report their requests, for `traffic`, `suggest` and `why`.");
        let traffic = Traffic {
            window: table
                .key("window", "How far back traffic is kept, up to 30 days.", Risk::Harmless)
                .or(Window, Duration::from_hours(24)),
            sample: table
                .key(
                    "sample",
                    "Count 1 in N of the requests that succeed within 100 ms. All others always count.",
                    Risk::Harmless,
                )
                .or(Integer(1..=HIGHEST_SAMPLE), 1),
            cluster: table
                .key("cluster", "The static cluster in Envoy's bootstrap that leads to hourgate.", Risk::Harmless)
                .or(ClusterName, "hourgate".into()),
        };
        let is_written = table.block.span().is_some() || table.block.has_values();
        table
            .key("enabled", "With no [traffic] table, it is off.", Risk::Harmless)
            .or(Boolean, is_written)
            .then_some(traffic)
    }
}

/// It needs a unit, since `24` read as seconds would discard a day's history.
struct Window;

impl ValueType for Window {
    type Value = Duration;

    fn read(&self, node: Node<'_>, _: &'static str, report: &Report) -> Option<Duration> {
        let with_unit = |text: &str| duration::window(text).filter(|_| text.trim().ends_with(char::is_alphabetic));
        node.parse("a duration with its unit, from \"1s\" to \"30d\", such as \"24h\"", report, with_unit)
    }

    fn schema(&self) -> Value {
        const PATTERN: &str = r"^\s*([0-9.]+\s*(ms|s|m|h|d)\s*)+$|\$env\{";
        json!({"type": "string", "pattern": PATTERN})
    }

    fn to_json(&self, window: &Duration) -> Value {
        duration::window_text(*window).into()
    }
}

/// Envoy refuses a listener in which it is empty.
struct ClusterName;

impl ValueType for ClusterName {
    type Value = Redactable;

    fn read(&self, node: Node<'_>, _: &'static str, report: &Report) -> Option<Redactable> {
        let name = node.line(report)?.trim();
        if name.expose().is_empty() {
            node.reject("the name of a cluster in Envoy's bootstrap", report);
            return None;
        }
        Some(name)
    }

    fn schema(&self) -> Value {
        json!({"type": "string", "pattern": r"\S"})
    }

    fn to_json(&self, name: &Redactable) -> Value {
        json!(name)
    }
}
