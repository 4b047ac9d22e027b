//! Observed traffic: how long each route's requests take, and what its timeout should therefore be.
//!
//! `live` takes requests from the proxies and `logs` from files. Both count them in a [`Tally`](tally::Tally) for each
//! route, and all that follows from a tally is pure.

pub mod format;
pub mod live;
pub mod logs;
pub mod outcome;
pub mod route;
pub mod skipped;
pub mod stats;
pub mod summary;
mod timed_out;

pub mod proto {
    include!(concat!(env!("OUT_DIR"), "/hourgate.traffic.v1.rs"));
}

#[cfg(test)]
mod tests;
