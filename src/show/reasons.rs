//! Why a timeout has its value, in words.

use crate::base::text::Origin;
use crate::config::gateway_timeouts::Setting;
use crate::config::route_timeouts::Timer;
use crate::model::timeouts::{Candidate, Choice, Source};

/// "`route` on the path, conf/apis/orders.yaml:9".
pub fn origin(candidate: &Candidate) -> String {
    let key = candidate.key;
    let level = match candidate.source {
        Source::Operation => " on the operation",
        Source::Path => " on the path",
        Source::Api => " on the API",
        _ => "",
    };
    let variable = candidate.variable.as_ref().map(|(name, at)| format!(", through ${{{name}}} at {at}"));
    match &candidate.at {
        None if key == Timer::PerTry.key() => "the default".into(),
        None => format!("the default of {key}"),
        Some(at) if at.text.origin == Origin::Variable => format!("the environment variable {at}"),
        Some(at) => format!("{key}{level}, at {at}{}", variable.unwrap_or_default()),
    }
}

/// Where the value came from, what changed it, and what it overrode: one line for each.
pub fn of(choice: &Choice, cap: &Setting) -> Vec<String> {
    let (winner, from) = (&choice.winner, origin(&choice.winner));
    let mut lines = match choice.source {
        Source::Cap => {
            vec![format!("clamped to the cap, {}", origin(&cap.into())), format!("asked for {}: {from}", winner.limit)]
        }
        Source::Route => vec![
            "raised to just above the route timeout, which it would otherwise cut short".to_owned(),
            format!("instead of {}: {from}", winner.limit),
        ],
        _ => vec![format!("from {from}")],
    };
    lines.extend(choice.lost.iter().map(|lost| format!("overrides {}: {}", lost.limit, origin(lost))));
    lines
}
