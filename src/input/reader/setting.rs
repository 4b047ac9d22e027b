//! A value that knows which key set it, and where.

use std::sync::Arc;

use crate::base::{Span, Spanned};

/// The key that gave a value.
#[derive(Debug)]
pub struct Position {
    /// The key as the user spelled it.
    pub key: &'static str,
    /// Where the value is written, or `None` for the key's default.
    pub at: Option<Span>,
    /// The name of the `${variable}` that the value came through, at its definition.
    pub variable: Option<Box<Spanned<String>>>,
}

#[derive(Clone, Debug)]
pub struct Setting<T> {
    pub value: T,
    /// Shared, because every route that the setting reaches keeps it.
    pub position: Arc<Position>,
}

/// Compares the values, wherever they are written.
impl<T: PartialEq> PartialEq for Setting<T> {
    fn eq(&self, other: &Setting<T>) -> bool {
        self.value == other.value
    }
}

impl<T> Setting<T> {
    pub fn written(value: T, key: &'static str, at: Span) -> Setting<T> {
        Setting { value, position: Arc::new(Position { key, at: Some(at), variable: None }) }
    }

    pub fn by_default(value: T, key: &'static str) -> Setting<T> {
        Setting { value, position: Arc::new(Position { key, at: None, variable: None }) }
    }

    pub fn key(&self) -> &'static str {
        self.position.key
    }

    pub fn at(&self) -> Option<&Span> {
        self.position.at.as_ref()
    }

    /// Another value, from the same key.
    pub fn with<U>(&self, value: U) -> Setting<U> {
        Setting { value, position: self.position.clone() }
    }
}
