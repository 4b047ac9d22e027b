//! A route: its identity and its policy, and who reaches its backend.

use std::borrow::Cow;
use std::sync::Arc;

use super::access::protection::Access;
use super::policy::Policy;
use super::routing::path::has_escaped_slash;
use super::routing::route_id::{Host, RouteId};
use crate::base::redactable::Redactable;
use crate::input::openapi::security;

#[derive(Clone)]
pub struct Route {
    pub id: RouteId,
    /// Shared by the routes of an API whose levels say the same.
    pub policy: Arc<Policy>,
    /// Its place in the spec's operations, followed by the added and the former ones.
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
        match (self.policy.expose.value, &self.policy.access.value) {
            (false, _) => Some(Refusal::Hidden),
            (true, Access::Closed | Access::AwaitingMode) => Some(Refusal::Closed),
            (true, Access::Open | Access::Protected(_)) => None,
        }
    }

    /// Whether its backend can be reached, by callers with the right credentials if it needs any.
    pub fn has_backend(&self) -> bool {
        self.refusal().is_none()
    }

    /// Whether anyone can reach its backend.
    pub fn is_open(&self) -> bool {
        self.has_backend() && self.policy.access.value == Access::Open
    }

    /// Whether it has anything that a request through another route must not get around.
    pub fn is_restricted(&self) -> bool {
        !self.is_open() || self.policy.has_limit()
    }

    /// Whether it answers 400 to `path`, which it matches, for an escaped slash in a template of one segment.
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

    /// Whether the `security` in its file is one that nobody can meet.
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

    pub fn is_hidden(&self) -> bool {
        !self.policy.expose.value
    }

    /// Empty unless its API has `hosts`.
    pub fn own_hosts(&self) -> &[Redactable] {
        if self.id.host.is_some() { &self.policy.hosts.value } else { &[] }
    }

    /// What no other file may have: its id, on each of its hosts. A hidden route claims nothing, so that two services
    /// can each hide their `/health`.
    pub fn claims(&self) -> impl Iterator<Item = Cow<'_, RouteId>> {
        let on = |host: &Redactable| Cow::Owned(RouteId { host: Some(Host(host.clone().into())), ..self.id.clone() });
        let all = std::iter::once(Cow::Borrowed(&self.id)).chain(self.own_hosts().iter().skip(1).map(on));
        all.take_while(|_| !self.is_hidden())
    }
}
