//! Observed traffic, in words.

pub mod effect;
pub mod reasons;
pub mod text;
pub mod warnings;
pub mod words;
