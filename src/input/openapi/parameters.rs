//! Path parameters whose values hold slashes, as grpc-gateway, Azure and others declare them.

use super::refs::Resolver;
use crate::base::{Code, Diagnostic, Node, Report, Suspicion};

/// Keys with which a parameter says that its slashes are sent as they are.
const UNESCAPED: [(&str, &str); 4] =
    [("allowReserved", "true"), ("x-ms-skip-url-encoding", "true"), ("x-multi-segment", "true"), ("format", "path")];

pub struct LongParameter {
    pub name: String,
    /// What its template stands for: `shelves/{name}`, or `{name+}` for one or more segments. `None` if its pattern
    /// leaves open where the slashes are.
    pub segments: Option<String>,
}

pub fn read<'a>(parameters: Node<'a>, resolver: &Resolver<'a>, report: &Report) -> Vec<LongParameter> {
    let long = |parameter: Node<'a>| {
        // A missing file of shared parameters is common and harmless. Only a file that does not parse is a slip.
        let warn = |error: Diagnostic| {
            if error.code == Code::Syntax {
                let target = Suspicion::DanglingName(error.span.text.name.as_str().into());
                report.add(error.into_warning().suspect(target));
            }
        };
        let parameter = resolver.chain(parameter).map_err(warn).ok()?.pop()?;
        parameter.get("in").filter(|place| place.name() == "path")?;
        let name = parameter.get("name")?.scalar().filter(|name| !name.contains(['{', '}']))?;
        let schema = parameter.get("schema").map(|schema| resolver.within_file(schema));
        let value = |key: &str| parameter.get(key).or_else(|| schema?.get(key));
        // grpc-gateway writes `**` as `.+` on the parameter. In a schema, the same pattern only asks for some text.
        let is_any_text = parameter.get("pattern").is_some_and(|pattern| pattern.name() == ".+");
        let is_unescaped = || UNESCAPED.iter().any(|(key, yes)| value(key).is_some_and(|value| value.name() == *yes));
        let segments = match value("pattern").map(|pattern| slashes(pattern, name, report)) {
            Some(Slashes::Fixed(segments)) => Some(segments),
            _ if is_any_text || is_unescaped() => Some(format!("{{{name}+}}")),
            Some(Slashes::Unclear) => None,
            Some(Slashes::Absent) | None => return None,
        };
        Some(LongParameter { name: name.into(), segments })
    };
    parameters.items().filter_map(long).collect()
}

/// The slashes in the values that a pattern allows.
enum Slashes {
    Absent,
    /// Every value has the same slashes. The text is the template of its segments.
    Fixed(String),
    Unclear,
}

fn slashes(pattern: Node<'_>, name: &str, report: &Report) -> Slashes {
    let text = pattern.name().trim_start_matches('^').trim_end_matches('$').replace(r"\/", "/");
    let is_literal = |part: &str| part.chars().all(|c| c.is_ascii_alphanumeric() || "-_~".contains(c));
    // With no literal, the route would take other operations' requests.
    let is_anchored = |parts: &Vec<&str>| parts.len() == 1 || parts.iter().any(|part| is_literal(part));
    let Some(parts) = split_at_slashes(&text).filter(is_anchored) else {
        let message = "this pattern may allow slashes, but they match only as %2F";
        let help = "if clients send them as they are, add the longer paths to `extraOperations` in config.toml";
        report.add(Diagnostic::info(Code::InvalidPath, &pattern.span(), message).help(help));
        return Slashes::Unclear;
    };
    let segment = |part: &&str| match *part {
        ".+" => format!("{{{name}+}}"),
        ".*" => format!("{{**{name}}}"),
        _ if is_literal(part) => (*part).to_owned(),
        _ => format!("{{{name}}}"),
    };
    let segments: Vec<String> = parts.iter().map(segment).collect();
    if segments.len() == 1 { Slashes::Absent } else { Slashes::Fixed(segments.join("/")) }
}

/// Splits a regex at its slashes outside `[…]`. Returns `None` if a slash is optional or repeated, or is at an end.
fn split_at_slashes(pattern: &str) -> Option<Vec<&str>> {
    let (mut parts, mut start, mut depth, mut is_in_class, mut has_choices) = (Vec::new(), 0, 0, false, false);
    let mut characters = pattern.char_indices();
    while let Some((at, c)) = characters.next() {
        match c {
            '\\' => _ = characters.next(),
            '[' | ']' => is_in_class = c == '[',
            _ if is_in_class => {}
            '(' => depth += 1,
            ')' => depth -= 1,
            '|' => has_choices |= depth == 0,
            '/' if depth > 0 || pattern[at + 1..].starts_with(['?', '*', '+', '{']) => return None,
            '/' => parts.push(&pattern[std::mem::replace(&mut start, at + 1)..at]),
            _ => {}
        }
    }
    parts.push(&pattern[start..]);
    (parts.len() == 1 || !(has_choices || parts.contains(&""))).then_some(parts)
}
