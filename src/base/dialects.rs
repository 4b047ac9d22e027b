//! The templates that frameworks and generators write, beyond OpenAPI's `{name}`.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use super::Piece;
use super::path_text::{pieces, without_query};

/// What a template in braces stands for.
#[derive(PartialEq)]
enum Kind<'a> {
    /// `{id}`, or `{id:[0-9]+}`, whose expression is left to the backend.
    Segment,
    /// `{id?}`.
    Optional,
    /// The rest of the path: `{proxy+}`, or `{*rest}`, which may be empty.
    Rest { may_be_empty: bool },
    /// `{name=shelves/*}`, with the name and the segments.
    Segments(&'a str, &'a str),
    /// An expression that may allow slashes, among other conditions.
    Unclear,
}

fn classify(inside: &str) -> Kind<'_> {
    let (rest, nonempty_rest) = (Kind::Rest { may_be_empty: true }, Kind::Rest { may_be_empty: false });
    let inside = inside.trim();
    let (name, rule) = inside.split_at(inside.find([':', '=']).unwrap_or(inside.len()));
    match rule.split_at_checked(1).map(|(sign, rule)| (sign, rule.trim())) {
        _ if ["*", "..."].iter().any(|mark| name.starts_with(mark) || name.ends_with(mark)) => rest,
        _ if name.starts_with('+') || name.ends_with('+') => nonempty_rest,
        None if name.ends_with('?') => Kind::Optional,
        // Go's mark for the end of a path.
        None if name == "$" => Kind::Segments(name, ""),
        // Hapi's `{path*2}`.
        None if name.contains('*') => Kind::Unclear,
        None => Kind::Segment,
        Some(("=", "**")) => rest,
        Some(("=", segments)) if segments.contains('/') => Kind::Segments(name, segments),
        Some(("=", _)) => Kind::Segment,
        Some((_, rule)) => match rule.trim_start_matches(['^', '(']).trim_end_matches(['$', ')']) {
            "path" | "*" | "**" | ".*" | ".*?" | r"[\s\S]*" => rest,
            ".+" | ".+?" | r"[\s\S]+" => nonempty_rest,
            _ if rule.strip_suffix('?').is_some_and(is_constraint) => Kind::Optional,
            _ if rule.contains(".*") || rule.contains(".+") || (rule.contains('/') && !rule.contains("[^")) => {
                Kind::Unclear
            }
            _ => Kind::Segment,
        },
    }
}

/// Whether `rule` is an ASP.NET route constraint, such as `int` or `int:min(1)`.
fn is_constraint(rule: &str) -> bool {
    rule.starts_with(char::is_alphabetic) && rule.chars().all(|c| c.is_ascii_alphanumeric() || "(),:".contains(c))
}

fn is_name(text: &str) -> bool {
    text.starts_with(|c: char| c.is_alphabetic() || c == '_')
        && text.chars().all(|c| c.is_alphanumeric() || "_-".contains(c))
}

/// If the last segment is exactly one template, and no plain one, gives the path before it and the template's kind.
fn last_template(path: &str) -> Option<(&str, Kind<'_>)> {
    if is_plain(path) {
        return None;
    }
    match pieces(path).last()? {
        Piece::Template(inside) => Some((path[..path.len() - inside.len() - 1].strip_suffix("/{")?, classify(inside))),
        Piece::Text(text) => {
            let (_, name) = text.rsplit_once("/*").filter(|(_, name)| *name == "*" || is_name(name))?;
            Some((&path[..path.len() - "/*".len() - name.len()], Kind::Rest { may_be_empty: true }))
        }
    }
}

fn map_templates(path: &str, replace: impl Fn(&str) -> Option<String>) -> String {
    let text = |piece| match piece {
        Piece::Text(text) => Cow::Borrowed(text),
        Piece::Template(inside) => replace(inside).unwrap_or_else(|| format!("{{{inside}}}")).into(),
    };
    pieces(path).map(text).collect()
}

/// Whether a path has only what OpenAPI itself knows, as most do.
fn is_plain(path: &str) -> bool {
    let is_special = |byte| matches!(byte, b':' | b'=' | b'*' | b'+' | b'?' | b'$');
    !path.bytes().any(is_special) && !path.as_bytes().windows(3).any(|bytes| bytes == b"...")
}

/// Rewrites a path so that each template stands for one segment. A final `/*` may stand for the rest.
pub fn simplified(path: &str) -> Cow<'_, str> {
    if is_plain(path) {
        return path.into();
    }
    let (body, ending) = match last_template(path) {
        Some((body, Kind::Rest { may_be_empty })) => (body, if may_be_empty { "/*" } else { "/{}/*" }),
        _ => (path, ""),
    };
    (map_templates(body, |inside| (!is_plain(inside)).then(|| "{}".into())) + ending).into()
}

/// Rewrites each `{name=shelves/*}` as `shelves/{name}`.
pub fn spelled_out(path: &str) -> Cow<'_, str> {
    let segments = |inside: &str| {
        let Kind::Segments(name, segments) = classify(inside) else { return None };
        let segment = |segment| match segment {
            "*" => format!("{{{name}}}"),
            "**" => format!("{{{name}=**}}"),
            literal => literal.to_owned(),
        };
        Some(segments.split('/').map(segment).collect::<Vec<_>>().join("/"))
    };
    if is_plain(path) { path.into() } else { map_templates(path, segments).into() }
}

