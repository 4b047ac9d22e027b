//! Reads typed values from nodes. A value of the wrong type is reported and read as `None`.
//!
//! No message here quotes the value: it may have come from `$env{}`.

use std::ops::RangeInclusive;

use super::{Kind, Node, hints};
use crate::base::redactable::PLACEHOLDER;
use crate::base::{Code, Diagnostic, Origin, Redactable, Report, Spanned, dialects, duration, quoted};

impl<'a> Node<'a> {
    /// Reports an error and returns true if this node is a `$env{}` whose variable is not set.
    pub fn reject_unset(self, report: &Report) -> bool {
        let unset = self.slot().kind == Kind::Unset;
        if unset {
            let message = format!("the environment variable {} is not set", quoted(self.pooled()));
            let help = "set it where hourgate runs; in a pipeline, give `check` and `diff` --no-secrets";
            report.add(Diagnostic::error(Code::UnsetEnv, &self.span(), message).help(help));
        }
        unset
    }

    /// Reports each scalar in this node whose bytes did not decode. The typed readers below do this themselves, so call
    /// it only for a key or a [raw scalar](Node::scalar) that hourgate uses.
    pub fn require_decoded(self, report: &Report) {
        for span in self.subtree().map(|index| self.document.node(index).span()) {
            if let Some(offset) = span.as_str().find(char::REPLACEMENT_CHARACTER)
                && span.text.origin != Origin::Variable
            {
                let at = span.text.span(span.range().start + offset..span.range().end);
                let error = Diagnostic::error(Code::Syntax, &at, "a character here was not saved as UTF-8");
                report.add_recoverable(error.help(hints::SAVE_AS_UTF8));
            }
        }
    }

    pub fn reject(self, expected: &str, report: &Report) {
        if !self.reject_unset(report) {
            report.add(Diagnostic::error(Code::InvalidValue, &self.span(), format!("expected {expected}")));
        }
    }

    /// Reports an empty list, and says what was `expected`.
    pub fn require_items(self, expected: &str, report: &Report) {
        if self.one_or_many().next().is_none() {
            self.reject(expected, report);
        }
    }

    /// Converts a scalar, and reports what was `expected` if that fails.
    pub fn parse<T>(self, expected: &str, report: &Report, convert: impl FnOnce(&'a str) -> Option<T>) -> Option<T> {
        // Only config.toml reads the environment, so that no API file can leak a secret.
        if self.scalar().is_some_and(|text| text.contains(PLACEHOLDER)) && self.span().text.origin == Origin::Api {
            let message = "`$env{…}` is replaced only in config.toml, so here it is plain text";
            let help = "write this setting in config.toml, or use an environment's ${variable}";
            report.add(Diagnostic::warning(Code::NotSupported, &self.span(), message).help(help));
        }
        self.require_decoded(report);
        let value = self.scalar().and_then(convert);
        if value.is_none() {
            self.reject(expected, report);
        }
        value
    }

    pub fn text(self, report: &Report) -> Option<Spanned<Redactable>> {
        self.parse("text", report, |_| Some(Spanned { value: self.redactable()?, span: self.span() }))
    }

    /// Reads one trimmed line of text, which is fit for an HTTP header or a file name.
    pub fn line(self, report: &Report) -> Option<Redactable> {
        self.parse("one line of text", report, |text| {
            let is_line = !text.trim().is_empty() && !text.trim().contains(char::is_control);
            if is_line { Some(self.redactable()?.trim()) } else { None }
        })
    }

    /// Reads a list of lines, or one line, and splits each at its commas. Empty words are dropped.
    pub fn words(self, report: &Report) -> Vec<Redactable> {
        let lines = self.one_or_many().filter(|item| item.scalar() != Some("")).filter_map(|item| item.line(report));
        let words = lines.flat_map(|line| line.split(',')).map(|word| word.trim());
        words.filter(|word| !word.expose().is_empty()).collect()
    }

    /// Reads a list, or splits one string at its commas. A string with commas only in `{templates}` stays whole.
    pub fn listed(self, report: &Report) -> Vec<Spanned<Redactable>> {
        let texts = self.one_or_many().filter_map(|item| item.text(report));
        let split = |Spanned { value, span }: Spanned<Redactable>| {
            let has_commas = !self.is_list() && dialects::outline(value.expose()).contains(',');
            let parts = if has_commas { value.split(',') } else { vec![value] };
            parts.into_iter().map(move |part| Spanned { value: part.trim(), span: span.clone() })
        };
        texts.flat_map(split).collect()
    }

    pub fn boolean(self, report: &Report) -> Option<bool> {
        self.parse("`true` or `false`", report, |text| match text.trim().to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" => Some(true),
            "false" | "no" | "off" => Some(false),
            _ => None,
        })
    }

    pub fn integer(self, range: RangeInclusive<u32>, report: &Report) -> Option<u32> {
        let expected = match (range.start(), range.end()) {
            (least, &u32::MAX) => format!("a whole number, {least} or more"),
            (least, most) => format!("a whole number from {least} to {most}"),
        };
        self.parse(&expected, report, |text| duration::whole_number(text).filter(|whole| range.contains(whole)))
    }

    pub fn one_of<T: Copy>(self, choices: &[(&str, T)], report: &Report) -> Option<T> {
        let names: Vec<String> = choices.iter().map(|(name, _)| format!("`{name}`")).collect();
        self.parse(&format!("one of {}", names.join(", ")), report, |text| {
            choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim())).map(|(_, value)| *value)
        })
    }
}
