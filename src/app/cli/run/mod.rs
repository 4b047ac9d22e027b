//! The commands that keep running.

pub mod demo_backend;
pub mod logging;
pub mod serve;
pub mod signals;
pub mod up;
