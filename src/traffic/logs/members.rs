//! The members of a JSON object, as they are written. It checks only the object's outline, and so takes under half
//! the time that serde_json needs to pass over a line.

use std::borrow::Cow;

/// Gives `take` each key, without its quotes, and each value. `None` unless `object` is one whole object.
pub fn for_each<'a>(object: &'a str, mut take: impl FnMut(&'a str, &'a str)) -> Option<()> {
    let bytes = object.as_bytes();
    // The place after `sign`, which must be the next thing from `at` on.
    let after =
        |sign: u8, at: usize| Some(skip_spaces(bytes, at)).filter(|at| bytes.get(*at) == Some(&sign)).map(|at| at + 1);
    let mut at = after(b'{', 0)?;
    while let Some(key_start) = after(b'"', at) {
        let key_end = closing_quote(bytes, key_start)?;
        let value_start = skip_spaces(bytes, after(b':', key_end + 1)?);
        at = value_end(bytes, value_start)?;
        take(object.get(key_start..key_end)?, object.get(value_start..at)?);
        let Some(next) = after(b',', at) else { break };
        at = next;
    }
    (after(b'}', at)? == bytes.len()).then_some(())
}

fn skip_spaces(bytes: &[u8], mut at: usize) -> usize {
    while matches!(bytes.get(at), Some(b' ' | b'\t')) {
        at += 1;
    }
    at
}

/// Its lowest bit that is set lies in the first byte of `word` that is `byte`.
fn places_of(byte: u8, word: u64) -> u64 {
    const ONES: u64 = u64::MAX / 0xFF;
    let differences = word ^ (ONES * u64::from(byte));
    differences.wrapping_sub(ONES) & !differences & (ONES << 7)
}

#[inline]
fn closing_quote(bytes: &[u8], mut at: usize) -> Option<usize> {
    loop {
        // Eight bytes at a time. Most strings are too short to repay a call of memchr.
        while let Some(word) = bytes.get(at..)?.first_chunk().map(|chunk| u64::from_le_bytes(*chunk)) {
            let found = places_of(b'"', word) | places_of(b'\\', word);
            at += found.trailing_zeros() as usize / 8;
            if found != 0 {
                break;
            }
        }
        at += match bytes.get(at)? {
            b'"' => return Some(at),
            b'\\' => 2,
            _ => 1,
        };
    }
}

fn value_end(bytes: &[u8], mut at: usize) -> Option<usize> {
    let mut depth = 0_usize;
    loop {
        at += match bytes.get(at)? {
            b'"' => closing_quote(bytes, at + 1)? + 1 - at,
            b'{' | b'[' => {
                depth += 1;
                1
            }
            b'}' | b']' => {
                depth = depth.checked_sub(1)?;
                1
            }
            _ if depth > 0 => 1,
            _ => Some(bytes[at..].iter().position(|byte| matches!(byte, b',' | b'}' | b' ' | b'\t' | b'"' | b'{'))?)
                .filter(|length| *length > 0)?,
        };
        if depth == 0 {
            return Some(at);
        }
    }
}

/// A string's text, or a number's. Null and Envoy's dash are empty. `may_have_escapes` is for the whole line.
#[inline]
pub fn text(written: &str, may_have_escapes: bool) -> Cow<'_, str> {
    match written.as_bytes() {
        b"null" | b"\"-\"" => "".into(),
        [b'"', .., b'"'] if may_have_escapes && written.contains('\\') => {
            serde_json::from_str::<String>(written).unwrap_or_default().into()
        }
        [b'"', .., b'"'] => written[1..written.len() - 1].into(),
        _ => written.into(),
    }
}

#[test]
fn it_finds_the_members_that_serde_json_does_and_refuses_a_torn_line() {
    let line = r#"{ "a" : "x\"}\\", "b":[1,{"c":"]"}],"é":{"d":{}},"n":-1.5e3,"t":true }"#;
    let mut members = serde_json::Map::new();
    for_each(line, |key, value| drop(members.insert(key.into(), serde_json::from_str(value).unwrap()))).unwrap();
    assert_eq!(serde_json::Value::from(members), serde_json::from_str::<serde_json::Value>(line).unwrap());
    for (end, _) in line.char_indices().skip(1) {
        assert_eq!(
            [&line[..end], &(line[..end].to_owned() + line)].map(|torn| for_each(torn, |_, _| {})),
            [None; 2],
            "{end}"
        );
    }
}
