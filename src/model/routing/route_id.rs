//! A route's identity.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use super::path::Template;
use crate::base::Redactable;
use crate::input::openapi::Side;

/// The method of a route that hides a path for all methods.
pub const ANY_METHOD: &str = "*";
pub const GET: &str = "GET";
pub const HEAD: &str = "HEAD";

/// No two exposed routes have the same id. An id outlasts restarts, edits of the route's settings, renames of its file, and new
/// names for the templates in its path.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RouteId {
    pub environment: Arc<str>,
    pub side: Side,
    /// The first of its API's `hosts`, if that has any.
    pub host: Option<Host>,
    /// The method as a request spells it.
    pub method: Arc<str>,
    /// The whole path, including the base path.
    pub path: Arc<Template>,
}

/// Two hosts are equal if their real texts are, however they are shown.
#[derive(Clone, Debug, Eq)]
pub struct Host(pub Arc<Redactable>);

impl PartialEq for Host {
    fn eq(&self, other: &Host) -> bool {
        self.0.expose() == other.0.expose()
    }
}

impl Hash for Host {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl RouteId {
    /// "GET /orders/{id}" or "GET api.example.com/orders/{id}": the route's name in Envoy.
    pub fn name(&self) -> String {
        format!("{} {}{}", self.method, self.host.as_ref().map_or("", |host| host.0.shown()), self.path.text)
    }

    /// The inverse of [`RouteId::name`]. A proxy's environment, the side of a request's host and the route that Envoy
    /// names for it so lead back to the route.
    pub fn parse(environment: &str, side: &str, name: &str) -> Option<RouteId> {
        let (method, target) = name.split_once(' ')?;
        let (host, path) = target.split_at(target.find('/')?);
        Some(RouteId {
            environment: environment.into(),
            side: Side::BOTH.into_iter().find(|known| known.name() == side)?,
            host: (!host.is_empty()).then(|| Host(Arc::new(host.into()))),
            method: method.into(),
            path: Arc::new(Template::parse(path).ok()?),
        })
    }

    pub fn is_for_any_method(&self) -> bool {
        *self.method == *ANY_METHOD
    }

    pub fn takes_method(&self, method: &str) -> bool {
        *self.method == *method || self.is_for_any_method()
    }
}
