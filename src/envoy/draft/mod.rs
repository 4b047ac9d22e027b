//! TODO

pub mod filter;
pub mod header_names;
pub mod replies;
