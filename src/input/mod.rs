//! From files on disk to typed values with their positions.

pub mod config;
pub mod openapi;
pub mod reader;
pub mod source;
