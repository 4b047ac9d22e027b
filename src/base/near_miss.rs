//! Guesses what a misspelt or misplaced name was meant to be.

use super::{Code, Diagnostic, Severity, Span, Suspicion, quoted};

/// A key that belongs somewhere else, and where: ("timeoutInMillis", "under `advanceEndpointConfig`").
pub type Misplaced<'a> = (&'a str, &'a str);

/// A name this long is seldom the same as another by chance, so a near miss of it may have two typos.
const DISTINCTIVE_BYTES: usize = 10;
/// Another table's key of this length, written in full, is more likely misplaced than misspelt.
const WHOLE_BYTES: usize = 8;

/// Whether `typed` is `known`, but for letter case and a typo.
pub fn is_near_miss(typed: &str, known: &str) -> bool {
    let most = if known.len() >= DISTINCTIVE_BYTES { 2 } else { 1 };
    typed.len().abs_diff(known.len()) <= most
        && strsim::osa_distance(&typed.to_ascii_lowercase(), &known.to_ascii_lowercase()) <= most
}

/// As [`is_near_miss`], or the same words for an extension: `x_wso2_base_path` and `x-basePath` for `x-wso2-basePath`.
pub fn is_near_extension(typed: &str, known: &str) -> bool {
    let words = |name: &str| {
        let letters = name.to_ascii_lowercase().replace(['-', '_'], "");
        Some(letters.strip_prefix('x')?.trim_start_matches("wso2").to_owned())
    };
    // One short word, such as `cors`, is likely another tool's own extension.
    let has_same_words =
        || words(known).is_some_and(|ours| ours.len() >= "basepath".len() && Some(ours) == words(typed));
    is_near_miss(typed, known) || (typed.starts_with(['x', 'X']) && known.starts_with("x-") && has_same_words())
}

/// The candidate that `typed` most likely stands for. It may be further off than a near miss.
pub fn nearest<'c>(typed: &str, candidates: impl IntoIterator<Item = &'c str>) -> Option<&'c str> {
    let typed = typed[..typed.floor_char_boundary(80)].to_lowercase();
    let scored = candidates.into_iter().filter_map(|candidate| {
        let known = candidate[..candidate.floor_char_boundary(80)].to_lowercase();
        let distance = strsim::osa_distance(&typed, &known);
        let abbreviates = typed.len().min(known.len()) >= 4 && (known.contains(&typed) || typed.starts_with(&known));
        (distance <= known.len().div_ceil(3) || abbreviates).then_some((distance, candidate))
    });
    scored.min_by_key(|(distance, _)| *distance).map(|(_, candidate)| candidate)
}

/// Gives the end of a message, which is empty if no candidate is near.
pub fn did_you_mean<'c>(typed: &str, candidates: impl IntoIterator<Item = &'c str>) -> String {
    nearest(typed, candidates).map(suggestion).unwrap_or_default()
}

pub fn suggestion(near: &str) -> String {
    format!("; did you mean {}?", quoted(near))
}

/// The key that `name` stands for: one of `known`, which are those of its own table, or else one of `misplaced`.
fn guess<'k>(name: &str, known: &[&'k str], misplaced: &[Misplaced<'k>]) -> Option<&'k str> {
    let (here, elsewhere) = (known.iter().copied(), misplaced.iter().map(|(key, _)| *key));
    let is_close = |key: &&str| is_near_extension(name, key);
    let is_start = |key: &&str| key.get(..name.len()).is_some_and(|start| start.eq_ignore_ascii_case(name));
    let distinctive = elsewhere.clone().filter(|key| key.len() >= DISTINCTIVE_BYTES);
    let mut close = here.clone().chain(distinctive).filter(is_close);
    nearest(name, close.clone())
        .or(close.next())
        .or_else(|| elsewhere.clone().find(|key| key.len() >= WHOLE_BYTES && key.eq_ignore_ascii_case(name)))
        .or_else(|| nearest(name, here))
        .or_else(|| nearest(name, elsewhere.filter(|key| is_close(key) || is_start(key))))
}

/// Reports a key that is not among its table's `known` keys, as a suspicion if some key was likely meant.
pub fn unknown_key(
    severity: Severity,
    name: &str,
    span: &Span,
    known: &[&str],
    misplaced: &[Misplaced<'_>],
) -> Diagnostic {
    let guess = guess(name, known, misplaced);
    let advice = match guess {
        Some(near) if known.contains(&near) => format!("did you mean `{near}`?"),
        Some(near) if let Some((_, place)) = misplaced.iter().find(|(key, _)| *key == near) => {
            format!("`{near}` belongs {place}")
        }
        _ => {
            let once_each = known.iter().enumerate().filter(|(at, key)| !known[..*at].contains(key));
            format!("the keys here are {}", once_each.map(|(_, key)| *key).collect::<Vec<_>>().join(", "))
        }
    };
    let outcome = if severity == Severity::Error { "" } else { " is ignored" };
    let message = format!("unknown key {}{outcome}; {advice}", quoted(name));
    let suspicion = guess.map(|_| Suspicion::NearMiss(name.into()));
    Diagnostic { suspicion, ..Diagnostic::new(severity, Code::UnknownKey, span, message) }
}