/// Removes the last segment if it is optional.
pub fn without_optional(path: &str) -> Option<&str> {
    let (body, _) = last_template(path).filter(|(_, kind)| *kind == Kind::Optional)?;
    Some(if body.is_empty() { "/" } else { body })
}

/// Finds the first part of a path that does not match what its author meant, and gives a message and a remedy.
pub fn misread_template(path: &str) -> Option<(String, String)> {
    let mut body = path;
    while let Some(shorter) = without_optional(body) {
        body = shorter;
    }
    if let Some((shorter, Kind::Rest { .. })) = last_template(path) {
        body = shorter;
    }
    pieces(body.strip_suffix("/*").unwrap_or(body)).find_map(|piece| match piece {
        Piece::Text(text) => text.split('/').skip(usize::from(text.starts_with(':'))).find_map(misread_literal),
        Piece::Template(inside) => (classify(inside) != Kind::Segment).then(|| {
            let help = "add the other paths to `extraOperations` in config.toml; a final `/*` matches the rest";
            (format!("here `{{{inside}}}` matches exactly one segment"), help.into())
        }),
    })
}

/// Gives the index of each segment whose template may stand for several segments.
pub fn spanning_segments(path: &str) -> Vec<usize> {
    let (mut places, mut slashes) = (Vec::new(), 0usize);
    if is_plain(path) {
        return places;
    }
    for piece in pieces(path) {
        match piece {
            Piece::Text(text) => slashes += text.matches('/').count(),
            Piece::Template(inside) if matches!(classify(inside), Kind::Rest { .. } | Kind::Unclear) => {
                places.push(slashes.saturating_sub(1));
            }
            Piece::Template(_) => {}
        }
    }
    places
}

/// Whether a template of one segment has a rule, such as `{id:int}`, which only the backend checks.
pub fn has_unchecked_rule(path: &str) -> bool {
    let has_rule =
        |piece| matches!(piece, Piece::Template(inside) if classify(inside) == Kind::Segment && inside.contains(':'));
    pieces(path).any(has_rule)
}

/// Whether the path ends in a template for all that is left of it, as `/files/{key:path}` does.
pub fn ends_in_rest(path: &str) -> bool {
    matches!(last_template(path), Some((_, Kind::Rest { .. })))
}

/// Widens a path that has a [`misread_template`], so that it matches all that its author may have meant.
pub fn as_meant(path: &str) -> String {
    let segment = |text: &str| match foreign_segment(text) {
        None => text.to_owned(),
        Some(Foreign::Template { is_rest: false, .. }) => "{}".into(),
        Some(Foreign::Template { is_rest: true, .. }) => "{+}".into(),
        Some(Foreign::Pattern) => format!("{}{{+}}", text.split(['*', '(', '.']).next().unwrap_or_default()),
    };
    let text = |piece| match piece {
        Piece::Text(text) => {
            let (first, rest) = text.split_at(text.find('/').unwrap_or(text.len()));
            first.to_owned() + &rest.split('/').map(segment).collect::<Vec<_>>().join("/")
        }
        Piece::Template(inside) if classify(inside) == Kind::Unclear => "{+}".into(),
        Piece::Template(inside) => format!("{{{inside}}}"),
    };
    pieces(path).map(text).collect()
}

/// A framework's syntax without braces, which hourgate matches as literal text.
enum Foreign<'a> {
    /// `:id`, `<id>` or `[id]`.
    Template { name: &'a str, is_rest: bool },
    /// `admin*` or `(.*)`.
    Pattern,
}

fn foreign_segment(segment: &str) -> Option<Foreign<'_>> {
    let within = |open: char, close: char| segment.strip_prefix(open)?.strip_suffix(close)?.rsplit([':', '.']).next();
    let after_colon = segment.strip_prefix(':').and_then(|rest| rest.split(['(', '.', '*', '+']).next());
    let is_rest = segment.starts_with("<path:") || segment.starts_with("[...") || segment.ends_with(['*', '+']);
    let is_pattern =
        segment.starts_with('*') || segment.ends_with('*') || segment.contains("(.") || segment.contains(".:");
    match after_colon.or(within('<', '>')).or(within('[', ']')).filter(|name| is_name(name)) {
        Some(name) => Some(Foreign::Template { name, is_rest }),
        None => is_pattern.then_some(Foreign::Pattern),
    }
}

fn misread_literal(segment: &str) -> Option<(String, String)> {
    let help = match foreign_segment(segment)? {
        Foreign::Template { name, is_rest } => {
            let rule = if is_rest { ":path" } else { "" };
            format!("write `{{{name}{rule}}}`, here or in `extraOperations` in config.toml")
        }
        Foreign::Pattern => "write `{name}` for one segment, or end the path with `/*` for the rest".into(),
    };
    Some((format!("here `{segment}` matches only itself"), help))
}

/// Normalises a path for comparison: each template becomes `{}`, escapes are decoded, and the query is dropped.
pub fn outline(path: &str) -> String {
    let path = &*spelled_out(without_query(path).trim());
    let mut outline = String::with_capacity(path.len() + 1) + if path.starts_with('/') { "" } else { "/" };
    outline.extend(pieces(path).map(|piece| match piece {
        Piece::Text(text) => percent_decode_str(text).decode_utf8_lossy(),
        Piece::Template(_) => "{}".into(),
    }));
    outline
}

#[test]
fn braces_may_hold_braces_slashes_and_question_marks() {
    assert_eq!(outline(r"a/{y:[0-9]{4}}-{p:[^/]+\}}/%41{id?}{?page}"), "/a/{}-{}/A{}");
}
