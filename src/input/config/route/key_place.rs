//! Where a request has an API key.

use std::fmt;

use super::headers;
use crate::input::config::security::{AUTHORIZATION, CLIENT_ID};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyPlace {
    pub part: Part,
    /// The name of a header is in lower case.
    pub name: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Part {
    Header,
    Query,
    Cookie,
    /// A header's value after the word `Bearer`.
    Bearer,
}

impl KeyPlace {
    /// Takes the `in` and `name` of an OpenAPI scheme. Gives `None` for a place that no caller could use.
    pub fn new(part: &str, name: &str) -> Option<KeyPlace> {
        let parts = [Part::Header, Part::Query, Part::Cookie];
        let part = parts.into_iter().find(|known| known.name().eq_ignore_ascii_case(part))?;
        if part == Part::Header {
            let name = name.to_ascii_lowercase();
            return (headers::may_set_on_request(&name) && name != CLIENT_ID).then_some(KeyPlace { part, name });
        }
        (!name.is_empty() && !name.contains(char::is_control)).then(|| KeyPlace { part, name: name.into() })
    }

    /// Reads `header:NAME`, `query:NAME`, `cookie:NAME` or `bearer`.
    pub fn parse(text: &str) -> Option<KeyPlace> {
        match text.split_once(':') {
            Some((part, name)) => KeyPlace::new(part.trim(), name.trim()),
            None => text.trim().eq_ignore_ascii_case(Part::Bearer.name()).then(KeyPlace::bearer),
        }
    }

    /// `Authorization: Bearer KEY`.
    pub fn bearer() -> KeyPlace {
        KeyPlace { part: Part::Bearer, name: AUTHORIZATION.into() }
    }

    pub fn header(&self) -> Option<&str> {
        matches!(self.part, Part::Header | Part::Bearer).then_some(&self.name)
    }
}

impl Part {
    pub fn name(self) -> &'static str {
        match self {
            Part::Header => "header",
            Part::Query => "query",
            Part::Cookie => "cookie",
            Part::Bearer => "bearer",
        }
    }
}

impl fmt::Display for KeyPlace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.part {
            Part::Bearer => write!(f, "header {}, after Bearer", self.name),
            part => write!(f, "{} {}", part.name(), self.name),
        }
    }
}
