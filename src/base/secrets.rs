//! Decides what a diagnostic may quote of a file, which may have secrets written out in it.
//!
//! A value that was read is a `Redactable`, and needs no search. But source text may hold secrets that were never
//! read, in a line that does not parse or under a misspelt key.

use std::ops::Range;
use std::sync::LazyLock;

use regex_lite::Regex;

use super::redactable::{CONCEALED, PLACEHOLDER};
use super::{Code, Diagnostic, Origin, Span};

/// How many bytes are searched on either side of a span's start.
const SEARCHED_BYTES: usize = 4096;

/// A header or query parameter whose name ends in one of these words holds a credential.
const SECRET_ENDINGS: &str = "auth authorization cookie credential credentials jwt key password secret signature token";
/// Common names that end in `key` and hold no credential.
const EXCEPTIONS: &str = "cachekey idempotencykey partitionkey routingkey surrogatekey";

/// Whether a value under this name is a credential, as under `authorization`, `cookie` and `x-api-key`.
pub fn names_a_secret(name: &str) -> bool {
    let name = name.to_ascii_lowercase().replace(['-', '_'], "");
    let ends_in_any = |endings: &str| endings.split(' ').any(|ending| name.ends_with(ending));
    ends_in_any(SECRET_ENDINGS) && !ends_in_any(EXCEPTIONS)
}

/// Replaces the secrets in a value that a message quotes.
pub fn without_secrets(text: &str) -> String {
    conceal(text, 0..text.len(), &find_secrets(text))
}

/// The part of a source line that is safe to print, split around the diagnostic's span.
pub struct Excerpt {
    pub before: String,
    pub marked: String,
    pub after: String,
}

/// Gives what may be quoted of the first line of the diagnostic's span, or `None` if nothing may.
pub fn safe_excerpt(Diagnostic { span, code, .. }: &Diagnostic) -> Option<Excerpt> {
    match span.text.origin {
        Origin::Variable => None,
        // Any value can fail to decode, even a password on a line of its own, which no search would find.
        _ if span.as_str().starts_with(char::REPLACEMENT_CHARACTER) => None,
        Origin::Api => Some(concealed_line(span)),
        Origin::Config if *code == Code::Syntax => concealed_line(span).only_key(),
        Origin::Config => {
            let line = concealed_line(span);
            let may_be_api_key = is_under_clients(span) && line.marked.contains(['"', '\'']);
            if may_be_api_key { None } else { Some(line.only_marked_entry()) }
        }
    }
}

impl Excerpt {
    /// Keeps only the key of a TOML line. Nothing is known about the rest of a line that does not parse.
    fn only_key(self) -> Option<Excerpt> {
        let line = self.before + &self.marked + &self.after;
        let (key, _) = line.split_once('=')?;
        let is_key = key.chars().all(|c| c.is_ascii_alphanumeric() || " \t._-".contains(c)) && key.ends_with(' ');
        is_key.then(|| Excerpt { before: format!("{key}= "), marked: "…".into(), after: String::new() })
    }

    /// Drops the other entries that an inline table or a list has on the same TOML line.
    fn only_marked_entry(self) -> Excerpt {
        let before = self.before.rsplit([',', '{']).next().unwrap_or_default();
        let before = if before.matches('=').count() > 1 || before.contains('#') { "" } else { before };
        let after = if before.trim_start().starts_with('[') { "]" } else { "" };
        Excerpt { before: before.into(), marked: self.marked, after: after.into() }
    }
}

/// Gives the span's first line, with a stand-in for each secret.
fn concealed_line(span: &Span) -> Excerpt {
    let before = span.before();
    let before = &before[before.ceil_char_boundary(before.len().saturating_sub(SEARCHED_BYTES))..];
    let rest = span.text.content[span.range().start..].split('\n').next().unwrap_or_default();
    let line = [before, &rest[..rest.floor_char_boundary(SEARCHED_BYTES)]].concat();
    let (start, end) = (before.len(), line.len().min(before.len() + span.range().len()));
    let secrets = find_secrets(&line);
    let part = |range| conceal(&line, range, &secrets);
    Excerpt { before: part(0..start), marked: part(start..end), after: part(end..line.len()) }
}

