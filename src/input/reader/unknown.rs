//! Keys that no reader declared. They are errors in hourgate's own tables, and mostly warnings in Choreo Connect's.

use crate::base::{Misplaced, Node, Report, Severity, Span, unknown_key};

/// hourgate's keys that keep callers out. In the wrong table such a key protects nothing, so it is always an error.
const RESTRICTIONS: [&str; 4] = ["access", "expose", "security", "mode"];

/// How a block treats a key that was not declared.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Strictness {
    /// It is documentation, as on a level of an API file. The caller reports any that looks like a mistake.
    Open,
    /// A warning, as in Choreo Connect's tables, which may have keys that hourgate does not know.
    Lenient,
    /// A warning, but an error for a near miss. This is for Choreo Connect's tables that say who may call.
    NoNearMiss,
    /// An error.
    Strict,
}

pub struct UnknownKey {
    name: String,
    span: Span,
    /// The keys of its table.
    known: Vec<&'static str>,
    strictness: Strictness,
}

impl UnknownKey {
    pub fn new(key: Node<'_>, value: Node<'_>, known: Vec<&'static str>, strictness: Strictness) -> UnknownKey {
        let strictness = if holds_restriction(key, value) { Strictness::Strict } else { strictness };
        UnknownKey { name: key.name().into(), span: key.span(), known, strictness }
    }

    /// `elsewhere` has the keys of other tables, with where each belongs.
    pub fn report(&self, elsewhere: &[Misplaced<'_>], report: &Report) {
        let describe = |severity| unknown_key(severity, &self.name, &self.span, &self.known, elsewhere);
        let warning = describe(Severity::Warning);
        let is_near_miss = warning.suspicion.is_some();
        if self.strictness == Strictness::Strict || (self.strictness == Strictness::NoNearMiss && is_near_miss) {
            report.add_recoverable(describe(Severity::Error).help("correct or remove it"));
        } else {
            report.add(warning);
        }
    }
}

/// Whether the key, or one below it, is one of the [`RESTRICTIONS`].
fn holds_restriction(key: Node<'_>, value: Node<'_>) -> bool {
    RESTRICTIONS.iter().any(|name| key.name().trim().eq_ignore_ascii_case(name))
        || value.one_or_many().flat_map(Node::entries).any(|(key, value)| holds_restriction(key, value))
}
