//! Runs the features over the drafts, and puts the results together.
//!
//! - An [`EncodedApi`](api::EncodedApi) is one API's [`clusters`] and [`route`]s. It is encoded once for each edit.
//! - The [`layout`] decides which routes share a route [`table`], and rebuilds the tables that an edit touches.
//! - The [`listener`]s depend on config.toml alone.
//! - A [`Snapshot`](snapshot::Snapshot) holds all of these for one environment. Start reading there.

pub mod api;
mod clusters;
mod layout;
mod listener;
mod route;
pub mod snapshot;
mod table;
