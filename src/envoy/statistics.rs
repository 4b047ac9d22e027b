//! The names of the statistics that a proxy sends to hourgate. `xds::vitals` reads them.

use xxhash_rust::xxh3::xxh3_64;

use crate::input::openapi::Side;
use crate::model::{Api, slug};

/// Each of a cluster's host names has a counter, `cluster.API.lookup-ID.total_match_count`, which rises whenever that
/// name resolves. An API's clusters share all their other statistics, so only this one tells them apart.
pub const LOOKUP: &str = "lookup-";
/// The ends of a route's async calls are counted in `cluster.API.async-ID.upstream_rq_STATUS`.
pub const ASYNC: &str = "async-";

/// The statistics that are sent, as the alternatives of a regular expression.
pub const SENT: [&str; 6] = [
    r"cluster\.[^.]+\.(endpoint\..+\.(healthy|cx_connect_fail)|outlier_detection\.ejections_active)",
    r"cluster\.[^.]+\.(lookup-\w+\.total_match_count|async-\w+\.upstream_rq_\d+)",
    r"(listener|cluster\.hourgate)\..*\.expiration_unix_time_seconds",
    r"listener\..*\.downstream_global_cx_overflow|listener_manager\.listener_stopped",
    r"overload\..*\.stop_accepting_requests\.active",
    r"server\.(state|uptime)",
];

pub(super) fn short_hash(file: &str) -> String {
    format!("{:08x}", xxh3_64(file.as_bytes()) as u32)
}

/// What one side of an API is called in Envoy's statistics and in the access log.
pub fn api_name(api: &Api, side: Side) -> String {
    let file = &api.inputs.file;
    let distinction = if api.has_namesake { format!("-{}", short_hash(file)) } else { String::new() };
    format!("{}{distinction}_{}", slug(file), side.name())
}

/// The id in the statistics of the async route that Envoy knows by `name`.
pub fn async_id(name: &str) -> u64 {
    xxh3_64(name.as_bytes())
}
