//! Route matches, and path templates as RE2 expressions in which a user's text is always literal.

use super::scope;
use crate::envoy::pb::matchers::{RegexMatchAndSubstitute, RegexMatcher, StringMatcher, regex_matcher};
use crate::envoy::pb::route::{HeaderMatcher, RouteMatch, header_matcher, route_match::PathSpecifier};
use crate::envoy::proto::{contains, exactly, matches_regex, number, starts_with};
use crate::envoy::redactor::Redactor;
use crate::input::config::SharedPrefixes;
use crate::input::config::values::hosts::SANDBOX;
use crate::input::openapi::Side;
use crate::model::routing::spelling::{self, SEGMENT_BYTE};
use crate::model::{ANY_METHOD, Ending, Template, Token};

/// One expression above this program size makes Envoy refuse the whole table.
pub const DEFAULT_PROGRAM_SIZE: usize = 100;

/// As [`SEGMENT_BYTE`], for `:path`, where a query may follow.
pub const PATH_SEGMENT_BYTE: &str = "[!-.0->@-~]";

/// How an Envoy route treats a trailing slash. Routes with the same path are tried in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Form {
    /// `/a/`, asked for as written.
    WithSlash,
    /// `/a`, with or without a slash.
    Either,
    /// `/a/`, asked for as `/a`. A declared `/a` comes first.
    WithoutSlash,
}

impl Form {
    pub fn all_for(path: &Template) -> &'static [Form] {
        if path.ending == Ending::Slash { &[Form::WithSlash, Form::WithoutSlash] } else { &[Form::Either] }
    }
}

/// `size` is an upper bound of the expression's program size.
pub fn regex(regex: String, size: usize) -> RegexMatcher {
    // Envoy warns of this field each time, so only the expressions that need it carry it. The runtime key
    // that would replace it is in the bootstrap, which belongs to the user.
    #[expect(deprecated)]
    let lifted = regex_matcher::EngineType::GoogleRe2(regex_matcher::GoogleRe2 { max_program_size: number(u32::MAX) });
    RegexMatcher { regex, engine_type: (size > DEFAULT_PROGRAM_SIZE).then_some(lifted) }
}

fn push_literal(pattern: &mut String, c: char) {
    if c.is_ascii_punctuation() && !matches!(c, '/' | '-' | '_') {
        pattern.push('\\');
    }
    pattern.push(c);
}

pub fn escaped(text: &str) -> String {
    let mut pattern = String::with_capacity(text.len());
    text.chars().for_each(|c| push_literal(&mut pattern, c));
    pattern
}

pub fn push_tokens(pattern: &mut String, tokens: impl Iterator<Item = Token>, segment_byte: &str) {
    for token in tokens {
        match token {
            Token::Byte(byte) => push_literal(pattern, byte.into()),
            Token::Escaped(byte) => *pattern += &format!("%(?i:{byte:02X})"),
            Token::Variable => pattern.extend([segment_byte, "+"]),
        }
    }
}

/// An upper bound of what the start and the end of a path's expression add to its program size.
pub const ENDS_SIZE: usize = 16;

/// An upper bound of what these tokens add to the program size.
pub fn size(tokens: impl Iterator<Item = Token>) -> usize {
    tokens.map(|token| if matches!(token, Token::Byte(_)) { 1 } else { 6 }).sum()
}

/// An upper bound for one path's expression. RE2 compares the literal text after `^` directly, and does not count it.
fn program_size(path: &Template) -> usize {
    ENDS_SIZE + size(path.tokens().skip(path.fixed_prefix().len()))
}

pub fn ending(path: &Template, form: Form) -> &'static str {
    match (path.ending, form) {
        (Ending::Rest, _) => "(?:/[!-~]*)?",
        (_, Form::WithSlash) => "/",
        (_, Form::Either) => "/?",
        (_, Form::WithoutSlash) => "",
    }
}

fn path_regex(path: &Template, form: Form) -> RegexMatcher {
    let mut pattern = String::with_capacity(2 * path.text.len() + 16) + "^";
    push_tokens(&mut pattern, path.tokens(), SEGMENT_BYTE);
    regex(pattern + ending(path, form), program_size(path))
}

fn header(name: &str, value: StringMatcher) -> HeaderMatcher {
    let header_match_specifier = Some(header_matcher::HeaderMatchSpecifier::StringMatch(value));
    HeaderMatcher { name: name.into(), header_match_specifier, ..Default::default() }
}

fn header_matches(name: &str, pattern: String, size: usize) -> HeaderMatcher {
    header(name, matches_regex(regex(pattern, size)))
}

pub fn header_is(name: &str, value: &str) -> HeaderMatcher {
    header(name, exactly(value))
}

/// Counts a missing header as empty.
pub fn header_is_not(name: &str, value: &str) -> HeaderMatcher {
    HeaderMatcher { invert_match: true, treat_missing_header_as_empty: true, ..header_is(name, value) }
}

/// Matches in any letter case.
pub fn header_starts_with(name: &str, start: &str) -> HeaderMatcher {
    header(name, StringMatcher { ignore_case: true, ..starts_with(start) })
}

/// Tells the sides apart in a virtual host that serves both.
pub fn on_side(side: Side) -> HeaderMatcher {
    HeaderMatcher { invert_match: side == Side::Production, ..header_starts_with(":authority", SANDBOX) }
}

