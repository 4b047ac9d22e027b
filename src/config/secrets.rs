//! Keeps what came from `$env{}` out of everything that hourgate prints.

/// Shorter values would match all over unrelated text, and hide nothing.
const SHORTEST_SECRET: usize = 3;

#[derive(Clone, Default)]
pub struct Secrets {
    /// Each value and what to show in its place, longest first.
    values: Vec<(String, String)>,
}

impl Secrets {
    pub(super) fn add(&mut self, name: &str, value: &str) {
        let mut forms = vec![value.to_owned(), value.to_lowercase(), value.trim_matches('/').to_owned()];
        // A URL reaches the output in pieces.
        let with_scheme = if value.contains("://") { value.to_owned() } else { format!("http://{value}") };
        if let Ok(url) = url::Url::parse(&with_scheme) {
            forms.extend(url.host_str().map(str::to_owned));
            forms.push(url.path().trim_end_matches('/').to_owned());
        }
        let is_timeout_or_port = crate::base::duration::parse(value, crate::base::duration::Unit::Millis).is_ok();
        forms.retain(|form| form.len() >= SHORTEST_SECRET && !is_timeout_or_port);
        self.values.extend(forms.into_iter().map(|form| (form, format!("$env{{{name}}}"))));
        self.values.sort_by_key(|(form, _)| std::cmp::Reverse(form.len()));
    }

    pub fn hide(&self, text: &str) -> String {
        if self.values.is_empty() {
            return text.to_owned();
        }
        let mut shown = String::new();
        let mut rest = text;
        while let Some(next) = rest.chars().next() {
            let secret = self.values.iter().find(|(value, _)| rest.starts_with(value));
            let length = secret.map_or(next.len_utf8(), |(value, _)| value.len());
            shown.push_str(secret.map_or(&rest[..length], |(_, stand_in)| stand_in));
            rest = &rest[length..];
        }
        shown
    }
}
