//! Parses YAML and JSON into a tree.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use granit_parser::{Event, Options, Parser, ScalarStyle, ScanError};

use super::{Document, Kind, hints};
use crate::base::{Code, Diagnostic, Span, Text, limits};

pub struct Parsed {
    pub document: Document,
    /// Where a second document with content starts.
    pub second_document: Option<Span>,
}

pub fn parse(text: &Arc<Text>) -> Result<Parsed, Diagnostic> {
    hints::check_encoding(text)?;
    build(text, &text.content).or_else(|error| match replace_forbidden_characters(&text.content) {
        Some(cleaned) if error.code == Code::Syntax => build(text, &cleaned),
        _ => Err(error),
    })
}

/// Replaces the characters and lone surrogates that JSON allows and YAML forbids, which turn up in descriptions.
/// Each replacement has the same length, so positions hold. Gives `None` if there is nothing to replace.
fn replace_forbidden_characters(content: &str) -> Option<String> {
    let swap = |c: char| match c {
        '\u{7F}' => '?',
        '\u{80}'..='\u{9F}' => '¿',
        '\u{FEFF}' | '\u{FFFE}' | '\u{FFFF}' => char::REPLACEMENT_CHARACTER,
        other => other,
    };
    let mut cleaned: String = content.chars().map(swap).collect();
    let surrogate = |at: usize| {
        let digits = content.get(at..at + 6)?.strip_prefix("\\u")?;
        u16::from_str_radix(digits, 16).ok().filter(|unit| (0xD800..0xE000).contains(unit))
    };
    let mut paired_until = 0;
    for (at, _) in content.match_indices("\\u") {
        match (surrogate(at), surrogate(at + 6)) {
            (Some(..0xDC00), Some(0xDC00..)) => paired_until = at + 12,
            (Some(_), _) if at >= paired_until => cleaned.replace_range(at..at + 6, "\\uFFFD"),
            _ => {}
        }
    }
    (cleaned != content).then_some(cleaned)
}

/// How big a node is once its aliases are followed.
#[derive(Clone, Copy)]
struct Extent {
    nodes: u64,
    depth: usize,
}

const LEAF: Extent = Extent { nodes: 1, depth: 0 };

struct OpenCollection {
    index: u32,
    anchor: usize,
    extent: Extent,
}

struct Builder {
    document: Document,
    open: Vec<OpenCollection>,
    /// The slot and extent of each anchor's node, by the parser's number for the anchor.
    anchors: HashMap<usize, (u32, Extent)>,
    aliased_nodes: u64,
}

fn build(text: &Arc<Text>, content: &str) -> Result<Parsed, Diagnostic> {
    let mut options = Options::default();
    options.emit_comments = false;
    options.simple_key_max_lookahead = 65536;
    let mut parser = Parser::new_from_str_with_options(content, options);
    let is_json = content.trim_start().starts_with('{');
    let mut builder =
        Builder { document: Document::new(text), open: Vec::new(), anchors: HashMap::new(), aliased_nodes: 0 };
    while let Some(next) = parser.next_event() {
        let (event, span) = next.map_err(|error| syntax_error(text, content, &error))?;
        let range = span.byte_range().unwrap_or_default();
        // This event starts a document's root. Empty documents before and after the real one do not count.
        if builder.open.is_empty() && event.is_node() {
            if builder.document.slots.first().is_none_or(|root| root.kind == Kind::Null) {
                builder.document.slots.clear();
            } else if event.scalar().is_some_and(|(value, style)| scalar_kind(value, style) == Kind::Null) {
                continue;
            } else {
                return Ok(Parsed { document: builder.document, second_document: Some(text.span(range)) });
            }
        }
        // YAML would take the comment for the start of the next key, which would then be lost in silence.
        if is_json
            && let Event::Scalar { value, style: ScalarStyle::Plain { .. }, .. } = &event
            && hints::is_json_comment(value)
        {
            let error = Diagnostic::error(Code::Syntax, &text.span(range), "JSON has no comments");
            return Err(error.help(hints::REMOVE_COMMENT));
        }
        builder.add_event(&event, range)?;
    }
    if builder.document.slots.is_empty() {
        builder.document.push_scalar(Kind::Null, "", 0..0);
    }
    Ok(Parsed { document: builder.document, second_document: None })
}

fn syntax_error(text: &Arc<Text>, content: &str, error: &ScanError) -> Diagnostic {
    let marker = error.marker();
    let nth_char = || content.char_indices().nth(marker.index()).map(|(at, _)| at);
    let at = marker.byte_offset().or_else(nth_char).unwrap_or(content.len()).min(content.trim_end().len());
    let span = text.span(at..at + 1);
    if error.info().contains("recursion limit") {
        return too_deep(&span);
    }
    let usual = "check the indentation, brackets and quotes here and on the lines just above";
    Diagnostic::error(Code::Syntax, &span, format!("not valid YAML or JSON: {}", error.info()))
        .help(hints::remedy(&span).unwrap_or(usual))
}

