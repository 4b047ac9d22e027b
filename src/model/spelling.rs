//! The other ways in which a backend may read a path, and the guards that keep those from a closed, hidden or better
//! protected route.
//!
//! Envoy matches a path nearly as it was sent. A backend may also decode it, take `\` for `/`, merge slashes, drop
//! `;parameters` and ignore letter case. So a request to an open route with a template or `*` can reach a closed
//! operation. The guards are regular expressions, which Envoy and `explain` both run on the normalised path.

use super::path::{Ending, Template, Token};
use super::{Refusal, Route};
use crate::base::redactable::Redactable;
use crate::base::text::is_unreserved;
use crate::config::hosts;

/// Any character of a segment. A normalised path is ASCII, and this compiles to far less than `[^/]`.
pub const SEGMENT_BYTE: &str = "[!-.0-~]";
const SLASH: &str = "(?:/|%2f|%5c)";
const PARAMETERS: &str = "(?:(?:;|%3b)[!-.0-~]*)?";

/// Every path that [`CLIMBING`] matches has this, which is quicker to look for.
pub const DOTS: &str = "..";
/// A path with a `..` that Envoy has left alone, and a backend may resolve.
pub const CLIMBING: &str = r"(?i)[!-~]*(?:/|%2f|%5c)\.\.(?:(?:/|%2f|%5c|;|%3b)[!-~]*)?";

/// With more closed routes than this in reach of one template, any escaped slash in it is refused.
const MOST_IN_REACH: usize = 64;
/// Keeps an expression well within RE2's limit on memory.
const EXPRESSION_BYTES: usize = 16 << 10;

/// Refuses the requests to an open route that a backend may read as one of some closed routes.
#[derive(PartialEq, Eq, Hash)]
pub struct Guard<'a> {
    pub refusal: Refusal,
    /// Empty for all that the open route answers on.
    pub hosts: &'a [Redactable],
    /// Only a request that matches this is refused.
    condition: Option<String>,
    /// In order. With none, every such request is.
    closed: Vec<&'a Template>,
}

impl Guard<'_> {
    /// A request is refused if its whole path matches all the expressions in any one of these lists. None is empty.
    pub fn expressions(&self) -> Vec<Vec<String>> {
        let condition = || self.condition.iter().cloned();
        if self.closed.is_empty() {
            return vec![condition().collect()];
        }
        any_spelling(&self.closed).into_iter().map(|spellings| condition().chain([spellings]).collect()).collect()
    }

    /// `path` is normalised.
    pub fn refuses(&self, host: &str, path: &str) -> bool {
        hosts::rank(self.hosts, host).is_some()
            && self.expressions().iter().any(|all| all.iter().all(|expression| matches(expression, path)))
    }
}

/// Whether a request to the route could be read as another one's.
pub fn needs_guards(route: &Route) -> bool {
    route.has_backend() && route.id.path.has_wildcard()
}

/// A guard's answer and hosts.
type Kind<'a> = (Refusal, &'a [Redactable]);

/// The guards of a route with a backend. `others` may be any routes. One that is better protected counts as closed.
pub fn guards<'a>(open: &Route, others: impl Iterator<Item = &'a Route>) -> Vec<Guard<'a>> {
    let refusal = |other: &Route| other.refusal().or_else(|| (!open.is_within(other)).then_some(Refusal::Closed));
    let mut kinds: Vec<(Kind<'_>, Vec<&Template>)> = Vec::new();
    for (refusal, other) in
        others.filter_map(|other| Some((refusal(other)?, other))).filter(|(_, other)| is_neighbour(open, other))
    {
        let kind = (refusal, Some(other.own_hosts()).filter(|hosts| *hosts != open.own_hosts()).unwrap_or_default());
        match kinds.iter_mut().find(|(known, _)| *known == kind) {
            Some((_, paths)) => paths.push(&other.id.path),
            None => kinds.push((kind, vec![&other.id.path])),
        }
    }
    kinds.sort_by_key(|((refusal, _), _)| *refusal);
    kinds.into_iter().flat_map(|(kind, closed)| guards_of_one_kind(&open.id.path, kind, closed)).collect()
}

fn guards_of_one_kind<'a>(
    path: &Template,
    (refusal, hosts): Kind<'a>,
    all_closed: Vec<&'a Template>,
) -> impl Iterator<Item = Guard<'a>> + use<'a> {
    let (mut shadowed, mut in_reach) = (Vec::new(), Vec::new());
    for closed in all_closed {
        if closed.has_escaped_slash() || (overlap(path, closed) && closed.precedence(path).is_lt()) {
            shadowed.push(closed);
        } else if may_stretch_to(path, closed) {
            in_reach.push(closed);
        }
    }
    let is_in_reach = !in_reach.is_empty();
    if in_reach.len() > MOST_IN_REACH {
        in_reach.clear();
    }
    for closed in [&mut shadowed, &mut in_reach] {
        closed.sort();
        closed.dedup();
    }
    let always = (!shadowed.is_empty()).then_some(Guard { refusal, hosts, condition: None, closed: shadowed });
    always.into_iter().chain(is_in_reach.then(|| Guard {
        refusal,
        hosts,
        condition: Some(stretched(path)),
        closed: in_reach,
    }))
}

