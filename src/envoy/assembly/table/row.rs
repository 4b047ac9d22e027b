//! A row is one encoded route of a virtual host, with the method and the paths that it is sorted by.

use std::borrow::Cow;
use std::cell::OnceCell;

use crate::envoy::proto::encoding::Encoded;
use crate::envoy::routing::matching::Form;
use crate::model::ANY_METHOD;
use crate::model::routing::path::Template;

pub const OPTIONS: &str = "OPTIONS";

#[derive(Clone)]
pub struct Row<'a> {
    pub method: &'a str,
    pub path: &'a Template,
    /// The other paths of a guard.
    pub more_paths: Vec<&'a Template>,
    /// Set for the answer to an undeclared `OPTIONS`, whose bytes have no match yet.
    pub answers_options: Option<Form>,
    pub bytes: Cow<'a, [u8]>,
    /// The segments of `path`, once halving has asked for them.
    pub segments: OnceCell<Vec<Option<&'a str>>>,
}

impl<'a> Row<'a> {
    pub fn new(method: &'a str, path: &'a Template, bytes: Cow<'a, [u8]>) -> Row<'a> {
        Row { method, path, more_paths: Vec::new(), answers_options: None, bytes, segments: OnceCell::new() }
    }

    pub fn paths(&self) -> impl Iterator<Item = &'a Template> {
        [self.path].into_iter().chain(self.more_paths.iter().copied())
    }

    pub fn takes_options(&self) -> bool {
        [OPTIONS, ANY_METHOD].contains(&self.method)
    }

    pub fn takes_other_methods(&self) -> bool {
        self.method != OPTIONS
    }

    /// Adds the row to `rows`, or a copy for each of its [limits](super::Limits) if it has any.
    pub fn push_to(self, rows: &mut Vec<Row<'a>>, limits: Option<&Vec<Encoded>>) {
        match limits {
            Some(limits) => rows.extend(limits.iter().map(|limit| self.clone().with(limit))),
            None => rows.push(self),
        }
    }

    /// Appends the fields of `more` to the route.
    pub fn with(mut self, more: &Encoded) -> Row<'a> {
        self.bytes.to_mut().extend_from_slice(more.bytes());
        self
    }
}
