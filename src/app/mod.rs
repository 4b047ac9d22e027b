//! The programs: the running control plane, its admin port, and the commands.

pub mod admin;
pub mod cli;
pub mod serve;
