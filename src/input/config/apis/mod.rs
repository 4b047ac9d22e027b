//! The tables under `[apis]`.
//!
//! A [`table`] has the settings for one API file: those that every level has, the [`keys`] that only a whole API has,
//! and a table for each [`selector`], which names some of the file's operations. Start reading at [`table::read`].

pub mod keys;
pub mod schemes;
pub mod selector;
pub mod table;
