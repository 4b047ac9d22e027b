//! Why a fact has its value, in words.

use super::facts::Fact;
use crate::base::text::Origin;
use crate::input::config::route::timeouts::Timer;
use crate::input::reader::Position;
use crate::model::policy::precedence::{Provenance, Source};

/// "route on the path, at conf/apis/orders.yaml:9".
pub fn origin(from: &Provenance) -> String {
    let Some(Position { key, at, variable }) = from.position.as_deref() else { return "the default".into() };
    let level = match from.source {
        Source::Operation => " on the operation",
        Source::Path => " on the path",
        Source::Api => " on the API",
        _ => "",
    };
    let table = from.table.as_ref().map(|table| format!(" under {table}")).unwrap_or_default();
    let variable = variable.as_ref().map(|variable| format!(", through ${{{}}} at {}", variable.value, variable.span));
    match at {
        // config.toml has no key for it.
        None if [Timer::PerTry.key(), Timer::Hedge.key()].contains(key) => "the default".into(),
        None => format!("the default of {key}"),
        Some(at) if at.text.origin == Origin::Variable => format!("the environment variable {at}"),
        Some(at) => format!("{key}{table}{level}, at {at}{}", variable.unwrap_or_default()),
    }
}

/// Where the value came from, what changed it, and what it overrode: one line for each.
pub fn of(Fact { name, resolved, .. }: &Fact<'_>) -> Vec<String> {
    let (by, (asked, from)) = (origin(&resolved.from), resolved.asked());
    let asked = |verb: &str| format!("{verb} {}: {}", asked.brief(), origin(from));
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
    lines.extend(lost.map(|(value, from)| format!("overrides {}: {}", value.brief(), origin(from))));
    lines
}
