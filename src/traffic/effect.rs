//! What a change of routes would have done to the requests that were observed.

use foldhash::HashMap;
use serde_json::{Value, json};

use super::route::{self, RouteKey, key_of};
use super::summary::Summary;
use super::tally::Tally;
use super::verdict;
use super::words::{counted, number, percent};
use crate::base::duration::Timeout;
use crate::show::changes::{Kind, RouteChange};

pub struct Effect<'a> {
    change: &'a RouteChange<'a>,
    tally: Option<&'a Tally>,
    /// The tightest that the route now has.
    limit: Timeout,
    /// Answers that took longer than that.
    would_cut: u64,
}

/// The summaries are of the same requests, as the routes before and after the change take them.
pub fn of<'a>(changes: &'a [RouteChange<'a>], summaries: &'a [Summary; 2]) -> Vec<Effect<'a>> {
    let [old, new]: [HashMap<RouteKey, &Tally>; 2] = summaries
        .each_ref()
        .map(|summary| summary.busy_routes().map(|route| (route.name.key(), &route.tally)).collect());
    let effect = |change: &'a RouteChange<'a>| {
        let (key, policy) = (key_of(&change.route.id), &change.route.policy);
        let is_gone = change.kind == Kind::Removed || change.route.is_hidden();
        let (tally, limit) =
            (if is_gone { &old } else { &new }.get(&key).copied(), policy.timeout(route::tightest(policy).timer()));
        let would_cut = tally
            .filter(|_| !is_gone)
            .map_or(0, |tally| verdict::answers_cut(tally, limit, route::is_streaming(policy)));
        Effect { change, tally, limit, would_cut }
    };
    changes.iter().map(effect).collect()
}

/// `None` if there are no effects.
pub fn total(effects: &[Effect<'_>]) -> Option<String> {
    let kept = || effects.iter().filter(|effect| !effect.is_gone());
    let (cut, answers) = (kept().map(|effect| effect.would_cut).sum(), kept().map(Effect::answers).sum());
    let answers = counted(answers, "answered request");
    (!effects.is_empty()).then(|| format!("Traffic: {} of their {answers} would have been cut.", number(cut)))
}

impl Effect<'_> {
    fn is_gone(&self) -> bool {
        self.change.kind == Kind::Removed || self.change.route.is_hidden()
    }

    fn requests(&self) -> u64 {
        self.tally.map_or(0, Tally::requests)
    }

    fn answers(&self) -> u64 {
        self.tally.map_or(0, |tally| tally.answers.total())
    }

    /// The answered requests that would have been cut, or have lost their route.
    pub fn lost(&self) -> u64 {
        if self.is_gone() { self.answers() } else { self.would_cut }
    }

    pub fn json(&self) -> Value {
        let timed_out = self.tally.map_or(0, Tally::timed_out);
        json!({"requests": self.requests(), "answered": self.answers(), "timedOut": timed_out, "wouldCut": self.would_cut})
    }

    /// `None` for a route that is new or gone, and had no traffic.
    pub fn text(&self) -> Option<String> {
        let Some(tally) = self.tally.filter(|tally| tally.requests() > 0) else {
            return (self.change.kind == Kind::Changed).then(|| "it had no requests".into());
        };
        if self.is_gone() {
            return Some(format!("it had {}", counted(self.requests(), "request")));
        }
        let answers = counted(self.answers(), "answered request");
        let mut text = match self.would_cut {
            0 => format!("would have cut none of {answers}"),
            cut => {
                format!("{} would have cut {} of {answers} ({})", self.limit, number(cut), percent(cut, self.answers()))
            }
        };
        let certain = tally.cut_at_or_above(self.limit);
        for (count, fate) in
            [(certain, "and would again"), (tally.cut.total() - certain, "and how long they needed is unknown")]
        {
            if count > 0 {
                text += &format!("; {} timed out, {fate}", number(count));
            }
        }
        if self.change.differences.iter().any(|difference| difference.name == "mode") {
            text += "; the new mode times another span, so this may be far off";
        }
        Some(text)
    }
}
