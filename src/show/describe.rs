//! How a value of a policy is put in words and in JSON, with its secrets hidden.

use std::sync::Arc;

use serde_json::Value;

use crate::config::Secrets;

pub trait Describe {
    /// All of it in one line. `diff` compares this, so values that differ in effect must differ here.
    fn text(&self) -> String;

    /// For a cell of a table.
    fn brief(&self) -> String {
        self.text()
    }

    /// For `explain`, where there is room.
    fn lines(&self) -> Vec<String> {
        vec![self.text()]
    }

    fn json(&self) -> Value {
        self.text().into()
    }

    /// Whether it may hold text that a user wrote, and so a secret. hourgate's own words are never hidden.
    fn has_users_text(&self) -> bool {
        true
    }
}

impl<T: Describe> Describe for Option<T> {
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

    fn has_users_text(&self) -> bool {
        self.as_ref().is_some_and(T::has_users_text)
    }
}

impl<T: Describe + ?Sized> Describe for Arc<T> {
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

    fn has_users_text(&self) -> bool {
        T::has_users_text(self)
    }
}

/// A value as users may see it.
#[derive(Clone, Copy)]
pub struct Shown<'a> {
    value: &'a dyn Describe,
    /// `None` for a value that can hold none.
    secrets: Option<&'a Secrets>,
}

impl<'a> Shown<'a> {
    pub fn new(value: &'a dyn Describe, secrets: &'a Secrets) -> Shown<'a> {
        Shown { value, secrets: value.has_users_text().then_some(secrets) }
    }

    fn hide(self, text: String) -> String {
        self.secrets.map(|secrets| secrets.hide(&text)).unwrap_or(text)
    }

    /// The same for a value that two policies share.
    pub fn address(self) -> *const () {
        std::ptr::from_ref(self.value).cast()
    }

    /// With its secrets, for comparing.
    pub fn exposed_text(self) -> String {
        self.value.text()
    }

    pub fn brief(self) -> String {
        self.hide(self.value.brief())
    }

    pub fn lines(self) -> Vec<String> {
        self.value.lines().into_iter().map(|line| self.hide(line)).collect()
    }

    pub fn json(self) -> Value {
        let mut json = self.value.json();
        self.secrets.inspect(|secrets| secrets.hide_in_json(&mut json));
        json
    }
}
