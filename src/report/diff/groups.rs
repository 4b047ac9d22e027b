//! Sums up the routes that changed alike: "GET /a and 7 more routes: added".

use std::collections::HashMap;
use std::hash::Hash;

use super::changes::{Detail, Kind, MORE_OPEN, RouteChange};
use crate::base::{counted, printable};

/// The most old values that a line names.
pub const NAMED_OLD_VALUES: usize = 3;

/// Groups the items that have the same key. The groups are in the order of their first items.
pub fn group_by<T, K: Eq + Hash>(items: impl IntoIterator<Item = T>, key: impl Fn(&T) -> K) -> Vec<Vec<T>> {
    let (mut groups, mut places) = (Vec::new(), HashMap::new());
    for item in items {
        let place = *places.entry(key(&item)).or_insert(groups.len());
        if place == groups.len() {
            groups.push(Vec::new());
        }
        groups[place].push(item);
    }
    groups
}

/// One line for the routes in `named`, and for `more` routes that it only counts.
pub fn line(named: &str, more: usize, effect: &str) -> String {
    match more {
        0 => format!("{named}: {effect}"),
        _ => format!("{named} and {}: {effect}", counted(more, "more route", "more routes")),
    }
}

/// The distinct old values in a group. It stops at one more than a line names.
pub fn old_values<'a>(group: &[Detail<'a>]) -> Vec<&'a str> {
    let mut values = Vec::new();
    for difference in group.iter().filter_map(|detail| detail.difference) {
        if values.len() <= NAMED_OLD_VALUES && !values.contains(&&*difference.old) {
            values.push(&*difference.old);
        }
    }
    values
}

/// One line for the routes of an environment whose whole change is the same.
pub fn by_effect(changes: &[RouteChange<'_>]) -> Vec<String> {
    fn key<'a>(change: &'a RouteChange<'a>) -> impl Eq + Hash {
        let (route, opens) = (change.route, change.opens);
        let remarks = (route.policy.is_clamped(), route.is_hidden(), opens, opens && route.is_open());
        (&route.id.environment, change.kind, &change.differences, change.heir.map(|heir| &heir.id), remarks)
    }
    // Neighbours are mostly alike, and comparing them is cheaper than hashing each.
    let groups = group_by(changes.chunk_by(|a, b| key(a) == key(b)), |&run| key(&run[0]));
    let describe = |runs: Vec<&[RouteChange<'_>]>| {
        let (first, count) = (&runs[0][0], runs.iter().map(|run| run.len()).sum::<usize>());
        line(&first.subject(), count - 1, &first.effect())
    };
    groups.into_iter().map(describe).collect()
}

/// One line for each cause: a setting's new value, whatever the old values were, or routes that came or went alike.
pub fn by_cause<'a>(changes: &'a [RouteChange<'a>]) -> Vec<String> {
    let causes = group_by(changes.iter().flat_map(RouteChange::details), |&detail| match detail.difference {
        Some(difference) => (Some((&difference.name, &difference.new, remark(detail))), None),
        None => {
            let change = detail.change;
            let is_hidden = change.kind == Kind::Added && change.route.is_hidden();
            (None, Some((change.kind, is_hidden, change.opens, change.heir.map(|heir| &heir.id))))
        }
    });
    // Causes that have the same routes share a line, as when `idle` rises with `route`.
    let lines = causes.chunk_by(|a, b| std::ptr::eq(a[0].change, b[0].change) && a.len() == b.len()).map(|causes| {
        let effects: Vec<String> = causes.iter().map(|cause| describe_cause(cause)).collect();
        line(&causes[0][0].change.subject(), causes[0].len() - 1, &effects.join(", "))
    });
    lines.collect()
}

fn describe_cause(group: &[Detail<'_>]) -> String {
    let Some(difference) = group[0].difference else { return group[0].change.effect() };
    let old = old_values(group);
    let old = if old.len() > NAMED_OLD_VALUES { "various".into() } else { old.join(" or ") };
    printable(&format!("{} {old} → {}{}", difference.name, difference.new, remark(group[0])))
}

fn remark(detail: Detail<'_>) -> &'static str {
    match detail.clamp_remark() {
        "" if detail.difference.is_some_and(|difference| difference.opens) => MORE_OPEN,
        remark => remark,
    }
}
