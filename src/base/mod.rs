//! What every stage shares.
//!
//! A file's bytes become a [`text::Text`], and a [`text::Span`] is a position in one. A parser turns the text into a
//! [`tree::Document`], whose nodes give typed values. Whatever is wrong becomes a [`diagnostic::Diagnostic`] at a span,
//! which [`snippet`] prints with the part of its line that [`secrets`] allows. Start reading at [`text`].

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

pub use diagnostic::{Code, Diagnostic, Report, Severity, Suspicion};
pub use duration::{Timeout, Unit};
pub use fields::Fields;
pub use near_miss::{Misplaced, did_you_mean, is_near_miss, suggestion, unknown_key};
pub use path_text::Piece;
pub use redactable::Redactable;
pub use text::{FileKey, Origin, Span, Spanned, Text, counted, joined, printable, quoted};
pub use tree::{Document, Node, NodeId};
