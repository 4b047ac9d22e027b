//! A route's identity in traffic: a name that can be stored and sent, and a key that is a hash of that name.

use xxhash_rust::xxh3::xxh3_64;

use super::proto::RouteName;
use crate::base::redactable::PLACEHOLDER;
use crate::input::openapi::Side;
use crate::model::{RouteId, Template};

/// A hash of a [`RouteId`] that holds no secret. Keys are stored, so the way to compute them must never change.
pub type RouteKey = u64;

pub fn key_of(id: &RouteId) -> RouteKey {
    RouteName::from_id(id).key()
}

impl RouteName {
    pub fn from_id(id: &RouteId) -> RouteName {
        RouteName {
            environment: id.environment.to_string(),
            side: id.side.name().into(),
            method: id.method.to_string(),
            host: id.host.as_ref().map_or("", |host| host.0.shown()).into(),
            path: id.path.text.to_string(),
        }
    }

    /// Reads [the route's name in Envoy](RouteId::name).
    pub fn parse(environment: &str, side: Side, name: &str) -> Option<RouteName> {
        let (method, target) = name.split_once(' ')?;
        let (host, path) = target.split_at(target.find('/')?);
        let [environment, side, method, host, path] = [environment, side.name(), method, host, path].map(String::from);
        Some(RouteName { environment, side, method, host, path })
    }

    pub fn key(&self) -> RouteKey {
        // `$env{NAME}` becomes `$env(NAME)`, or the braces would be taken for a path parameter.
        let mut pieces = self.path.split(PLACEHOLDER);
        let first = pieces.next().unwrap_or_default().to_owned();
        let path = pieces.fold(first, |path, piece| path + "$env(" + &piece.replacen('}', ")", 1));
        let outline = Template::parse(&path).map_or(path, |template| template.outline());
        xxh3_64([&*self.environment, &self.side, &self.method, &self.host, &outline].join(" ").as_bytes())
    }
}
