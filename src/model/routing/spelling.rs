//! The other ways in which a backend may read a path, and the guards that keep those from a restricted route: one
//! that is closed, hidden, better protected or under a limit of its own.
//!
//! Envoy matches a path nearly as it was sent. A backend may also decode it, take `\` for `/`, merge slashes, drop
//! `;parameters` or a format's suffix, ignore letter case, and answer HEAD as GET. So a request to an open route with a
//! template or `*` can reach a restricted operation, which this module calls *closed*.
//! The guards are regular expressions, which Envoy and `explain` both run on the normalised path.

use super::path::{Ending, Template, Token};
use super::route_id::{GET, HEAD};
use crate::base::{Redactable, text::is_unreserved};
use crate::input::config::values::hosts;
use crate::model::{Refusal, Route};

/// Any character of a segment. A normalised path is ASCII, and this compiles to far less than `[^/]`.
pub const SEGMENT_BYTE: &str = "[!-.0-~]";
const SLASH: &str = "(?:/|%2f|%5c)";
const PARAMETERS: &str = "(?:(?:;|%3b)[!-.0-~]*)?";
/// Rails and older Spring take `/orders.json` for `/orders`.
const FORMAT: &str = r"(?:\.json|\.xml)?";

/// Every path that [`TRAVERSAL`] matches has this, which is quicker to look for.
pub const DOTS: &str = "..";
/// A path with a `..` that Envoy has left alone, and a backend may resolve.
pub const TRAVERSAL: &str = r"(?i)[!-~]*(?:/|%2f|%5c)\.\.(?:(?:/|%2f|%5c|;|%3b)[!-~]*)?";

/// With more closed routes than this in reach of one template, any escaped slash in it is refused.
const MOST_IN_REACH: usize = 64;
/// Keeps an expression well within RE2's limit on memory.
const EXPRESSION_BYTES: usize = 16 << 10;

/// What a route has that a request must not get around.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Restriction {
    /// The gateway answers, at least to some callers.
    Refusal(Refusal),
    /// A rate limit, a circuit breaker or a header rule.
    Limit,
}

/// What a request to `open` would get around, if a backend read it as one to `other`.
pub fn restriction(open: &Route, other: &Route) -> Option<Restriction> {
    match other.refusal() {
        Some(refusal) => Some(Restriction::Refusal(refusal)),
        None if !open.is_within(other) => Some(Restriction::Refusal(Refusal::Closed)),
        None => other.policy.has_limit_beyond(&open.policy).then_some(Restriction::Limit),
    }
}

/// Refuses the requests to an open route that a backend may read as one of some closed routes.
#[derive(PartialEq, Eq, Hash)]
pub struct Guard<'a> {
    pub restriction: Restriction,
    /// The hosts that the guard applies to, or empty for all of the open route's hosts.
    pub hosts: &'a [Redactable],
    /// Only a request that matches this is refused.
    condition: Option<String>,
    /// The closed paths, sorted. If there are none, every request that meets `condition` is refused.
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

    /// The closed path that `path` is a spelling of, if the guard lists them.
    pub fn spelled_by(&self, path: &str) -> Option<&Template> {
        self.closed.iter().copied().find(|closed| any_spelling(&[closed]).iter().any(|each| matches(each, path)))
    }

    pub fn has_secret_path(&self) -> bool {
        self.closed.iter().any(|path| path.is_secret())
    }

    /// Whether the guard refuses a request to this host and normalised path.
    pub fn refuses(&self, host: &str, path: &str) -> bool {
        hosts::rank(self.hosts, host).is_some()
            && self.expressions().iter().any(|all| all.iter().all(|expression| matches(expression, path)))
    }
}

/// Whether a request to the route could be read as another one's.
pub fn needs_guards(route: &Route) -> bool {
    route.has_backend() && route.id.path.has_wildcard()
}

/// What the routes of one guard have in common: their restriction and their hosts.
type Kind<'a> = (Restriction, &'a [Redactable]);

/// The guards of a route with a backend. `others` may be any routes.
pub fn guards<'a>(open: &Route, others: impl Iterator<Item = &'a Route>) -> Vec<Guard<'a>> {
    let mut kinds: Vec<(Kind<'_>, Vec<&Template>)> = Vec::new();
    for other in others {
        let Some(restriction) = restriction(open, other).filter(|&its| is_neighbour(open, other, its)) else {
            continue;
        };
        let kind = (restriction, if other.own_hosts() == open.own_hosts() { &[] } else { other.own_hosts() });
        match kinds.iter_mut().find(|(known, _)| *known == kind) {
            Some((_, paths)) => paths.push(&other.id.path),
            None => kinds.push((kind, vec![&other.id.path])),
        }
    }
    kinds.sort_by_key(|((restriction, _), _)| *restriction);
    kinds.into_iter().flat_map(|(kind, closed)| guards_of_one_kind(&open.id.path, kind, closed)).collect()
}

