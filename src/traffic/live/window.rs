//! What a reader gets of the live traffic, and which part of it counts as "now".

use std::sync::Arc;
use std::time::Duration;

use super::history;
use crate::traffic::incident::Latest;
use crate::traffic::proto::Slice;
use crate::traffic::route::RouteKey;
use crate::traffic::skipped::Skipped;
use crate::traffic::stats::timeline::Moment;
use crate::traffic::stats::{comparison, failing, tally::Tally};

/// An incident is judged by the requests of the short span, or of the long one if those are too few.
pub const SHORT_SPAN: Duration = Duration::from_mins(1);
pub const LONG_SPAN: Duration = Duration::from_mins(5);
/// An incident is over early if the requests of this span are clearly well.
const MENDED_SPAN: Duration = Duration::from_secs(20);
pub const ENOUGH_REQUESTS: u64 = 20;

/// A snapshot of the traffic up to `now`. It holds no lock.
pub struct Window {
    slices: Vec<Arc<Slice>>,
    pub now: Moment,
}

impl Window {
    pub(super) fn new(sealed: &[Arc<Slice>], open: Option<Slice>, now: Moment) -> Window {
        Window { slices: sealed.iter().cloned().chain(open.map(Arc::new)).collect(), now }
    }

    pub fn tally(&self, key: RouteKey) -> Tally {
        history::tally(&self.slices, key)
    }

    /// The requests that say whether a route is failing now.
    pub(super) fn judged_by(&self, key: RouteKey) -> Latest {
        let short = self.latest(key, SHORT_SPAN);
        let is_enough = short.tally.requests() >= ENOUGH_REQUESTS || short.span < SHORT_SPAN;
        if is_enough { short } else { self.latest(key, LONG_SPAN) }
    }

    /// The requests of the last `span`, or only those since the end of an incident in it.
    pub fn latest(&self, key: RouteKey, span: Duration) -> Latest {
        let tally = self.latest_tally(key, span);
        if failing::cause(&tally).is_some() {
            let newest = self.latest_tally(key, MENDED_SPAN);
            if failing::cause(&newest).is_none() && comparison::compare(&newest, &tally).failures.is_lt() {
                return Latest { tally: newest, span: MENDED_SPAN };
            }
        }
        Latest { tally, span }
    }

    /// The tally of only the last `length` of the window.
    fn latest_tally(&self, key: RouteKey, length: Duration) -> Tally {
        history::tally(history::since(&self.slices, history::start_of(length, self.now)), key)
    }

    pub fn skipped(&self) -> Skipped {
        history::skipped(&self.slices)
    }
}
