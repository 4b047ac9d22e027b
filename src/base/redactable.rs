//! Text that may hold a secret: a value from `$env{}`, a key or a password.
//!
//! It prints as it was written, with `$env{NAME}` in the secret's place, so no output is ever searched for a secret.
//! Only [`Redactable::expose`] gives the real text, for comparisons, for opening files and for Envoy.

use std::fmt;
use std::hash::{Hash, Hasher};

use serde::{Serialize, Serializer};

/// A secret's placeholder starts with this, and ends at the next `}`.
pub const PLACEHOLDER: &str = "$env{";

/// Stands for a secret that did not come from one variable.
pub const CONCEALED: &str = "(secret)";

/// Two values are equal if both their real and their shown texts are. The hash covers only the real text.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Redactable {
    real: Box<str>,
    /// The shown text, or `None` if there is no secret.
    redacted: Option<Box<str>>,
}

impl Redactable {
    pub fn new(real: &str, shown: &str) -> Redactable {
        Redactable { real: real.into(), redacted: (real != shown).then(|| shown.into()) }
    }

    /// Marks the whole text as a secret, as a key or password is even where it was written out.
    pub fn concealed(&self) -> Redactable {
        let is_one_variable = |shown: &&str| shown.starts_with(PLACEHOLDER) && shown.find('}') == Some(shown.len() - 1);
        let shown = self.redacted.as_deref().filter(is_one_variable).unwrap_or(CONCEALED);
        Redactable { real: self.real.clone(), redacted: Some(shown.into()) }
    }

    pub fn is_secret(&self) -> bool {
        self.redacted.is_some()
    }

    pub fn shown(&self) -> &str {
        self.redacted.as_deref().unwrap_or(&self.real)
    }

    /// The real text, which must reach no output.
    pub fn expose(&self) -> &str {
        &self.real
    }

    /// Changes the real text and the shown one alike.
    pub fn map<S: AsRef<str>>(&self, change: impl Fn(&str) -> S) -> Redactable {
        let real = change(&self.real);
        match &self.redacted {
            Some(redacted) => Redactable::new(real.as_ref(), change(redacted).as_ref()),
            None => real.as_ref().into(),
        }
    }

    /// Replaces the real text by another spelling. A secret still prints as it was written.
    pub fn respelled(&self, real: &str) -> Redactable {
        Redactable { real: real.into(), redacted: self.redacted.clone() }
    }

    pub fn trim(&self) -> Redactable {
        self.map(|text| text.trim().to_owned())
    }

    /// If a secret holds the separator, each part prints as the whole.
    pub fn split(&self, separator: char) -> Vec<Redactable> {
        let real: Vec<&str> = self.real.split(separator).collect();
        let shown: Vec<&str> = self.shown().split(separator).collect();
        let shown = |index: usize| if real.len() == shown.len() { shown[index] } else { self.shown() };
        real.iter().enumerate().map(|(index, part)| Redactable::new(part, shown(index))).collect()
    }
}

impl From<&str> for Redactable {
    fn from(text: &str) -> Redactable {
        Redactable { real: text.into(), redacted: None }
    }
}

impl From<String> for Redactable {
    fn from(text: String) -> Redactable {
        Redactable { real: text.into(), redacted: None }
    }
}

impl Hash for Redactable {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.real.hash(state);
    }
}

impl fmt::Display for Redactable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shown().fmt(f)
    }
}

impl fmt::Debug for Redactable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self.shown(), f)
    }
}

impl Serialize for Redactable {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.shown().serialize(serializer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_way_of_printing_gives_the_secret() {
        let secret = Redactable::new("a/hunter2", "a/$env{A}");
        let printed = format!("{secret} {secret:?} {}", serde_json::json!(secret));
        assert_eq!(printed, r#"a/$env{A} "a/$env{A}" "a/$env{A}""#);
        assert_eq!(secret.expose(), "a/hunter2");
    }

    #[test]
    fn the_parts_of_a_list_stay_secret() {
        let parts = |real, shown| crate::base::joined(Redactable::new(real, shown).split(','), " ");
        assert_eq!(parts("a,b", "a,$env{B}"), "a $env{B}");
        assert_eq!(parts("a,b,c", "a,$env{B}"), "a,$env{B} a,$env{B} a,$env{B}");
    }
}
