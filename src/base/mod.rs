//! What every stage shares: text with positions, the document tree, durations and diagnostics.

pub mod diagnostic;
pub mod dialects;
pub mod duration;
pub mod endpoint_certificates;
pub mod fields;
pub mod limits;
pub mod near_miss;
pub mod path_text;
pub mod redactable;
pub mod secrets;
pub mod snippet;
pub mod text;
pub mod tree;
