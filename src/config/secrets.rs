//! Keeps what came from `$env{}` out of everything that hourgate prints.

use std::sync::Arc;

use serde_json::Value;

/// Shorter values would match all over unrelated text, and hide nothing.
const SHORTEST_SECRET: usize = 3;

#[derive(Clone, Default)]
pub struct Secrets {
    /// Each value and what to show in its place, longest first.
    values: Arc<Vec<(String, String)>>,
}

impl Secrets {
    pub(super) fn add(&mut self, name: &str, value: &str) {
        let mut forms = vec![value.to_owned(), value.trim().to_lowercase(), value.trim_matches('/').to_owned()];
        // A list or a URL reaches the output in pieces, and a path or a body escaped.
        forms.extend(value.split(',').map(|item| item.trim().to_owned()));
        let escaped = format!("{value:?}");
        forms.push(escaped[1..escaped.len() - 1].to_owned());
        let as_path = url::Url::parse(&format!("http://host/{}", value.trim_matches('/')));
        forms.extend(as_path.map(|url| url.path()[1..].to_owned()));
        let with_scheme = if value.contains("://") { value.to_owned() } else { format!("http://{value}") };
        if let Ok(url) = url::Url::parse(&with_scheme) {
            forms.extend(url.host_str().map(str::to_owned));
            forms.push(url.path().trim_end_matches('/').to_owned());
        }
        let is_timeout_or_port = crate::base::duration::parse(value, crate::base::duration::Unit::Millis).is_ok();
        forms.retain(|form| form.len() >= SHORTEST_SECRET && !is_timeout_or_port);
        self.extend(forms.into_iter().map(|form| (form, format!("$env{{{name}}}"))));
    }

    fn extend(&mut self, more: impl Iterator<Item = (String, String)>) {
        let values = Arc::make_mut(&mut self.values);
        values.extend(more);
        values.sort_by_key(|(form, _)| std::cmp::Reverse(form.len()));
    }

    /// These, and those of another config.toml.
    pub fn with(&self, other: &Secrets) -> Secrets {
        let mut both = self.clone();
        if !Arc::ptr_eq(&self.values, &other.values) {
            both.extend(other.values.iter().cloned());
        }
        both
    }

    pub fn hide(&self, text: &str) -> String {
        if self.values.is_empty() {
            return text.to_owned();
        }
        let mut shown = String::new();
        let mut rest = text;
        while let Some(next) = rest.chars().next() {
            let secret = self.values.iter().find_map(|(value, stand_in)| Some((&**stand_in, after(rest, value)?)));
            let (piece, later) = secret.unwrap_or_else(|| rest.split_at(next.len_utf8()));
            shown.push_str(piece);
            rest = later;
        }
        shown
    }

    pub fn hide_in_json(&self, value: &mut Value) {
        match value {
            _ if self.values.is_empty() => {}
            Value::String(text) => *text = self.hide(text),
            Value::Array(items) => items.iter_mut().for_each(|item| self.hide_in_json(item)),
            Value::Object(fields) => {
                for (key, mut value) in std::mem::take(fields) {
                    if key != "@type" {
                        self.hide_in_json(&mut value);
                    }
                    // The keys of a matcher tree are paths.
                    fields.insert(if key.starts_with('/') { self.hide(&key) } else { key }, value);
                }
            }
            _ => {}
        }
    }
}

/// What follows `secret` at the start of `text`, where a regex may have escaped any of its characters.
fn after<'a>(text: &'a str, secret: &str) -> Option<&'a str> {
    secret
        .chars()
        .try_fold(text, |rest, next| rest.strip_prefix(next).or_else(|| rest.strip_prefix('\\')?.strip_prefix(next)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_hidden_in_pieces_and_escaped() {
        for (value, printed, expected) in [
            ("https://a.test, https://b.test", "[https://b.test]", "[$env{A}]"),
            ("to ken=é", "http://h/to%20ken=%C3%A9", "http://h/$env{A}"),
            ("say \"no\"\n", r#"body "say \"no\"\n""#, "body \"$env{A}\""),
            ("it's\n", r#"body "it's\n""#, "body \"$env{A}\""),
            (" Inner.Test", "hosts inner.test", "hosts $env{A}"),
            ("/a.b+c", r"^/a\.b\+c/x", "^$env{A}/x"),
        ] {
            let mut secrets = Secrets::default();
            secrets.add("A", value);
            assert_eq!(secrets.hide(printed), expected);
        }
    }
}
