//! Observed traffic: how long each route's requests take, and what its timeout should therefore be.
//!
//! A finished request has an [`outcome`] and a duration, and is counted in its route's [`Tally`](stats::tally::Tally).
//! Requests come from the proxies ([`live`]) or from access logs ([`logs`]). A [`Summary`](summary::Summary) has each
//! route's tally beside its [`settings`], and [`stats::verdict`] judges the timeout from those two alone.
//!
//! Start with `stats/tally.rs`. The wording is in `report::traffic`.

pub mod format;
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
