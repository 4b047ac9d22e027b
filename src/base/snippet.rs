//! Diagnostics as a compiler prints them: the source line, with the value marked.

use std::collections::HashMap;
use std::ops::Range;

use annotate_snippets::{AnnotationKind, Group, Level, Origin as Place, Renderer, Snippet};

use super::diagnostic::{Code, Diagnostic, Severity};
use super::secrets;
use super::text::{Origin, Span, printable};

/// Bytes shown on either side of a value: minified JSON is all one line.
const CONTEXT_BYTES: usize = 100;

/// Bytes searched for a secret on either side of a value.
const SEARCHED_BYTES: usize = 4096;

/// Renders with colour, which the output stream strips where it is unwanted.
/// The same message in the same file is printed once, with its other lines.
pub fn render(diagnostics: &[Diagnostic]) -> String {
    let mut groups: Vec<(&Diagnostic, Vec<String>)> = Vec::new();
    let mut index: HashMap<(&str, Code, &str), usize> = HashMap::new();
    for diagnostic in diagnostics {
        let key = (diagnostic.span.text.name.as_str(), diagnostic.code, diagnostic.message.as_str());
        match index.get(&key) {
            Some(&at) => {
                let ((first, repeats), line) = (&mut groups[at], diagnostic.span.line());
                if first.span.line() != line && repeats.last() != Some(&line.to_string()) {
                    repeats.push(line.to_string());
                }
            }
            None => {
                index.insert(key, groups.len());
                groups.push((diagnostic, Vec::new()));
            }
        }
    }
    groups.iter().map(|(diagnostic, repeats)| render_one(diagnostic, repeats) + "\n\n").collect()
}

fn render_one(diagnostic: &Diagnostic, repeats: &[String]) -> String {
    let level = match diagnostic.severity {
        Severity::Error => Level::ERROR,
        Severity::Warning => Level::WARNING,
        Severity::Info => Level::INFO,
    };
    let span = &diagnostic.span;
    let mut group = Group::with_title(level.primary_title(&diagnostic.message).id(diagnostic.code.name()));
    let name = printable(&span.text.name);
    group = match span.text.origin {
        Origin::Variable => group.element(Place::path(name)),
        _ if span.text.content.is_empty() => group.element(Place::path(name)),
        _ => group.element(Place::path(name).line(span.line()).char_column(span.column())),
    };
    if let Some((line, marked)) = excerpt(span, diagnostic.code) {
        let snippet = Snippet::source(line).line_start(span.line()).annotation(AnnotationKind::Primary.span(marked));
        group = group.element(snippet);
    }
    if !repeats.is_empty() {
        group = group.element(Level::NOTE.message(format!("also on line {}", repeats.join(", "))));
    }
    if let Some(help) = &diagnostic.help {
        group = group.element(Level::HELP.message(printable(help)));
    }
    // The place is given apart from the excerpt, which may start in mid-line. That leaves an empty second header.
    let rendered = Renderer::styled().render(&[group]);
    let lines = rendered.lines().filter(|line| anstream::adapter::strip_str(line).to_string().trim() != ":::");
    lines.collect::<Vec<_>>().join("\n")
}

/// The part of the span's first line that may be shown, and the span's place in it.
fn excerpt(span: &Span, code: Code) -> Option<(String, Range<usize>)> {
    let before = span.before();
    let rest = span.text.content[span.range().start..].split('\n').next().unwrap_or_default();
    let before = &before[before.ceil_char_boundary(before.len().saturating_sub(SEARCHED_BYTES))..];
    let line = [before, &rest[..rest.floor_char_boundary(SEARCHED_BYTES)]].concat();
    let (start, end, secrets) = (before.len(), line.len().min(before.len() + span.range().len()), secrets::find(&line));
    let parts = [0..start, start..end, end..line.len()].map(|part| secrets::concealed(&line, part, &secrets));
    let [before, marked, after] = parts.each_ref().map(String::as_str);
    let (before, marked, after) = match span.text.origin {
        Origin::Api => (before, marked, after),
        Origin::Variable => return None,
        // Nothing is known about a line that does not parse, so only its key is safe to show.
        Origin::Config if code == Code::Syntax => {
            let line = parts.concat();
            let key = line.split_once('=')?.0;
            let is_key = key.chars().all(|c| c.is_ascii_alphanumeric() || " \t._-".contains(c)) && key.ends_with(' ');
            return is_key.then(|| (format!("{key}= …"), key.len() + 2..key.len() + 2 + '…'.len_utf8()));
        }
        Origin::Config if is_under_clients(span) && marked.contains(['"', '\'']) => return None,
        // An inline table or a list may have other keys' values on the same line.
        Origin::Config => {
            let before = before.rsplit([',', '{']).next().unwrap_or_default();
            let before = if before.matches('=').count() > 1 || before.contains('#') { "" } else { before };
            (before, marked, if before.trim_start().starts_with('[') { "]" } else { "" })
        }
    };
    let before = &before[before.ceil_char_boundary(before.len().saturating_sub(CONTEXT_BYTES))..];
    let marked = &marked[..marked.floor_char_boundary(CONTEXT_BYTES)];
    let after = &after[..after.floor_char_boundary(CONTEXT_BYTES)];
    // The renderer hides only ASCII's control characters. The stand-in is as long as the others, so spans hold.
    let line = format!("{before}{marked}{after}").replace(|c: char| c.is_control() && !c.is_ascii(), "¤");
    (!line.trim().is_empty()).then(|| (line, before.len()..before.len() + marked.len()))
}

/// Whether text here may be an API key, by the span's line and the header of its table.
fn is_under_clients(span: &Span) -> bool {
    let earlier = span.text.content[..span.range().end].lines().rev();
    let header = earlier.clone().find(|line| line.trim_start().starts_with('[') && !line.contains("[\""));
    earlier.take(1).chain(header).any(|line| line.to_ascii_lowercase().contains("client"))
}
