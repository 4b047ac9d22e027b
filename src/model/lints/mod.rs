//! Warnings about settings that are legal, but do not do what they seem to.

pub mod edge;
pub mod environments;
pub mod file;
pub mod prefixes;
pub mod resilience;
pub mod timeouts;
