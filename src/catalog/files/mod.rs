//! The files as they are on disk.

pub mod ahead;
pub mod fragments;
pub mod parsed;
