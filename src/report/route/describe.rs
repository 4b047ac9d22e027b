//! How a value of a policy is put in words and in JSON.

use std::hash::Hash;
use std::sync::Arc;

use serde_json::Value;

use crate::change::Fingerprint;

pub trait Describe: Fingerprint {
    /// The whole value in one line.
    fn text(&self) -> String;

    /// A short form, for a cell of a table.
    fn brief(&self) -> String {
        self.text()
    }

    /// A long form, for `explain`.
    fn lines(&self) -> Vec<String> {
        vec![self.text()]
    }

    fn json(&self) -> Value {
        self.text().into()
    }

    /// Whether two values with the same text may differ by a password.
    fn hides_secret(&self) -> bool {
        false
    }
}

impl<T: Describe + Hash> Describe for Option<T> {
    fn text(&self) -> String {
        self.as_ref().map_or_else(|| "none".into(), T::text)
    }

    fn brief(&self) -> String {
        self.as_ref().map_or_else(|| self.text(), T::brief)
    }

    fn lines(&self) -> Vec<String> {
        self.as_ref().map_or_else(|| vec![self.text()], T::lines)
    }

    fn json(&self) -> Value {
        self.as_ref().map_or(Value::Null, T::json)
    }

    fn hides_secret(&self) -> bool {
        self.as_ref().is_some_and(T::hides_secret)
    }
}

impl<T: Describe + Hash + ?Sized> Describe for Arc<T> {
    fn text(&self) -> String {
        T::text(self)
    }

    fn brief(&self) -> String {
        T::brief(self)
    }

    fn lines(&self) -> Vec<String> {
        T::lines(self)
    }

    fn json(&self) -> Value {
        T::json(self)
    }

    fn hides_secret(&self) -> bool {
        T::hides_secret(self)
    }
}
