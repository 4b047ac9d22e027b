//! How Envoy connects to backends and clients. A [`cluster`] gets its endpoints and its [`tls`] settings from a backend,
//! and TLS refers to certificates as [`secret`]s. A [`gateway_cluster`] is a cluster that belongs to no API.

pub mod cluster;
pub mod gateway_cluster;
pub mod secret;
pub mod tls;
