//! The tables under `[apis]`.

pub mod keys;
pub mod selector;
pub mod table;