fn guards_of_one_kind<'a>(path: &Template, (restriction, hosts): Kind<'a>, all: Vec<&'a Template>) -> Vec<Guard<'a>> {
    let (mut shadowed, mut in_reach) = (Vec::new(), Vec::new());
    for closed in all {
        let is_shadowed = match &closed.meant {
            Some(meant) => start_alike(path, meant) && meant.precedence(path).is_le(),
            None => closed.has_escaped_slash() || (overlap(path, closed) && closed.precedence(path).is_lt()),
        };
        if is_shadowed {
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
    let mut guards = Vec::new();
    if !shadowed.is_empty() {
        guards.push(Guard { restriction, hosts, condition: None, closed: shadowed });
    }
    if is_in_reach {
        guards.push(Guard { restriction, hosts, condition: Some(stretched(path)), closed: in_reach });
    }
    guards
}

/// Whether `expression` matches the whole of a normalised path, as it would in Envoy.
pub fn matches(expression: &str, path: &str) -> bool {
    regex_lite::Regex::new(&format!("^(?:{expression})$")).is_ok_and(|regex| regex.is_match(path))
}

/// Whether `other` takes the same kind of request, and has the same base path or backend.
fn is_neighbour(open: &Route, other: &Route, restriction: Restriction) -> bool {
    let share_a_backend = || {
        let [ours, theirs] = [open, other].map(|route| &route.policy.backend.value.targets);
        ours.iter().any(|a| theirs.iter().any(|b| a.is_at(b)))
    };
    let [base_path, other_base_path] = [open, other].map(|route| route.policy.base_path.value.0.expose());
    // Generated files seldom have a base path, so having none says little, and counts only to keep callers out.
    let keeps_callers_out = restriction == Restriction::Refusal(Refusal::Closed);
    let share_a_base_path = base_path == other_base_path && (keeps_callers_out || !base_path.is_empty());
    open.id.side == other.id.side
        && (other.id.takes_method(&open.id.method) || (*open.id.method == *HEAD && *other.id.method == *GET))
        && open.id.path.fixed_segments().zip(other.id.path.fixed_segments()).all(|(a, b)| a == b)
        && (share_a_base_path || share_a_backend())
        && !(other.is_hidden() && open.id.path.precedence(&other.id.path).is_eq())
        && hosts::overlap(open.own_hosts(), other.own_hosts())
}

/// Whether two segments may be equal. `None` stands for any text.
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

/// Whether they agree up to the first template of `a`.
fn start_alike(a: &Template, b: &Template) -> bool {
    a.literals().take_while(Option::is_some).zip(b.literals()).all(may_be_equal)
}

/// Whether the templates of `open` could make it `closed`, by standing for more segments than one, or for none.
fn may_stretch_to(open: &Template, closed: &Template) -> bool {
    let ends_alike =
        || open.literals().rev().take_while(Option::is_some).zip(closed.literals().rev()).all(may_be_equal);
    open.has_variable()
        && start_alike(open, closed)
        && ([open.ending, closed.ending].contains(&Ending::Rest) || ends_alike())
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
    let (is_as_meant, closed) = (closed.meant.is_some(), closed.meant.as_deref().unwrap_or(closed));
    // Segments that a backend passes over.
    let nothing = format!(r"(?:{SLASH}\.?{PARAMETERS})*");
    let (mut pattern, mut is_after_slash) = (String::new(), false);
    let mut slashes = 0;
    for token in closed.tokens() {
        slashes += usize::from(token == Token::Byte(b'/'));
        let is_slash = matches!(token, Token::Byte(b'/') | Token::Escaped(b'/' | b'\\'));
        match token {
            _ if is_slash && is_after_slash => {}
            _ if is_slash => pattern.extend([PARAMETERS, &nothing, SLASH]),
            Token::Variable if is_as_meant && closed.spans(slashes - 1) => pattern += "[!-~]*",
            Token::Variable => pattern.extend([SEGMENT_BYTE, "+"]),
            // Envoy has decoded these.
            Token::Byte(byte) if is_unreserved(byte) => pattern += &regex_lite::escape(&char::from(byte).to_string()),
            Token::Byte(byte) | Token::Escaped(byte) => pattern += &format!(r"(?:\x{byte:02x}|%{byte:02x})"),
        }
        is_after_slash = is_slash;
    }
    let ending = match closed.ending {
        Ending::Rest => format!("(?:{FORMAT}{PARAMETERS}|{PARAMETERS}{SLASH}[!-~]*)"),
        _ => format!("{FORMAT}{PARAMETERS}{nothing}"),
    };
    format!("{}{ending}", pattern.strip_prefix(PARAMETERS).unwrap_or(&pattern))
}
