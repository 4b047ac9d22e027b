//! A route: its identity and its policy, and who reaches its backend.

use std::borrow::Cow;
use std::sync::Arc;

use super::access::protection::Access;
use super::policy::Policy;
use super::routing::path::has_escaped_slash;
use super::routing::route_id::{Host, RouteId};
use crate::base::Redactable;
use crate::input::openapi::security;

#[derive(Clone)]
pub struct Route {
    pub id: RouteId,
    /// Routes of one API share a policy if their settings come from the same levels.
    pub policy: Arc<Policy>,
    /// An index into the spec's operations, followed by the API's added and former operations.
    pub(super) operation: usize,
}

/// Why the gateway answers a route's requests itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Refusal {
    Hidden,
    Closed,
}

impl Route {
    pub fn refusal(&self) -> Option<Refusal> {
        if self.is_hidden() {
            return Some(Refusal::Hidden);
        }
        self.policy.access.value.is_closed().then_some(Refusal::Closed)
    }

    /// Whether its backend can be reached, by callers with the right credentials if it needs any.
    pub fn has_backend(&self) -> bool {
        self.refusal().is_none()
    }

    /// Whether anyone can reach its backend.
    pub fn is_open(&self) -> bool {
        self.has_backend() && self.policy.access.value.admits_anyone()
    }

    /// Whether the route has a refusal or a limit that a request through another route must not get around.
    pub fn is_restricted(&self) -> bool {
        !self.is_open() || self.policy.has_limit()
    }

    /// Whether a matching `path` gets 400, for having an escaped slash in a template of one segment.
    pub fn refuses_slash_in(&self, path: &str) -> bool {
        let has_one = |place: usize| path.split('/').nth(place + 1).is_some_and(has_escaped_slash);
        !self.policy.encoded_slashes.value && self.id.path.single_segments().any(has_one)
    }

    /// Whether the path that its backend sees starts like the base path, though the backend's URL is not that path.
    pub fn repeats_base_path(&self) -> bool {
        let (base, own) = (&self.policy.base_path.value, self.policy.backend.value.path.expose());
        let (segments, count) = (|| self.id.path.literals(), base.segments());
        let seen = own.split('/').skip(1).map(Some).chain(segments().skip(count));
        count > 0 && own != base.0.expose() && seen.take(count).eq(segments().take(count))
    }

    /// Whether the route is closed because nobody can meet the `security` in its file.
    pub fn is_closed_by_security(&self) -> bool {
        let access = &self.policy.access;
        access.value == Access::Closed && access.from.position.as_ref().is_some_and(|at| at.key == security::KEY)
    }

    /// Whether it is certain that whoever reaches its backend also reaches that of `other`.
    pub fn is_within(&self, other: &Route) -> bool {
        !self.has_backend() || (!other.is_hidden() && self.policy.access.value.is_within(&other.policy.access.value))
    }

    /// Under Choreo Connect's rules, a protected route's credential picks the side, and not the host.
    pub fn takes_side_from_credential(&self) -> bool {
        !self.is_hidden() && self.policy.access.value.protection().is_some_and(|protection| protection.choreo.is_some())
    }

    /// A copy for showing, with a [redacted](super::routing::path::Template::redacted) path.
    pub fn with_redacted_path(&self) -> Route {
        Route { id: RouteId { path: self.id.path.redacted().into(), ..self.id.clone() }, ..self.clone() }
    }

    pub fn is_hidden(&self) -> bool {
        !self.policy.expose.value
    }

    /// The `hosts` of the route's API, if it has any.
    pub fn own_hosts(&self) -> &[Redactable] {
        if self.id.host.is_some() { &self.policy.hosts.value } else { &[] }
    }

    /// The ids that no other file may have: one for each host. A hidden route claims nothing, so that two services
    /// can each hide their `/health`.
    pub fn claims(&self) -> impl Iterator<Item = Cow<'_, RouteId>> {
        let hosts = if self.is_hidden() { 0 } else { self.own_hosts().len().max(1) };
        (0..hosts).map(|index| match index {
            0 => Cow::Borrowed(&self.id),
            _ => Cow::Owned(RouteId { host: Some(Host(self.own_hosts()[index].clone().into())), ..self.id.clone() }),
        })
    }
}
