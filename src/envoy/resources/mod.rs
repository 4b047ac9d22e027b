//! The resources other than route tables.

pub mod cluster;
pub mod gateway_cluster;
pub mod kind;
pub mod listener;
pub mod secret;
pub mod tls;