/// As Envoy would say of a normalised path.
pub fn matches(expression: &str, path: &str) -> bool {
    regex_lite::Regex::new(&format!("^(?:{expression})$")).is_ok_and(|regex| regex.is_match(path))
}

/// Whether `other` takes the same kind of request, and has the same base path or backend.
fn is_neighbour(open: &Route, other: &Route) -> bool {
    let share_a_backend = || {
        let [ours, theirs] = [open, other].map(|route| &route.policy.backend.value.targets);
        ours.iter().any(|a| theirs.iter().any(|b| a.port == b.port && a.host.expose() == b.host.expose()))
    };
    let [base_path, other_base_path] = [open, other].map(|route| route.policy.base_path.value.0.expose());
    // Generated files seldom have a base path, so having none says nothing of a hidden route's backend.
    let share_a_base_path = base_path == other_base_path && !(other.is_hidden() && base_path.is_empty());
    open.id.side == other.id.side
        && other.id.takes_method(&open.id.method)
        && open.id.path.fixed_segments().zip(other.id.path.fixed_segments()).all(|(a, b)| a == b)
        && (share_a_base_path || share_a_backend())
        && !(other.is_hidden() && open.id.path.precedence(&other.id.path).is_eq())
        && hosts::overlap(open.own_hosts(), other.own_hosts())
}

/// `None` stands for any text.
fn may_be_equal((a, b): (Option<&str>, Option<&str>)) -> bool {
    a.zip(b).is_none_or(|(a, b)| a.eq_ignore_ascii_case(b))
}

/// Whether one path may match both, segment for segment and in any letter case.
pub fn overlap(a: &Template, b: &Template) -> bool {
    let covers = |short: &Template, long: &Template| {
        short.ending == Ending::Rest || short.literals().count() >= long.literals().count()
    };
    a.literals().zip(b.literals()).all(may_be_equal) && covers(a, b) && covers(b, a)
}

/// Whether the templates of `open` could make it `closed`, by standing for more segments than one, or for none.
fn may_stretch_to(open: &Template, closed: &Template) -> bool {
    let starts_alike = open.literals().take_while(Option::is_some).zip(closed.literals()).all(may_be_equal);
    let ends_alike =
        || open.literals().rev().take_while(Option::is_some).zip(closed.literals().rev()).all(may_be_equal);
    open.has_variable() && starts_alike && ([open.ending, closed.ending].contains(&Ending::Rest) || ends_alike())
}

/// The paths in which a template of `open` is not one whole segment to every backend.
fn stretched(open: &Template) -> String {
    // Parameters may leave nothing of a segment, or hide the literal text after a template.
    let start = if open.has_mixed_segment() { format!("{SEGMENT_BYTE}*") } else { r"\.?".into() };
    let before = format!("(?:/{SEGMENT_BYTE}*)?").repeat(open.depth().saturating_sub(1));
    format!("(?i){before}/(?:{SEGMENT_BYTE}*(?:%2f|%5c)|{start}(?:;|%3b))[!-~]*")
}

/// Expressions that together match every spelling of `closed`.
fn any_spelling(closed: &[&Template]) -> Vec<String> {
    let mut expressions: Vec<String> = Vec::new();
    for spellings in closed.iter().copied().map(spellings) {
        match expressions.last_mut().filter(|last| last.len() < EXPRESSION_BYTES) {
            Some(last) => last.extend(["|", &spellings]),
            None => expressions.push(format!("(?i){spellings}")),
        }
    }
    expressions
}

fn spellings(closed: &Template) -> String {
    // Segments that a backend passes over.
    let nothing = format!(r"(?:{SLASH}\.?{PARAMETERS})*");
    let (mut pattern, mut is_after_slash) = (String::new(), false);
    for token in closed.tokens() {
        let is_slash = matches!(token, Token::Byte(b'/') | Token::Escaped(b'/' | b'\\'));
        match token {
            _ if is_slash && is_after_slash => {}
            _ if is_slash => pattern.extend([PARAMETERS, &nothing, SLASH]),
            Token::Variable => pattern.extend([SEGMENT_BYTE, "+"]),
            // Envoy has decoded these.
            Token::Byte(byte) if is_unreserved(byte) => pattern += &regex_lite::escape(&char::from(byte).to_string()),
            Token::Byte(byte) | Token::Escaped(byte) => pattern += &format!(r"(?:\x{byte:02x}|%{byte:02x})"),
        }
        is_after_slash = is_slash;
    }
    let ending = if closed.ending == Ending::Rest { format!("(?:{SLASH}[!-~]*)?") } else { nothing };
    format!("{}{PARAMETERS}{ending}", pattern.strip_prefix(PARAMETERS).unwrap_or(&pattern))
}
