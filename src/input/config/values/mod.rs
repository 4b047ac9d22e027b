//! The kinds of value that many keys share.

pub mod backend;
pub mod durations;
pub mod hosts;
pub mod shown_url;
pub mod variables;
