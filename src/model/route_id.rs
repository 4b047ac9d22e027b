//! A route's identity.

use std::sync::Arc;

use super::path::Template;
use crate::openapi::Side;

/// What no two routes share. It outlasts restarts, edits of the route's settings, renames of its file, and new names
/// for the templates in its path.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RouteId {
    pub environment: Arc<str>,
    pub side: Side,
    /// In upper case.
    pub method: Arc<str>,
    /// With the base path.
    pub path: Arc<Template>,
}

impl RouteId {
    /// "GET /orders/{id}": the route's name in Envoy, where its virtual host is named for the side.
    pub fn name(&self) -> String {
        format!("{} {}", self.method, self.path.text)
    }

    /// The inverse of [`RouteId::name`]. A proxy's environment, and the virtual host and route that it names for a
    /// request, so lead back to the route.
    pub fn parse(environment: &str, side: &str, name: &str) -> Option<RouteId> {
        let (method, path) = name.split_once(' ').filter(|(_, path)| path.starts_with('/'))?;
        Some(RouteId {
            environment: environment.into(),
            side: Side::BOTH.into_iter().find(|known| known.name() == side)?,
            method: method.into(),
            path: Arc::new(Template::parse(path).ok()?),
        })
    }
}
