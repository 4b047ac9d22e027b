//! Path templates as RE2 expressions, in which a user's text is always literal.

use envoy_types::pb::envoy::config::route::v3::{HeaderMatcher, RouteMatch, header_matcher, route_match};
use envoy_types::pb::envoy::r#type::matcher::v3::string_matcher::MatchPattern;
use envoy_types::pb::envoy::r#type::matcher::v3::{
    RegexMatchAndSubstitute, RegexMatcher, StringMatcher, regex_matcher,
};

use super::proto::{exactly, number, string_match};
use super::scope;
use crate::base::redactable::Redactable;
use crate::config::hosts::SANDBOX;
use crate::model::ANY_METHOD;
use crate::model::path::{Ending, Template, Token};
use crate::model::spelling::{self, SEGMENT_BYTE};
use crate::openapi::Side;

/// One expression above this program size makes Envoy refuse the whole table.
const DEFAULT_PROGRAM_SIZE: usize = 100;

/// Among routes of one shape, the order in which they are tried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Form {
    /// `/a/`, asked for as written.
    WithSlash,
    /// `/a`, with or without a slash.
    Either,
    /// `/a/`, asked for as `/a`, which a declared `/a` must win.
    WithoutSlash,
}

impl Form {
    pub fn all_for(path: &Template) -> &'static [Form] {
        if path.ending == Ending::Slash { &[Form::WithSlash, Form::WithoutSlash] } else { &[Form::Either] }
    }
}

/// `size` is an upper bound of the expression's program size.
fn regex(regex: String, size: usize) -> RegexMatcher {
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

fn path_regex(path: &Template, form: Form) -> RegexMatcher {
    // RE2 compares the literal text after `^` directly, and does not count it.
    let mut pattern = String::with_capacity(2 * path.text.len() + 16) + "^";
    for token in path.tokens() {
        match token {
            Token::Byte(byte) => push_literal(&mut pattern, byte.into()),
            Token::Escaped(byte) => pattern += &format!("%(?i:{byte:02X})"),
            Token::Variable => pattern.extend([SEGMENT_BYTE, "+"]),
        }
    }
    pattern += match (path.ending, form) {
        (Ending::Rest, _) => "(?:/[!-~]*)?",
        (_, Form::WithSlash) => "/",
        (_, Form::Either) => "/?",
        (_, Form::WithoutSlash) => "",
    };
    let size = 16 + path.tokens().map(|token| if matches!(token, Token::Byte(_)) { 1 } else { 6 }).sum::<usize>();
    regex(pattern, size)
}

fn header(name: &str, value: StringMatcher) -> HeaderMatcher {
    let header_match_specifier = Some(header_matcher::HeaderMatchSpecifier::StringMatch(value));
    HeaderMatcher { name: name.into(), header_match_specifier, ..Default::default() }
}

pub fn header_is(name: &str, value: &str) -> HeaderMatcher {
    header(name, exactly(value))
}

/// In any letter case.
pub fn header_starts_with(name: &str, start: &str) -> HeaderMatcher {
    header(name, StringMatcher { ignore_case: true, ..string_match(MatchPattern::Prefix(start.into())) })
}

/// The words, with a hyphen or an underscore between each two.
pub fn in_any_hyphenation(words: &[&str]) -> StringMatcher {
    let words: Vec<String> = words.iter().map(|word| glob(word).regex).collect();
    string_match(MatchPattern::SafeRegex(regex(words.join("[-_]"), usize::MAX)))
}

/// For a virtual host that has both sides.
pub fn on_side(side: Side) -> HeaderMatcher {
    HeaderMatcher { invert_match: side == Side::Production, ..header_starts_with(":authority", SANDBOX) }
}

pub fn on_hosts(side: Side, hosts: &[Redactable]) -> HeaderMatcher {
    let prefix = if side == Side::Sandbox { SANDBOX } else { "" };
    let patterns: Vec<String> = hosts.iter().map(|host| glob(&format!("{prefix}{}", host.expose())).regex).collect();
    let any = format!("(?i)(?:{})(?::[0-9]*)?", patterns.join("|"));
    header(":authority", string_match(MatchPattern::SafeRegex(regex(any, usize::MAX))))
}

/// A path that a backend might follow out of its base path. Envoy tries the header first, which costs less than the
/// expression. Unlike `:path`, it has no query.
pub fn climbing() -> RouteMatch {
    RouteMatch {
        headers: vec![header(scope::HEADER, string_match(MatchPattern::Contains(spelling::DOTS.into())))],
        path_specifier: Some(route_match::PathSpecifier::SafeRegex(regex(spelling::CLIMBING.into(), 0))),
        ..Default::default()
    }
}

/// The requests to any of `paths` that match all of `expressions`.
pub fn guarded(method: &str, paths: &[(&Template, Form)], expressions: &[String]) -> RouteMatch {
    let on_header = |pattern: &String| {
        header(
            scope::HEADER,
            string_match(MatchPattern::SafeRegex(regex(format!("{}(?:{pattern})", scope::KEY_PATTERN), usize::MAX))),
        )
    };
    let any_path = paths
        .iter()
        .map(|&(path, form)| path_regex(path, form).regex.split_off("^".len()))
        .collect::<Vec<_>>()
        .join("|");
    // Envoy tries the headers first, so the largest expression is the last.
    let mut all: Vec<&String> = [&any_path].into_iter().chain(expressions).collect();
    let path_specifier = all.pop().map(|last| route_match::PathSpecifier::SafeRegex(regex(last.clone(), usize::MAX)));
    let headers = [header_is(":method", method)].into_iter().chain(all.into_iter().map(on_header)).collect();
    RouteMatch { headers, path_specifier, ..Default::default() }
}

pub fn route_match(method: &str, path: &Template, form: Form) -> RouteMatch {
    RouteMatch {
        headers: (method != ANY_METHOD).then(|| header_is(":method", method)).into_iter().collect(),
        path_specifier: Some(route_match::PathSpecifier::SafeRegex(path_regex(path, form))),
        ..Default::default()
    }
}

/// Puts the backend's path in the place of the request's first `segments`.
pub fn rewrite(segments: usize, backend_path: &str) -> Option<RegexMatchAndSubstitute> {
    let base = format!("/{SEGMENT_BYTE}*").repeat(segments);
    let backend_path = backend_path.replace('\\', "\\\\");
    let (pattern, substitution) = match (segments, backend_path.is_empty()) {
        (0, true) => return None,
        (0, false) => ("^/".to_owned(), backend_path + "/"),
        (_, true) => (format!("^{base}/?"), "/".to_owned()),
        (_, false) => (format!("^{base}"), backend_path),
    };
    Some(RegexMatchAndSubstitute { pattern: Some(regex(pattern, 16 + 7 * segments)), substitution })
}

/// Text in which only `*` is special.
pub fn glob(text: &str) -> RegexMatcher {
    let mut pattern = String::new();
    text.chars().for_each(|c| if c == '*' { pattern += ".*" } else { push_literal(&mut pattern, c) });
    regex(pattern, 16 + text.len() + 16 * text.matches('*').count())
}