/// Whether the span's line, or the header of its TOML table, mentions a client.
fn is_under_clients(span: &Span) -> bool {
    let earlier = span.text.content[..span.range().end].lines().rev();
    let header = earlier.clone().find(|line| line.trim_start().starts_with('[') && !line.contains("[\""));
    earlier.take(1).chain(header).any(|line| line.to_ascii_lowercase().contains("client"))
}

fn regex(pattern: &str) -> Regex {
    Regex::new(pattern).expect("the expression is valid")
}

/// Finds a URL's credentials, and the values of keys that name a secret. The ranges are sorted, and may overlap.
fn find_secrets(line: &str) -> Vec<Range<usize>> {
    static URL_USER: LazyLock<Regex> = LazyLock::new(|| regex(r#"://([^\s"':/@]+)@|[^\s"':/]*:([^\s"'/][^\s"']*)@"#));
    static KEY: LazyLock<Regex> = LazyLock::new(|| regex(r#"([\w-]+)["']?(\s*[:=]\s*|\s+)"#));
    static LIKE_PASSWORD: LazyLock<Regex> = LazyLock::new(|| regex(r"(?i)(?:pass|p[as]*w|secret)\w*$"));
    static VALUE: LazyLock<Regex> = LazyLock::new(|| regex(r#"^(?:"(?:[^"\\]|\\.)*"?|'(?:[^']|'')*'?|[^{\[\s].*)"#));
    let mut found: Vec<Range<usize>> =
        URL_USER.captures_iter(line).filter_map(|parts| Some(parts.get(1).or(parts.get(2))?.range())).collect();
    for parts in KEY.captures_iter(line) {
        let (name, separator, start) = (&parts[1], &parts[2], parts.get(0).map_or(0, |whole| whole.end()));
        if (LIKE_PASSWORD.is_match(name) || (names_a_secret(name) && separator.contains([':', '='])))
            && let Some(value) = VALUE.find(&line[start..])
            && !value.as_str().contains(PLACEHOLDER)
        {
            found.push(start..start + value.end());
        }
    }
    found.sort_by_key(|range| range.start);
    found
}

/// Gives `line[part]`, with a stand-in for each of `secrets`.
fn conceal(line: &str, part: Range<usize>, secrets: &[Range<usize>]) -> String {
    let (mut shown, mut at) = (String::new(), part.start);
    for secret in secrets.iter().filter(|secret| secret.start < part.end && part.start < secret.end) {
        if secret.start >= at {
            shown.extend([&line[at..secret.start], CONCEALED]);
        }
        at = secret.end.clamp(at, part.end);
    }
    shown + &line[at..part.end]
}

#[test]
fn secrets_go_and_the_rest_stays() {
    for (line, shown) in [
        ("urls: [http://ada:hunter2@h/v1]", "urls: [http://ada:(secret)@h/v1]"),
        ("'https://t0ken@h', 'ada:a/b@c@h'", "'https://(secret)@h', 'ada:(secret)@h'"),
        (r#"{"Authorization":"Basic \"x","a":1}"#, r#"{"Authorization":(secret),"a":1}"#),
        ("  cookie: a=1; b=2", "  cookie: (secret)"),
        ("http://h/?api_key=1&x", "http://h/?api_key=(secret)"),
        ("{x-admin-key: 'a', x-cache-key: 'b'}", "{x-admin-key: (secret), x-cache-key: 'b'}"),
        ("pasword hunter2", "pasword (secret)"),
    ] {
        assert_eq!(without_secrets(line), shown);
    }
    for line in
        ["tokenUrl: http://h:80/t", "[{api_key: []}]", "passHeaders = ['a']", "x-token = '$env{A}'", "a token is"]
    {
        assert_eq!(without_secrets(line), line);
    }
}