fn scalar_kind(value: &str, style: ScalarStyle) -> Kind {
    match (value, style) {
        ("" | "~" | "null" | "Null" | "NULL", ScalarStyle::Plain { .. }) => Kind::Null,
        ("<<", ScalarStyle::Plain { .. }) => Kind::MergeKey,
        _ => Kind::Scalar,
    }
}

fn too_deep(span: &Span) -> Diagnostic {
    Diagnostic::error(Code::LimitExceeded, span, format!("nested more than {} levels deep", limits::NESTING))
        .help("move the deep part under `components` and refer to it with `$ref`")
}

impl Builder {
    fn add_event(&mut self, event: &Event<'_>, range: Range<usize>) -> Result<(), Diagnostic> {
        match event {
            Event::Scalar { value, style, anchor_id, .. } => {
                let index = self.document.push_scalar(scalar_kind(value, *style), value, range);
                self.finish(index, *anchor_id, LEAF);
            }
            Event::SequenceStart { anchor_id, .. } => self.start(Kind::List, *anchor_id, range)?,
            Event::MappingStart { anchor_id, .. } => self.start(Kind::Map, *anchor_id, range)?,
            Event::SequenceEnd { .. } | Event::MappingEnd { .. } => {
                if let Some(OpenCollection { index, anchor, extent }) = self.open.pop() {
                    self.document.close(index);
                    self.finish(index, anchor, Extent { depth: extent.depth + 1, ..extent });
                }
            }
            Event::Alias { anchor_id, .. } => self.alias(*anchor_id, range)?,
            _ => {}
        }
        Ok(())
    }

    fn start(&mut self, kind: Kind, anchor: usize, range: Range<usize>) -> Result<(), Diagnostic> {
        if self.open.len() >= limits::NESTING {
            return Err(too_deep(&self.document.text.span(range)));
        }
        self.open.push(OpenCollection { index: self.document.open(kind, range.start), anchor, extent: LEAF });
        Ok(())
    }

    fn alias(&mut self, anchor: usize, range: Range<usize>) -> Result<(), Diagnostic> {
        let known = self.anchors.get(&anchor).filter(|(target, _)| (*target as usize) < self.document.slots.len());
        let Some(&(target, extent)) = known else {
            // An alias inside its own anchor makes a recursive schema, which routing never reads.
            let index = self.document.push_scalar(Kind::Null, "", range);
            self.finish(index, 0, LEAF);
            return Ok(());
        };
        self.aliased_nodes += extent.nodes;
        if self.aliased_nodes > limits::ALIASED_NODES {
            let message = format!("aliases repeat more than {} nodes", limits::ALIASED_NODES);
            return Err(Diagnostic::error(Code::LimitExceeded, &self.document.text.span(range), message)
                .help("use `$ref` in place of the largest anchors"));
        }
        if self.open.len() + extent.depth > limits::NESTING {
            return Err(too_deep(&self.document.text.span(range)));
        }
        let index = self.document.push(Kind::Alias, range, target..target);
        self.finish(index, 0, extent);
        Ok(())
    }

    /// Records a complete node under its anchor, where 0 means none, and adds it to its parent's extent.
    fn finish(&mut self, index: u32, anchor: usize, extent: Extent) {
        if anchor != 0 {
            self.anchors.insert(anchor, (index, extent));
        }
        if let Some(OpenCollection { extent: parent, .. }) = self.open.last_mut() {
            parent.nodes += extent.nodes;
            parent.depth = parent.depth.max(extent.depth);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::text::Origin;

    fn read(content: &str) -> Result<Parsed, Diagnostic> {
        parse(&Text::new("f", content, Origin::Api))
    }

    #[test]
    fn own_keys_beat_merged_ones_and_earlier_merges_beat_later() {
        let parsed = read("a: &a {x: 1, y: 1}\nb: &b {y: 2, z: 2}\nc: {<<: [*a, *b], x: 3}").unwrap();
        let entries = parsed.document.root().get("c").unwrap().entries();
        let pairs: Vec<_> = entries.iter().map(|(key, value)| (key.name(), value.name())).collect();
        assert_eq!(pairs, [("x", "3"), ("y", "1"), ("z", "2")]);
    }

    #[test]
    fn valid_json_that_yaml_forbids_is_read() {
        let parsed = read("{\n\t\"d\":\t\"\u{7f}\u{92}\u{ffff} \\ud83d \\/\",\n\t\"k\":\"\\ud83d\\ude00\"}").unwrap();
        assert_eq!(parsed.document.root().get("k").unwrap().name(), "😀");
    }

    #[test]
    fn a_comment_above_json_is_named_though_the_parser_fails_later() {
        let error = read("// exported today\n{\n  \"a\": 1\n}").err().unwrap();
        assert!(error.help.unwrap().contains("comment at the top"));
    }

    #[test]
    fn empty_documents_around_the_real_one_do_not_count() {
        let parsed = read("---\n---\na: 1\n---\n").unwrap();
        assert!(parsed.document.root().is_map() && parsed.second_document.is_none());
        assert_eq!(read("a: 1\n---\nb: 2").unwrap().second_document.unwrap().line(), 3);
    }
}
