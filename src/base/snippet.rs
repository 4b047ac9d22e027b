//! Diagnostics as a compiler prints them: the source line, with the value marked.

use std::collections::HashMap;
use std::ops::Range;

use annotate_snippets::{AnnotationKind, Level, Origin as Place, Renderer, Snippet};

use super::secrets::{Excerpt, safe_excerpt};
use super::{Diagnostic, Origin, Severity, printable};

/// How many bytes are shown of a value, and on either side of it. Minified JSON is all one line.
const CONTEXT_BYTES: usize = 100;

/// Renders with colour, which the output stream strips where it is unwanted.
/// A message that repeats within a file is printed once, with the numbers of its other lines.
pub fn render(diagnostics: &[Diagnostic]) -> String {
    let mut groups: Vec<(&Diagnostic, Vec<String>)> = Vec::new();
    let mut index = HashMap::new();
    for diagnostic in diagnostics {
        let key = (&diagnostic.span.text.name, diagnostic.code, &diagnostic.message);
        let position = *index.entry(key).or_insert_with(|| {
            groups.push((diagnostic, Vec::new()));
            groups.len() - 1
        });
        let ((first, repeats), line) = (&mut groups[position], diagnostic.span.line());
        if first.span.line() != line && repeats.last() != Some(&line.to_string()) {
            repeats.push(line.to_string());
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
    let mut place = Place::path(printable(&span.text.name));
    if span.text.origin != Origin::Variable && !span.text.content.is_empty() {
        place = place.line(span.line()).char_column(span.column());
    }
    let snippet = safe_excerpt(diagnostic).and_then(shorten).map(|(line, marked)| {
        Snippet::source(line).line_start(span.line()).annotation(AnnotationKind::Primary.span(marked))
    });
    let note = (!repeats.is_empty()).then(|| Level::NOTE.message(format!("also on line {}", repeats.join(", "))));
    let help = diagnostic.help.as_ref().map(|help| Level::HELP.message(printable(help)));
    let title = level.primary_title(&diagnostic.message).id(diagnostic.code.name());
    let group = title.element(place).elements(snippet).elements(note).elements(help);
    // An excerpt may start in mid-line, so it has no path of its own. The renderer then prints an empty `:::` header.
    let rendered = Renderer::styled().render(&[group]);
    let lines = rendered.lines().filter(|line| anstream::adapter::strip_str(line).to_string().trim() != ":::");
    lines.collect::<Vec<_>>().join("\n")
}

/// Joins an excerpt into a short line, and gives the range to mark in it. A blank line gives `None`.
fn shorten(Excerpt { before, marked, after }: Excerpt) -> Option<(String, Range<usize>)> {
    let before = &before[before.ceil_char_boundary(before.len().saturating_sub(CONTEXT_BYTES))..];
    let marked = &marked[..marked.floor_char_boundary(CONTEXT_BYTES)];
    let after = &after[..after.floor_char_boundary(CONTEXT_BYTES)];
    // The renderer hides only ASCII's control characters. `¤` has as many bytes as each of the others.
    let line = format!("{before}{marked}{after}").replace(|c: char| c.is_control() && !c.is_ascii(), "¤");
    (!line.trim().is_empty()).then(|| (line, before.len()..before.len() + marked.len()))
}
