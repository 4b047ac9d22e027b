//! The only way from a [`Redactable`] into a resource.
//!
//! The same code makes what a proxy gets and what `translate` and CSDS show. Only the [`Audience`] differs. So that no
//! feature can forget about secrets, clippy.toml forbids `expose` in the rest of `envoy`.

use std::cell::Cell;

use crate::base::Redactable;
use crate::input::config::Prefix;

/// Who will read a resource.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Audience {
    /// A proxy gets the real text of each secret.
    #[default]
    Proxy,
    /// People get a placeholder, such as `$env{NAME}`.
    People,
}

/// Gives the texts for one resource, and records whether any of them holds a secret.
pub struct Redactor {
    pub audience: Audience,
    has_seen_secret: Cell<bool>,
}

#[expect(clippy::disallowed_methods, reason = "this is where secrets enter a resource")]
impl Redactor {
    pub fn new(audience: Audience) -> Redactor {
        Redactor { audience, has_seen_secret: Cell::new(false) }
    }

    pub fn text<'a>(&self, text: &'a Redactable) -> &'a str {
        self.note(text.is_secret());
        if self.audience == Audience::Proxy { text.expose() } else { text.shown() }
    }

    pub fn texts(&self, texts: &[Redactable]) -> Vec<String> {
        texts.iter().map(|text| self.text(text).into()).collect()
    }

    pub fn prefix(&self, prefix: &Prefix) -> String {
        self.text(&Redactable::new(prefix.expose(), &prefix.to_string())).into()
    }

    /// Records a secret that enters the resource in another way, as in a route's path.
    pub fn note(&self, is_secret: bool) {
        self.has_seen_secret.set(self.has_seen_secret.get() || is_secret);
    }

    pub fn has_seen_secret(&self) -> bool {
        self.has_seen_secret.get()
    }
}
