//! An Envoy control plane that turns OpenAPI files into routes with explainable timeouts.
//!
//! The interface is the `hourgate` command. `docs/architecture.md` describes the modules.

mod app;
mod base;
mod catalog;
mod change;
mod envoy;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
mod input;
mod model;
mod report;
mod traffic;
mod xds;

pub use app::cli::run;
