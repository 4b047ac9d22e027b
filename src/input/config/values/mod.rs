//! The kinds of value that many keys share, and that the general types of `reader::types` do not cover.
//!
//! A [`backend`] is the URLs of one endpoint, and [`hosts`] are the names that an API answers on. [`durations`] and
//! [`variables`] read values that may hold `${variables}`.

pub mod backend;
pub mod durations;
pub mod hosts;
pub mod shown_url;
pub mod variables;
