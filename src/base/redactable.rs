//! Text that may hold a secret: a value from `$env{}`, a key or a password.
//!
//! It prints as it was written, with `$env{NAME}` in the secret's place, so no output is ever searched for a secret.
//! Only [`Redactable::expose`] gives the real text, for Envoy's resources and for opening files.

use std::cell::Cell;
use std::fmt;
use std::hash::{Hash, Hasher};

use serde::{Serialize, Serializer};

/// What stands for a secret starts with this, and ends at the next `}`.
pub const PLACEHOLDER: &str = "$env{";

/// Stands for a secret that did not come from one variable.
pub const CONCEALED: &str = "(secret)";

/// Two are equal if they also print alike. The hash is of the real text alone.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Redactable {
    real: Box<str>,
    /// `None` if it holds no secret.
    redacted: Option<Box<str>>,
}

thread_local! {
    static IS_MASKING: Cell<bool> = const { Cell::new(false) };
    static HAS_EXPOSED: Cell<bool> = const { Cell::new(false) };
}

impl Redactable {
    pub fn new(real: &str, shown: &str) -> Redactable {
        Redactable { real: real.into(), redacted: (real != shown).then(|| shown.into()) }
    }

    /// A key or password, which is a secret even where it was written out.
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

    /// The real text, which must reach no output. Within [`masked`], it is the shown one.
    pub fn expose(&self) -> &str {
        expose(&self.real, self.redacted.as_deref())
    }

    /// Changes the real text and the shown one alike.
    pub fn map<S: AsRef<str>>(&self, change: impl Fn(&str) -> S) -> Redactable {
        let real = change(&self.real);
        match &self.redacted {
            Some(redacted) => Redactable::new(real.as_ref(), change(redacted).as_ref()),
            None => real.as_ref().into(),
        }
    }

    /// Another spelling of the real text. A secret still prints as it was written.
    pub fn respelled(&self, real: &str) -> Redactable {
        Redactable { real: real.into(), redacted: self.redacted.clone() }
    }

    pub fn trim(&self) -> Redactable {
        self.map(|text| text.trim().to_owned())
    }

    /// If a secret holds the separator, each part prints as the whole.
    pub fn split(&self, separator: char) -> Vec<Redactable> {
        let [real, shown] = [&self.real, self.shown()].map(|text| text.split(separator).collect::<Vec<_>>());
        let shown = |index: usize| if real.len() == shown.len() { shown[index] } else { self.shown() };
        real.iter().enumerate().map(|(index, part)| Redactable::new(part, shown(index))).collect()
    }
}

/// As [`Redactable::expose`], for a type that keeps the two texts itself.
pub fn expose<'a>(real: &'a str, redacted: Option<&'a str>) -> &'a str {
    let Some(redacted) = redacted else { return real };
    HAS_EXPOSED.set(true);
    if IS_MASKING.get() { redacted } else { real }
}

fn with_masking<T>(is_masking: bool, work: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            IS_MASKING.set(self.0);
        }
    }
    let _restore = Restore(IS_MASKING.replace(is_masking));
    work()
}

/// Runs `encode` with every secret replaced by its placeholder. So one encoder makes what Envoy gets and what people
/// see of it, and a new feature cannot forget to hide anything.
pub fn masked<T>(encode: impl FnOnce() -> T) -> T {
    with_masking(true, encode)
}

/// Within [`masked`], runs `encode` on the real texts. Elsewhere it gives `None`.
pub fn unmasked<T>(encode: impl FnOnce() -> T) -> Option<T> {
    IS_MASKING.get().then(|| with_masking(false, encode))
}

/// Also tells whether `encode` used a secret.
pub fn traced<T>(encode: impl FnOnce() -> T) -> (T, bool) {
    let before = HAS_EXPOSED.replace(false);
    let (encoded, has_exposed) = (encode(), HAS_EXPOSED.get());
    HAS_EXPOSED.set(before || has_exposed);
    (encoded, has_exposed)
}

/// For printing.
pub fn join(texts: &[Redactable], separator: &str) -> String {
    texts.iter().map(Redactable::shown).collect::<Vec<_>>().join(separator)
}

/// For Envoy.
pub fn expose_all(texts: &[Redactable]) -> Vec<String> {
    texts.iter().map(|text| text.expose().into()).collect()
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
        assert_eq!(
            format!("{secret} {secret:?} {}", serde_json::json!(secret)),
            r#"a/$env{A} "a/$env{A}" "a/$env{A}""#
        );
        assert_eq!((masked(|| secret.expose()), secret.expose()), ("a/$env{A}", "a/hunter2"));
        assert_eq!(masked(|| unmasked(|| secret.expose())), Some("a/hunter2"));
        assert_eq!([traced(|| secret.expose()).1, traced(|| secret.shown()).1], [true, false]);
    }

    #[test]
    fn the_parts_of_a_list_stay_secret() {
        let parts = |real, shown| join(&Redactable::new(real, shown).split(','), " ");
        assert_eq!(parts("a,b", "a,$env{B}"), "a $env{B}");
        assert_eq!(parts("a,b,c", "a,$env{B}"), "a,$env{B} a,$env{B} a,$env{B}");
    }
}
