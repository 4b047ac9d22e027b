//! Why a fact has its value, in words.

use super::facts::Fact;
use crate::model::Source;

const RAISED: &str = "raised to just above the route timeout, which it would otherwise cut short";
const NOT_IDEMPOTENT: &str = "limited, as this method is not idempotent; to repeat it, set `retries` on this operation";

/// Where the value came from, what changed it, and what it overrode: one line for each.
pub fn lines(Fact { name, resolved, .. }: &Fact<'_>) -> Vec<String> {
    let (by, (asked, from)) = (&resolved.from, resolved.asked());
    let (cause, verb) = match by.source {
        Source::Selector | Source::Operation | Source::Path | Source::Api | Source::Gateway | Source::Default => {
            (format!("from {by}"), None)
        }
        Source::Cap => (format!("clamped to the cap, {by}"), Some("asked for")),
        Source::Route => (RAISED.into(), Some("instead of")),
        Source::Mode => (format!("switched off by {by}"), Some("asked for")),
        Source::Method if *name == "retries" => (NOT_IDEMPOTENT.into(), Some("inherits")),
        Source::Method => ("switched off, as only GET, HEAD and OPTIONS are hedged".into(), Some("asked for")),
        Source::Placeholder => (format!("because its URL is a placeholder: {by}"), None),
        Source::Urls => (format!("because the backend has several URLs: {by}"), None),
    };
    let mut lines = vec![cause];
    lines.extend(verb.map(|verb| format!("{verb} {}: {from}", asked.brief())));
    // A default that no key gives is not worth a line.
    let lost = resolved.lost().iter().filter(|(_, from)| from.position.is_some());
    lines.extend(lost.map(|(value, from)| format!("overrides {}: {from}", value.brief())));
    lines
}
