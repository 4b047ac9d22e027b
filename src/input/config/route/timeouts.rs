//! The timeouts of a route as they are written: `x-timeouts`, or `timeouts` under `[apis."file"]`.

use enum_map::{Enum, EnumMap, enum_len};

use crate::base::{Code, Diagnostic, Misplaced};
use crate::input::config::{Duration, Zero};
use crate::input::reader::Block;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum)]
pub enum Timer {
    Route,
    PerTry,
    Hedge,
    Total,
    Idle,
    Connect,
    PoolIdle,
}

pub type PerTimer<T> = EnumMap<Timer, T>;

impl Timer {
    pub fn all() -> impl Iterator<Item = Timer> {
        (0..enum_len::<Timer>()).map(Timer::from_usize)
    }

    pub fn key(self) -> &'static str {
        match self {
            Timer::Route => "route",
            Timer::PerTry => "perTry",
            Timer::Hedge => "hedge",
            Timer::Total => "total",
            Timer::Idle => "idle",
            Timer::Connect => "connect",
            Timer::PoolIdle => "poolIdle",
        }
    }

    pub fn about(self) -> &'static str {
        match self {
            Timer::Route => "From the end of the request to the end of the response, retries included.",
            Timer::PerTry => "One attempt, from its open connection until the response begins.",
            Timer::Hedge => "When a GET, HEAD or OPTIONS with no response yet is also sent to another address.",
            Timer::Total => "The whole exchange, slow uploads and slow readers included.",
            Timer::Idle => "Silence in both directions during the request.",
            Timer::Connect => "Opening a connection to the backend.",
            Timer::PoolIdle => "How long an unused backend connection stays open. 0 closes it at once.",
        }
    }

    pub fn value_type(self) -> Duration {
        match self {
            Timer::Route | Timer::PerTry | Timer::Total | Timer::Idle => Duration::seconds(Zero::Off),
            Timer::Hedge => Duration::seconds(Zero::Off).unlikely_from(10),
            Timer::Connect => Duration::seconds(Zero::Invalid),
            Timer::PoolIdle => Duration::seconds(Zero::AtOnce),
        }
    }
}

const BESIDE: &str = "beside `timeouts`, in config.toml or under `x-hourgate`";
pub(super) const HINTS: [Misplaced<'static>; 8] = [
    ("expose", BESIDE),
    ("retries", BESIDE),
    ("health", BESIDE),
    ("status", "under `response`"),
    ("body", "under `response`"),
    ("contentType", "under `response`"),
    ("close", "under `response`"),
    ("timeoutInMillis", "under an endpoint's `advanceEndpointConfig`; here, write `route`"),
];

/// Timers that start before a route is known, as users may spell them, and the key in config.toml for each.
const GATEWAY_ONLY: [(&[&str], &str); 3] = [
    (&["read", "request"], "requestTimeoutInSeconds"),
    (
        &["header", "headers", "readheader", "readheaders", "requestheader", "requestheaders"],
        "requestHeadersTimeoutInSeconds",
    ),
    (&["clientidle", "connectionidle", "serveridle", "idletimeoutinseconds"], "idleTimeoutInSeconds"),
];

fn gateway_key(key: &str) -> Option<&'static str> {
    let key = key.to_ascii_lowercase().replace(['_', '-'], "");
    let stem = key.trim_end_matches("inseconds").trim_end_matches("timeout");
    let mut rows = GATEWAY_ONLY.iter();
    rows.find(|(names, _)| names.contains(&stem) || names.contains(&key.as_str())).map(|(_, gateway_key)| *gateway_key)
}

/// Reports each key that names a timer which only the whole gateway has.
pub(super) fn report_gateway_timers(block: &Block<'_>) {
    for (key, _) in block.fields.take_where(|key| gateway_key(key).is_some()) {
        let message = format!(
            "this timer starts before a route is known; set `{}` under [router.connectionTimeout] in config.toml, \
             or `total` here",
            gateway_key(key.name()).unwrap_or_default()
        );
        block.report().add(Diagnostic::error(Code::GatewayOnlyTimeout, &key.span(), message));
    }
}
