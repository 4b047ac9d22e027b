//! Observed traffic: how long each route's requests take, and what its timeout should therefore be.
//!
//! A finished request has an [`outcome`] and a duration, and is counted in its route's [`Tally`](stats::tally::Tally).
//! Requests come from the proxies ([`live`]) or from access logs ([`logs`]). A [`Summary`](summary::Summary) has each
//! route's tally beside its [`settings`], and any [`incident`]. [`stats::verdict`] judges the route from those alone.
//! A running server also knows how each address fares, in [`backends`].
//!
//! Start with `stats/tally.rs`. The wording is in `report::traffic`.

pub mod backends;
pub mod failure;
pub mod format;
pub mod incident;
pub mod live;
pub mod logs;
pub mod outcome;
pub mod route;
pub mod settings;
pub mod skipped;
pub mod stats;
pub mod summary;

pub mod proto {
    include!(concat!(env!("OUT_DIR"), "/hourgate.traffic.v1.rs"));
}

#[cfg(test)]
mod tests;

pub use failure::{Cause, Failure};
pub use incident::Incident;
pub use live::Live;
pub use logs::Router;
pub use logs::fields::Fields;
pub use outcome::{Excluded, Fired, Flag, Outcome};
pub use route::RouteKey;
pub use skipped::Skipped;
pub use stats::backends::{Address, BackendCounts};
pub use stats::blame::Blame;
pub use stats::request::Request;
pub use stats::tally::{Quantile, Tally};
pub use stats::timeline::{Moment, Period};
pub use stats::verdict::{Goal, Judgement, Verdict};
pub use summary::{Judged, Observed, Summary};
