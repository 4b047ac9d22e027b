//! What is known of a route's failures beside the tally of its whole window.

use std::time::Duration;

use super::proto::{self, Overload};
use super::stats::{blame, failing};
use super::{Cause, Tally};
use crate::base::Timeout;

/// Each route that times out is tried against this many inner routes, those that lose the most callers.
pub const MOST_INNER_ROUTES: usize = 20;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Incident {
    /// Only a running server has these.
    pub latest: Option<Box<Latest>>,
    /// Set if the route's backend is overloaded.
    pub overload: Option<Overload>,
    /// The route of another API that this route's timeouts seem to wait for.
    pub inner_call: Option<proto::RouteName>,
    /// The name of another API whose sick backend they may be waiting for.
    pub slow_api: Option<String>,
}

/// The requests of the last minute, or of the last five minutes if that had few.
#[derive(Clone, Debug, PartialEq)]
pub struct Latest {
    pub tally: Tally,
    pub span: Duration,
}

/// A route with some of its requests.
pub struct Hop<'a> {
    pub name: &'a proto::RouteName,
    pub file: &'a str,
    pub tally: &'a Tally,
}

/// The routes that keep their callers waiting, each with its file. Another route's timeouts may be waiting for one.
#[derive(Default)]
pub struct InnerRoutes(Vec<(proto::RouteName, String, Tally)>);

impl Incident {
    /// The main cause of its failures, if the route is failing now.
    pub fn failing(&self) -> Option<Cause> {
        failing::cause(self.latest_tally()?)
    }

    pub fn latest_tally(&self) -> Option<&Tally> {
        Some(&self.latest.as_ref()?.tally)
    }

    /// Adds what another replica has seen.
    pub fn merge(&mut self, other: Incident) {
        match (&mut self.latest, other.latest) {
            (Some(own), Some(more)) => {
                own.tally.merge(&more.tally);
                own.span = own.span.max(more.span);
            }
            (own, more) => *own = own.take().or(more),
        }
        self.overload = self.overload.or(other.overload);
        self.inner_call = self.inner_call.take().or(other.inner_call);
        self.slow_api = self.slow_api.take().or(other.slow_api);
    }

    pub fn to_proto(&self) -> Option<proto::Incident> {
        let (overload, inner_call, slow_api) = (self.overload, self.inner_call.clone(), self.slow_api.clone());
        let (latest, seconds) =
            (self.latest_tally().map(Tally::to_proto), self.latest.as_ref().map_or(0, |it| it.span.as_secs()));
        (*self != Incident::default()).then_some(proto::Incident { latest, seconds, overload, inner_call, slow_api })
    }

    pub fn from_proto(
        proto::Incident { latest, seconds, overload, inner_call, slow_api }: proto::Incident,
    ) -> Incident {
        let tally = latest.as_ref().and_then(Tally::from_proto);
        let latest = tally.map(|tally| Box::new(Latest { tally, span: Duration::from_secs(seconds) }));
        Incident { latest, overload, inner_call, slow_api }
    }
}

impl InnerRoutes {
    pub fn among<'a>(hops: impl Iterator<Item = Hop<'a>>) -> InnerRoutes {
        let mut slow: Vec<Hop<'_>> = hops.filter(|hop| blame::keeps_callers_waiting(hop.tally)).collect();
        slow.sort_by_key(|hop| std::cmp::Reverse(hop.tally.left.total()));
        let owned = |Hop { name, file, tally }: Hop<'_>| (name.clone(), file.to_owned(), tally.clone());
        InnerRoutes(slow.into_iter().take(MOST_INNER_ROUTES).map(owned).collect())
    }

    /// The route of another API that the timeouts of `outer`, under its `limit`, seem to wait for.
    pub fn called_by(&self, outer: Hop<'_>, limit: Timeout) -> Option<proto::RouteName> {
        let mut others =
            self.0.iter().filter(|(name, file, _)| file != outer.file && name.environment == outer.name.environment);
        others.find(|(.., inner)| blame::waits_for(outer.tally, limit, inner)).map(|(name, ..)| name.clone())
    }
}
