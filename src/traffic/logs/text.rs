//! The text formats of Envoy, Istio, Choreo Connect and nginx. Each has a time in brackets, and then a quote.

use std::time::Duration;

use super::record::{Record, Unreadable, parse_duration, parse_time};
use crate::traffic::{Flag, Outcome};

const MILLISECOND: Duration = Duration::from_millis(1);
/// How many closing brackets are tried as the end of the time. A collector's prefix may have brackets of its own.
const MOST_BRACKETS: usize = 8;

pub fn parse(line: &str) -> Result<Record<'_>, Unreadable> {
    for end in memchr::memchr_iter(b']', line.as_bytes()).take(MOST_BRACKETS) {
        let (time, rest) = (line[..end].rsplit('[').next().unwrap_or_default(), &line[end + 1..]);
        let record = match rest.as_bytes() {
            [b' ', b'"', ..] if time.as_bytes().get(2) == Some(&b'/') => nginx(&rest[2..])?,
            [b' ', quote @ (b'"' | b'\''), ..] => envoy(&rest[2..], char::from(*quote)),
            [b'\'', b' ', b'\'', ..] => choreo_quoted(&rest[3..]),
            _ => None,
        };
        if let Some(record) = record {
            return Ok(Record { at: parse_time(time), ..record });
        }
    }
    Err(Unreadable::NoRequest)
}

/// Splits off the first word, and drops the space after it.
fn word(text: &str) -> (&str, &str) {
    let end = text.bytes().position(|byte| byte == b' ');
    end.map_or((text, ""), |end| (&text[..end], &text[end + 1..]))
}

/// Splits off the first word or quoted string. If a quote is never closed, both parts are empty.
fn word_or_quoted(text: &str) -> (&str, &str) {
    match text.strip_prefix('"').and_then(|inside| inside.split_once('"')) {
        Some((quoted, rest)) => (&text[..quoted.len() + 2], rest.strip_prefix(' ').unwrap_or(rest)),
        None if text.starts_with('"') => ("", ""),
        None => word(text),
    }
}

fn is_count(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn unless_dash(text: &str) -> &str {
    if text == "-" { "" } else { text }
}

/// Splits `METHOD TARGET PROTOCOL" REST` into method, target and rest. Choreo Connect has the backend's path
/// after the original one, which is `-` if its enforcer did not see the request.
fn request_line(text: &str, quote: char) -> Option<(&str, &str, &str)> {
    let (method, rest) = word(text);
    let (mut target, mut rest) = word(rest);
    for _ in 0..2 {
        let (next, after) = word(rest);
        if next.ends_with(quote) && (next.starts_with("HTTP/") || next.len() == 2) {
            return Some((method, target, after));
        }
        (target, rest) = (if target == "-" { next } else { target }, after);
    }
    None
}

/// After the request: `STATUS FLAGS BYTES_IN BYTES_OUT MILLIS SERVICE_MILLIS "FORWARDED_FOR" "AGENT" "ID" "HOST"
/// "BACKEND"`. Istio has the details and two more fields before the bytes, and others with no quotes at the end.
fn envoy(text: &str, quote: char) -> Option<Record<'_>> {
    let (method, target, rest) = request_line(text, quote)?;
    let (status, rest) = word(rest);
    let (flags, mut rest) = word(rest);
    let (first, _) = word(rest);
    let details = if is_count(first) || first.starts_with('"') { "" } else { unless_dash(first) };
    // Skip Istio's extra fields.
    for _ in 0..3 {
        if !is_count(word(rest).0) {
            rest = word_or_quoted(rest).1;
        }
    }
    let (received, rest) = word(rest);
    let (sent, rest) = word(rest);
    let (millis, rest) = word(rest);
    // Without what follows it, the duration may have been cut short.
    if ![received, sent, millis].into_iter().all(is_count) || rest.is_empty() || is_count(flags) {
        return None;
    }
    let record = Record::new(method, target, status, parse_duration(millis, MILLISECOND)?)?;
    // The quoted fields are read from the end, because Envoy does not escape a quote in the agent.
    let mut pieces = rest.rsplit(quote).skip(1).step_by(2).map(unless_dash);
    let (backend, host) = match (pieces.next(), pieces.next(), pieces.nth(2)) {
        (Some(backend), Some(host), Some(_forwarded_for)) => (backend, host),
        _ => ("", ""),
    };
    let outcome = Outcome::from_envoy(record.status, Flag::parse(flags), details);
    Some(Record { outcome, has_body: sent != "0", host, backend, ..record })
}

/// Choreo Connect's later format, in which each field has quotes of its own.
fn choreo_quoted(text: &str) -> Option<Record<'_>> {
    let mut fields = text.split("' '").map(unless_dash);
    let [host, _, method, original_path, path, _, status, details, flags, _, _, _, backend, _, sent, millis, next] =
        [(); 17].map(|()| fields.next());
    let target = original_path.filter(|path| !path.is_empty()).or(path)?;
    let record = Record::new(method?, target, status?, parse_duration(next.and(millis)?, MILLISECOND)?)?;
    let outcome = Outcome::from_envoy(record.status, Flag::parse(flags?), details?);
    Some(Record { outcome, has_body: sent? != "0", host: host?, backend: backend?, ..record })
}

/// After the request: `STATUS BYTES "REFERER" "AGENT"`, and soon `$request_time`, which alone has a decimal point.
/// ingress-nginx has the request's length before that, and `[SERVICE] [ALTERNATIVE] BACKEND` after it.
fn nginx(text: &str) -> Result<Option<Record<'_>>, Unreadable> {
    let Some((method, target, rest)) = request_line(text, '"') else { return Ok(None) };
    let (status, rest) = word(rest);
    let mut rest = word_or_quoted(word_or_quoted(word(rest).1).1).1;
    let duration = loop {
        if rest.is_empty() {
            return Err(Unreadable::NoRequestTime);
        }
        let field;
        (field, rest) = word_or_quoted(rest);
        let unlabelled = field.strip_prefix("rt=").or(field.strip_prefix("request_time=")).unwrap_or(field);
        let seconds = unlabelled.trim_matches('"');
        // Some formats have `"$gzip_ratio"` here, with two decimals.
        let is_time = |(whole, fraction): (&str, &str)| {
            is_count(whole) && is_count(fraction) && (fraction.len() == 3 || !field.starts_with('"'))
        };
        if seconds.split_once('.').is_some_and(is_time) {
            break parse_duration(seconds, Duration::from_secs(1));
        }
    };
    let record = duration.and_then(|duration| Record::new(method, target, status, duration));
    // After a retry, ingress-nginx lists several backends with commas, and the last one answered.
    let mut backends = rest.split(' ').skip_while(|field| field.starts_with('['));
    let backend = if rest.starts_with('[') { backends.find(|address| !address.ends_with(',')) } else { None };
    Ok(record.map(|record| Record { backend: backend.map_or("", unless_dash), ..record }))
}
