//! Tells secrets that are written out in a file, by the name that they stand under.

use std::ops::Range;
use std::sync::LazyLock;

use regex_lite::Regex;

use super::redactable::{CONCEALED, PLACEHOLDER};

/// How the name of a header or a query parameter ends, if the value is a credential.
const ENDINGS: [&str; 11] = [
    "auth",
    "authorization",
    "cookie",
    "credential",
    "credentials",
    "jwt",
    "key",
    "password",
    "secret",
    "signature",
    "token",
];
/// The usual keys that are none.
const PLAIN_KEYS: [&str; 5] = ["cachekey", "idempotencykey", "partitionkey", "routingkey", "surrogatekey"];

/// Whether a value under this name is a credential, as under `authorization`, `cookie` and `x-api-key`.
pub fn names_a_secret(name: &str) -> bool {
    let name = name.to_ascii_lowercase().replace(['-', '_'], "");
    let ends_in = |ending: &&str| name.ends_with(ending);
    ENDINGS.iter().any(ends_in) && !PLAIN_KEYS.iter().any(ends_in)
}

/// Where a line of a file has secrets, in order: in a URL's user part, and after a key that names one, even a misspelt
/// `password`.
pub fn find(line: &str) -> Vec<Range<usize>> {
    static PATTERNS: LazyLock<[Regex; 4]> = LazyLock::new(|| {
        [
            r#"://([^\s"':/@]+)@|[^\s"':/]*:([^\s"'/][^\s"']*)@"#,
            r#"([\w-]+)["']?(\s*[:=]\s*|\s+)"#,
            r"(?i)(?:pass|p[as]*w|secret)\w*$",
            r#"^(?:"(?:[^"\\]|\\.)*"?|'(?:[^']|'')*'?|[^{\[\s].*)"#,
        ]
        .map(|pattern| Regex::new(pattern).expect("the expression is valid"))
    });
    let [in_url, key, password, value] = &*PATTERNS;
    let mut found: Vec<Range<usize>> =
        in_url.captures_iter(line).filter_map(|parts| Some(parts.get(1).or(parts.get(2))?.range())).collect();
    for parts in key.captures_iter(line) {
        let (name, start) = (&parts[1], parts.get(0).map_or(0, |whole| whole.end()));
        let is_secret = password.is_match(name) || (names_a_secret(name) && parts[2].contains([':', '=']));
        let text = value.find(&line[start..]).filter(|text| is_secret && !text.as_str().contains(PLACEHOLDER));
        found.extend(text.map(|text| start..start + text.end()));
    }
    found.sort_by_key(|range| range.start);
    found.dedup_by(|later, earlier| {
        let overlaps = later.start < earlier.end;
        if overlaps {
            earlier.end = earlier.end.max(later.end);
        }
        overlaps
    });
    found
}

/// The part of `line` within `part`, with a stand-in for each of `secrets`.
pub fn concealed(line: &str, part: Range<usize>, secrets: &[Range<usize>]) -> String {
    let (mut shown, mut at) = (String::new(), part.start);
    for secret in secrets.iter().filter(|secret| secret.start < part.end && part.start < secret.end) {
        if secret.start >= at {
            shown.extend([&line[at..secret.start], CONCEALED]);
        }
        at = secret.end.min(part.end);
    }
    shown + &line[at..part.end]
}

/// For a message that quotes a value.
pub fn without_secrets(text: &str) -> String {
    concealed(text, 0..text.len(), &find(text))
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
