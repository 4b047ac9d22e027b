//! `[traffic]`: proxies report their requests to hourgate.

use std::time::Duration;

use serde_json::json;

use crate::base::{Redactable, duration};
use crate::input::reader::{BOOLEAN, Custom, GatewayTable, Integer, LINE, Risk};

/// Only a request that succeeds in less than this is ever left out by `sample`.
pub const SAMPLED_BELOW: Duration = Duration::from_millis(100);
/// Only a status below this is a success.
pub const FIRST_ERROR_STATUS: u32 = 400;
/// gRPC's statuses for a server's fault. `UNKNOWN` is missing, because Envoy takes any plain 200 for that.
pub const UNSAMPLED_GRPC_STATUSES: [u32; 5] = [4, 12, 13, 14, 15];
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
        let about = "How far back traffic is kept, up to 30 days.";
        let window = table.key("window", about, Risk::Harmless).or(WINDOW, Duration::from_hours(24));
        let about = "Count 1 in N of the requests that succeed within 100 ms. All others always count.";
        let sample = table.key("sample", about, Risk::Harmless).or(Integer(1..=HIGHEST_SAMPLE), 1);
        let about = "The static cluster in Envoy's bootstrap that leads to hourgate.";
        let cluster = table.key("cluster", about, Risk::Harmless).or(CLUSTER_NAME, "hourgate".into());
        let is_written = table.block.span().is_some() || table.block.has_values();
        let enabled = table.key("enabled", "With no [traffic] table, it is off.", Risk::Harmless);
        enabled.or(BOOLEAN, is_written).then_some(Traffic { window, sample, cluster })
    }
}

/// A window needs a unit, since `24` read as seconds would discard a day's history.
const WINDOW: Custom<Duration> = Custom {
    read: |node, report| {
        let expected = "a duration with its unit, from \"1s\" to \"30d\", such as \"24h\"";
        let has_unit = node.name().trim().ends_with(char::is_alphabetic);
        node.parse(expected, report, |text| if has_unit { duration::window(text) } else { None })
    },
    schema: || json!({"type": "string", "pattern": r"^\s*([0-9.]+\s*(ms|s|m|h|d)\s*)+$|\$env\{"}),
    to_json: |window| duration::window_text(*window).into(),
};

/// Envoy refuses a listener whose cluster name is empty.
const CLUSTER_NAME: Custom<Redactable> = Custom { schema: || json!({"type": "string", "pattern": r"\S"}), ..LINE };
