//! What a change of routes would have done to the requests that were observed.

use foldhash::HashMap;
use serde_json::{Value, json};

use crate::base::{Timeout, Unit, duration};
use crate::report::diff::changes::{Difference, Kind, RouteChange};
use crate::report::traffic::words::{counted, number, percent};
use crate::traffic::settings::{is_streaming, tightest};
use crate::traffic::{Fired, RouteKey, Summary, Tally, route::key_of, stats::verdict};

/// What the change of one route means for its requests.
pub struct Effect<'a> {
    change: &'a RouteChange<'a>,
    /// Whether the change removes or hides the route.
    pub is_gone: bool,
    tally: Option<&'a Tally>,
    /// The route's tightest limit after the change.
    limit: Timeout,
    /// The number of answers that took longer than `limit`.
    would_cut: u64,
}

/// Both summaries count the same requests: `old` by the routes before the change, and `new` by those after.
pub fn estimate<'a>(changes: &'a [RouteChange<'a>], old: &'a Summary, new: &'a Summary) -> Vec<Effect<'a>> {
    let by_key = |summary: &'a Summary| summary.busy_routes().map(|route| (route.name.key(), &route.tally)).collect();
    let [old, new]: [HashMap<RouteKey, &Tally>; 2] = [old, new].map(by_key);
    let effect = |change: &'a RouteChange<'a>| {
        let (key, policy) = (key_of(&change.route.id), &change.route.policy);
        let is_gone = change.kind == Kind::Removed || change.route.is_hidden();
        let tally = if is_gone { old.get(&key) } else { new.get(&key) }.copied();
        let limit = policy.timeout(tightest(policy).timer());
        let would_cut = match tally {
            Some(tally) if !is_gone => verdict::answers_cut(tally, limit, is_streaming(policy)),
            _ => 0,
        };
        Effect { change, is_gone, tally, limit, would_cut }
    };
    changes.iter().map(effect).collect()
}

/// A line for each environment, since one log counts in all of them. `show` writes an environment's name.
pub fn totals(effects: &[Effect<'_>], show: fn(&str) -> String) -> String {
    let environments: Vec<_> =
        effects.chunk_by(|a, b| a.change.route.id.environment == b.change.route.id.environment).collect();
    let answers = |effects: &[&Effect<'_>]| effects.iter().map(|effect| effect.answers()).sum::<u64>();
    let mut text = String::new();
    for effects in &environments {
        let (gone, kept): (Vec<_>, Vec<_>) = effects.iter().partition(|effect| effect.is_gone);
        text += "Traffic";
        if environments.len() > 1 {
            text += &format!(" in {}", show(&effects[0].change.route.id.environment));
        }
        let cut = number(kept.iter().map(|effect| effect.would_cut).sum());
        let is_exact = kept.iter().all(|effect| effect.unmeasured_settings().is_empty());
        let more = if is_exact { "" } else { ", and perhaps more" };
        text += &format!(": {cut} of {} would have been cut{more}.", counted(answers(&kept), "answered request"));
        if answers(&gone) > 0 {
            text += &format!(" The routes that go had {}.", counted(answers(&gone), "answered request"));
        }
        text += "\n";
    }
    text
}

impl Effect<'_> {
    fn requests(&self) -> u64 {
        self.tally.map_or(0, Tally::requests)
    }

    fn answers(&self) -> u64 {
        self.tally.map_or(0, |tally| tally.answers.total())
    }

    /// The answered requests that would have been cut, or have lost their route.
    pub fn lost(&self) -> u64 {
        if self.is_gone { self.answers() } else { self.would_cut }
    }

    pub fn may_cut(&self) -> bool {
        self.lost() > 0 || !self.unmeasured_settings().is_empty()
    }

    /// The changed settings that may cut more than the traffic can show.
    fn unmeasured_settings(&self) -> Vec<&str> {
        let (policy, tally) = match self.tally {
            Some(tally) if !self.is_gone && self.answers() > 0 => (&self.change.route.policy, tally),
            _ => return Vec::new(),
        };
        let (tightest, streams) = (tightest(policy), is_streaming(policy));
        let is_unknown = |Difference { name, old, .. }: &&Difference| {
            let Some(fired) = Fired::ALL.into_iter().find(|fired| fired.name() == name) else { return name == "mode" };
            let limit = policy.timeout(fired.timer());
            let is_lower = duration::parse(old, Unit::Seconds).map_or(true, |old| limit < old.limit);
            match fired {
                _ if !is_lower => false,
                // Only the start of a stream is timed, unless a log has the whole of it.
                Fired::Total | Fired::Idle if streams && !tally.has_whole_durations => true,
                _ if tally.answers_above(limit) == 0 => false,
                _ => (streams && tally.has_whole_durations) || (fired != tightest && limit < self.limit),
            }
        };
        self.change.differences.iter().filter(is_unknown).map(|difference| &*difference.name).collect()
    }

    pub fn json(&self) -> Value {
        json!({
            "requests": self.requests(),
            "answered": self.answers(),
            "timedOut": self.tally.map_or(0, Tally::timed_out),
            "wouldCut": self.would_cut,
            "unknown": self.unmeasured_settings(),
        })
    }

    /// `None` for a route that is new or gone, and had no traffic.
    pub fn text(&self) -> Option<String> {
        let Some(tally) = self.tally.filter(|tally| tally.requests() > 0) else {
            return (self.change.kind == Kind::Changed).then(|| "it had no requests".into());
        };
        if self.is_gone {
            return Some(format!("it had {}", counted(self.requests(), "request")));
        }
        let answers = counted(self.answers(), "answered request");
        let unknown = self.unmeasured_settings().join("` and `");
        let (cut, limit) = (self.would_cut, self.limit);
        let mut text = match cut {
            0 if unknown.is_empty() => format!("would have cut none of {answers}"),
            0 => format!("the times of its {answers} do not show what the new `{unknown}` would cut"),
            _ => format!("{limit} would have cut {} of {answers} ({})", number(cut), percent(cut, self.answers())),
        };
        if cut > 0 && !unknown.is_empty() {
            text += &format!(", and the new `{unknown}` perhaps more");
        }
        let again = tally.cut_at_or_above(limit);
        let others = tally.censored.total() - again;
        for (count, fate) in [(again, "and would again"), (others, "and how long they needed is unknown")] {
            if count > 0 {
                text += &format!("; {} timed out, {fate}", number(count));
            }
        }
        Some(text)
    }
}
