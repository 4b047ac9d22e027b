//! What an edit changes.

pub mod openings;