pub fn on_hosts(side: Side, hosts: &[String]) -> HeaderMatcher {
    let prefix = if side == Side::Sandbox { SANDBOX } else { "" };
    let patterns: Vec<String> = hosts.iter().map(|host| glob(&format!("{prefix}{host}")).regex).collect();
    let any = format!("(?i)(?:{})(?::[0-9]*)?", patterns.join("|"));
    header_matches(":authority", any, usize::MAX)
}

/// A path that a backend might follow out of its base path. Envoy tries the header first, which costs less than the
/// expression, and which unlike `:path` has no query.
pub fn traversal() -> RouteMatch {
    RouteMatch {
        headers: vec![header(scope::HEADER, contains(spelling::DOTS))],
        path_specifier: Some(PathSpecifier::SafeRegex(regex(spelling::TRAVERSAL.into(), 0))),
        ..Default::default()
    }
}

/// The requests to any of `paths` that match all of `expressions`.
pub fn guarded(method: &str, paths: &[(&Template, Form)], expressions: &[String]) -> RouteMatch {
    let on_header =
        |pattern: &String| header_matches(scope::HEADER, format!("{}(?:{pattern})", scope::KEY_PATTERN), usize::MAX);
    let patterns: Vec<String> =
        paths.iter().map(|&(path, form)| path_regex(path, form).regex.split_off("^".len())).collect();
    let any_path = patterns.join("|");
    // Envoy tries the headers first, so the largest expression is the last.
    let mut all: Vec<&String> = [&any_path].into_iter().chain(expressions).collect();
    let path_specifier = all.pop().map(|last| PathSpecifier::SafeRegex(regex(last.clone(), usize::MAX)));
    let headers = [header_is(":method", method)].into_iter().chain(all.into_iter().map(on_header)).collect();
    RouteMatch { headers, path_specifier, ..Default::default() }
}

pub fn route_match(method: &str, path: &Template, form: Form) -> RouteMatch {
    method_and_path(method, path_regex(path, form))
}

pub fn method_and_path(method: &str, path: RegexMatcher) -> RouteMatch {
    RouteMatch { path_specifier: Some(PathSpecifier::SafeRegex(path)), ..on_method(method) }
}

/// A match that has no path yet.
pub fn on_method(method: &str) -> RouteMatch {
    let headers = if method == ANY_METHOD { Vec::new() } else { vec![header_is(":method", method)] };
    RouteMatch { headers, ..Default::default() }
}

/// Gives a match its path as an expression, unless it has a path already.
pub fn complete(matcher: &mut RouteMatch, path: &Template, form: Form) {
    matcher.path_specifier.get_or_insert_with(|| PathSpecifier::SafeRegex(path_regex(path, form)));
}

/// Gives a match its path as `prefix`, which Envoy can replace with no expression. A test of `:path` keeps it to the
/// requests that [`route_match`] takes.
pub fn match_by_prefix(matcher: &mut RouteMatch, prefix: &str, path: &Template, form: Form) {
    let mut pattern = String::with_capacity(2 * path.text.len() + 32) + "^";
    push_tokens(&mut pattern, path.tokens(), PATH_SEGMENT_BYTE);
    pattern += match (path.ending, form) {
        (Ending::Rest, _) => r"(?:[/?]\C*)?",
        (_, Form::WithSlash) => r"/(?:\?\C*)?",
        // Of the ways to write it, this takes the least of Envoy's memory.
        (_, Form::Either) => r"(?:/|/?\?\C*)?",
        (_, Form::WithoutSlash) => r"(?:\?\C*)?",
    };
    matcher.headers.push(header_matches(":path", pattern, program_size(path)));
    matcher.path_specifier = Some(PathSpecifier::Prefix(prefix.into()));
}

/// Matches the start of a path that is under a shared prefix such as `/repos/{}`, up to its key.
pub fn under(prefix: &str) -> String {
    format!("^/{}/", prefix.trim_start_matches('/').replace('.', "[.]").replace("{}", &format!("{PATH_SEGMENT_BYTE}+")))
}

/// Matches the requests that have `key` after the prefix at index `place`, and are under no longer prefix.
pub fn with_key(named: &SharedPrefixes, place: usize, key: &str, redactor: &Redactor) -> Vec<HeaderMatcher> {
    let conditions = named.iter().enumerate().take(place + 1).map(|(index, prefix)| {
        let rest = if index == place { escaped(key) + r"(?:[/?]\C*)?" } else { r"\C*".into() };
        let text = redactor.prefix(prefix);
        let size = ENDS_SIZE + text.len() + 6 * prefix.depth() + key.len();
        HeaderMatcher { invert_match: index != place, ..header_matches(":path", under(&text) + &rest, size) }
    });
    conditions.collect()
}

/// Puts the backend's path in the place of the request's first `segments`.
pub fn rewrite(segments: usize, backend_path: &str) -> RegexMatchAndSubstitute {
    let base = format!("/{SEGMENT_BYTE}*").repeat(segments);
    let backend_path = backend_path.replace('\\', "\\\\");
    let (pattern, substitution) = match (segments, backend_path.is_empty()) {
        (0, _) => ("^/".to_owned(), backend_path + "/"),
        (_, true) => (format!("^{base}/?"), "/".to_owned()),
        (_, false) => (format!("^{base}"), backend_path),
    };
    RegexMatchAndSubstitute { pattern: Some(regex(pattern, 16 + 7 * segments)), substitution }
}

/// An expression for text in which only `*` is special.
pub fn glob(text: &str) -> RegexMatcher {
    let pattern = text.split('*').map(escaped).collect::<Vec<_>>().join(".*");
    regex(pattern, 16 + text.len() + 16 * text.matches('*').count())
}
