//! What an edit changed, in words and as JSON.

pub mod blame;
pub mod broken;
pub mod changes;
pub mod credential_changes;
pub mod groups;
pub mod markdown;
pub mod text;

use serde_json::{Value, json};

use super::traffic::effect::Effect;
use crate::base::text::counted;
use broken::BrokenFile;
use changes::{Difference, Kind, RouteChange};

/// All that differs between the two trees.
#[derive(Default)]
pub struct Comparison<'a> {
    pub broken: &'a [BrokenFile],
    /// Its settings, issuers and clients.
    pub gateway: Vec<Difference>,
    pub routes: &'a [RouteChange<'a>],
    /// One for each route, if there is traffic to judge by.
    pub effects: Option<Vec<Effect<'a>>>,
}

impl<'a> Comparison<'a> {
    pub fn is_empty(&self) -> bool {
        self.broken.is_empty() && self.gateway.is_empty() && self.routes.is_empty()
    }

    pub fn opens(&self) -> bool {
        self.routes.iter().any(|change| change.opens) || self.gateway.iter().any(|difference| difference.opens)
    }

    /// Those that would have lost the most requests come first.
    fn routes_with_effects(&self) -> Vec<(&RouteChange<'a>, Option<&Effect<'a>>)> {
        let effect = |place: usize| self.effects.as_ref().map(|effects| &effects[place]);
        let mut routes: Vec<_> = self.routes.iter().zip((0..self.routes.len()).map(effect)).collect();
        routes.sort_by_key(|(_, effect)| std::cmp::Reverse(effect.map(Effect::lost)));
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
        let broken = match self.broken.iter().filter(|file| file.is_in_new_tree()).count() {
            0 => String::new(),
            count => format!(" {} broken.", counted(count, "file is", "files are")),
        };
        format!("Routes: {added} added, {removed} removed, {changed} changed{opened}.{broken}\n")
    }

    pub fn json(&self) -> Value {
        let (mut routes, effects) = (json!(self.routes), self.effects.iter().flatten());
        effects.zip(0..).for_each(|(effect, place)| routes[place]["traffic"] = effect.json());
        let gateway = self.gateway.iter().map(
            |Difference { name, old, new, opens }| json!({"name": name, "old": old, "new": new, "moreOpen": opens}),
        );
        json!({"routes": routes, "gateway": gateway.collect::<Vec<_>>(), "broken": self.broken})
    }
}
