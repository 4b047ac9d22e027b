//! What an edit changed, in words and as JSON.
//!
//! [`changes`] puts a `ChangeSet` into words: a [`RouteChange`] for each route, and a [`Difference`] for each setting.
//! [`groups`] sums up the routes that changed alike. Two kinds of report are made from these:
//!
//! - A [`Comparison`] is the result of `hourgate diff`, as text, [`markdown`] or JSON. It adds the [`broken`] files,
//!   and each change's [`Effect`] on observed traffic.
//! - [`reload`] tells the log and the status page about an edit that `serve` has applied.

mod blame;
pub mod broken;
pub mod changes;
mod credentials;
pub mod effect;
mod groups;
pub mod markdown;
pub mod reload;

use std::cmp::Reverse;

use serde_json::{Value, json};

use crate::base::{counted, printable};
use crate::report::terminal::{BAD, GOOD, NOTABLE, QUIET};
use broken::{BrokenFile, Tree};
use changes::{Difference, Kind, RouteChange};
use effect::Effect;

/// All that differs between two trees of files.
#[derive(Default)]
pub struct Comparison<'a> {
    pub broken: &'a [BrokenFile],
    /// The settings of the whole gateway, its issuers and its clients.
    pub gateway: Vec<Difference>,
    pub routes: &'a [RouteChange<'a>],
    /// The effect of each of `routes`, if there is traffic to judge by.
    pub effects: Option<Vec<Effect<'a>>>,
}

impl<'a> Comparison<'a> {
    pub fn is_empty(&self) -> bool {
        self.broken.is_empty() && self.gateway.is_empty() && self.routes.is_empty()
    }

    /// Whether some change lets more callers in.
    pub fn opens(&self) -> bool {
        self.routes.iter().any(|change| change.opens) || self.gateway.iter().any(|difference| difference.opens)
    }

    pub fn broken_in_new_tree(&self) -> usize {
        self.broken.iter().filter(|file| file.tree == Tree::New).count()
    }

    /// The routes that would have lost the most requests come first.
    fn routes_with_effects(&self) -> Vec<(&RouteChange<'a>, Option<&Effect<'a>>)> {
        let mut effects = self.effects.iter().flatten();
        let mut routes: Vec<_> = self.routes.iter().map(|route| (route, effects.next())).collect();
        routes.sort_by_key(|(_, effect)| Reverse(effect.map(Effect::lost)));
        routes
    }

    /// "Routes: 1 added, 0 removed, 2 changed."
    fn counts(&self) -> String {
        let count = |kind| self.routes.iter().filter(|route| route.kind == kind).count();
        let [added, removed, changed] = [Kind::Added, Kind::Removed, Kind::Changed].map(count);
        let opened = match self.routes.iter().filter(|route| route.opens).count() {
            0 => String::new(),
            count => format!(", {count} of them more open"),
        };
        let broken = match self.broken_in_new_tree() {
            0 => String::new(),
            count => format!(" {} broken.", counted(count, "file is", "files are")),
        };
        format!("Routes: {added} added, {removed} removed, {changed} changed{opened}.{broken}\n")
    }

    /// Text for a terminal, with a line for each route.
    pub fn text(&self) -> String {
        if self.is_empty() {
            return "No change in effect.\n".into();
        }
        let mut text = String::new();
        for file in self.broken {
            text += &format!("{BAD}!{BAD:#} {} {}\n", printable(&file.file), file.outcome());
        }
        for difference in &self.gateway {
            text += &format!("{NOTABLE}~{NOTABLE:#} gateway: {difference}\n");
        }
        for (route, effect) in self.routes_with_effects() {
            let (style, mark) = match route.kind {
                Kind::Added => (GOOD, '+'),
                Kind::Removed => (BAD, '-'),
                Kind::Changed => (NOTABLE, '~'),
            };
            let style = if route.opens { BAD } else { style };
            text += &format!("{style}{mark}{style:#} {route}\n");
            if let Some(traffic) = effect.and_then(Effect::text) {
                let style = if effect.is_some_and(|effect| effect.lost() > 0) { BAD } else { QUIET };
                text += &format!("    {style}{traffic}{style:#}\n");
            }
        }
        text + "\n" + &self.counts() + &effect::totals(self.effects.as_deref().unwrap_or_default(), printable)
    }

    pub fn json(&self) -> Value {
        let mut routes: Vec<Value> = self.routes.iter().map(RouteChange::json).collect();
        for (route, effect) in routes.iter_mut().zip(self.effects.iter().flatten()) {
            route["traffic"] = effect.json();
        }
        let setting = |it: &Difference| json!({"name": it.name, "old": it.old, "new": it.new, "moreOpen": it.opens});
        json!({"routes": routes, "gateway": Vec::from_iter(self.gateway.iter().map(setting)), "broken": self.broken})
    }
}
