//! An Envoy control plane that turns OpenAPI files into routes with explainable timeouts.
//!
//! The interface is the `hourgate` command. `docs/architecture.md` describes the modules.

mod admin;
mod base;
mod catalog;
mod cli;
mod config;
mod envoy;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
mod model;
mod openapi;
mod reader;
mod serve;
mod show;
mod source;
mod traffic;
mod xds;

pub use cli::run;
