//! Why a fact has its value, in words.

use super::facts::Fact;
use crate::model::policy::precedence::Source;

/// Where the value came from, what changed it, and what it overrode: one line for each.
pub fn lines(Fact { name, resolved, .. }: &Fact<'_>) -> Vec<String> {
    let (by, (asked, from)) = (&resolved.from, resolved.asked());
    let asked = |verb: &str| format!("{verb} {}: {from}", asked.brief());
    let mut lines = match resolved.from.source {
        Source::Selector | Source::Operation | Source::Path | Source::Api | Source::Gateway | Source::Default => {
            vec![format!("from {by}")]
        }
        Source::Cap => vec![format!("clamped to the cap, {by}"), asked("asked for")],
        Source::Route => vec![
            "raised to just above the route timeout, which it would otherwise cut short".to_owned(),
            asked("instead of"),
        ],
        Source::Mode => vec![format!("switched off by {by}"), asked("asked for")],
        Source::Method if *name == "retries" => vec![
            "limited, as this method is not idempotent; to repeat it, set `retries` on this operation".to_owned(),
            asked("inherits"),
        ],
        Source::Method => vec!["switched off, as only GET, HEAD and OPTIONS are hedged".to_owned(), asked("asked for")],
        Source::Placeholder => vec![format!("because its URL is a placeholder: {by}")],
        Source::Urls => vec![format!("because the backend has several URLs: {by}")],
    };
    // A default that no key gives is not worth a line.
    let lost = resolved.lost().iter().filter(|(_, from)| from.position.is_some());
    lines.extend(lost.map(|(value, from)| format!("overrides {}: {from}", value.brief())));
    lines
}
