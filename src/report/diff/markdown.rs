//! A comparison as a pull request's comment: first what a reviewer must not miss, then every change by its cause.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::hash::Hash;

use super::Comparison;
use super::broken::BrokenFile;
use crate::base::text::{counted, printable};
use crate::change::policy::Field;
use crate::input::config::route::settings::EXPOSE;
use crate::input::config::values::hosts;
use crate::model::Route;
use crate::model::policy::precedence::Source;
use crate::report::diff::blame::{self, Blame};
use crate::report::diff::changes::{Difference, Kind, MORE_OPEN, RouteChange};
use crate::report::traffic::effect;
use crate::traffic::outcome::Fired;

/// Five sections of this size fit in a comment on GitHub, which takes 65,536 characters.
const SECTION_BYTES: usize = 12_000;
const CAUSE_BYTES: usize = 4_000;
const VALUE_BYTES: usize = 300;
const NAMED_ROUTES: usize = 5;
const NAMED_OLD_VALUES: usize = 3;
const NAMED_ERRORS: usize = 3;

/// One difference of a route. With none, the route came or went.
#[derive(Clone, Copy)]
struct Item<'a> {
    change: &'a RouteChange<'a>,
    difference: Option<&'a Difference>,
}

pub fn of(comparison: &Comparison<'_>, environment: Option<&str>, stand_ins: &[String]) -> String {
    let place = environment.map(|name| format!(" in {}", code(name))).unwrap_or_default();
    let title = format!("## Effect on the gateway{place}\n\n");
    let stand_ins = (!stand_ins.is_empty()).then(|| {
        format!(
            "\nThese variables had stand-ins, so a port or scheme may be made up: {}.\n",
            code(&stand_ins.join(", "))
        )
    });
    if comparison.is_empty() {
        return title + "No change in effect.\n";
    }
    let totals = effect::totals(comparison.effects.as_deref().unwrap_or_default(), code);
    let totals = totals.lines().map(|line| format!("\n{line}\n")).collect();
    let cut = if comparison.effects.is_some() { "Would be cut" } else { "May be cut" };
    let sections = [
        ("Broken files", broken(comparison)),
        ("More open", more_open(comparison)),
        (cut, cuts(comparison)),
        ("The whole gateway", comparison.gateway.iter().map(|difference| bullet(&arrow(difference))).collect()),
        ("Routes, by cause", by_cause(comparison.routes)),
    ];
    let sections = sections.into_iter().filter(|(_, items)| !items.is_empty());
    let sections = sections.map(|(heading, items)| format!("\n### {heading}\n\n{}", fit(items, SECTION_BYTES, "")));
    [title, comparison.counts(), fit(totals, 1_000, "")].into_iter().chain(sections).chain(stand_ins).collect()
}

fn broken(comparison: &Comparison<'_>) -> Vec<String> {
    let item = |file: &BrokenFile| {
        let errors =
            file.errors.iter().take(NAMED_ERRORS).map(|error| format!("  {}", bullet(&code(&error.to_string()))));
        bullet(&format!("{} {}", code(&file.file), file.outcome())) + &errors.collect::<String>()
    };
    comparison.broken.iter().map(item).collect()
}

fn more_open(comparison: &Comparison<'_>) -> Vec<String> {
    let opened = comparison.routes.iter().filter(|change| change.opens);
    let opened = opened.flat_map(|change| items(change, |difference| difference.opens));
    let of_gateway = comparison.gateway.iter().filter(|difference| difference.opens);
    bullets(opened).into_iter().chain(of_gateway.map(|difference| bullet(&arrow(difference)))).collect()
}

/// With traffic, the routes that would have lost requests. Without, those that go or get a shorter limit. Either way,
/// those that take fewer callers.
fn cuts(comparison: &Comparison<'_>) -> Vec<String> {
    let (mut measured, mut others) = (Vec::new(), Vec::new());
    for (change, effect) in comparison.routes_with_effects() {
        if let Some(text) = effect.filter(|effect| effect.may_cut()).and_then(|effect| effect.text()) {
            let shown = items(change, |difference| is_shorter(change, difference) || difference.name == EXPOSE);
            let shown: String = shown.into_iter().map(|item| format!("{}; ", describe(&[item]))).collect();
            measured.push(bullet(&format!("{}: {shown}{text}", code(&change.subject()))));
        }
        let is_gone = change.kind == Kind::Removed || change.route.is_hidden();
        let is_judged_by_traffic = effect.is_some() && is_gone;
        if change.kind != Kind::Added && change.before.unwrap_or(change.route).has_backend() && !is_judged_by_traffic {
            others.extend(items(change, |each| {
                takes_fewer(change, each) || (effect.is_none() && is_shorter(change, each))
            }));
        }
    }
    measured.into_iter().chain(bullets(others)).collect()
}

/// Whether the difference is that of a timer which now ends a request sooner.
fn is_shorter(change: &RouteChange<'_>, difference: &Difference) -> bool {
    let timer = Fired::ALL.map(Fired::timer).into_iter().find(|timer| timer.key() == difference.name);
    timer.zip(change.before).is_some_and(|(timer, before)| {
        let [old, new] = [before, change.route].map(|route| &route.policy.timeouts[timer]);
        // An idle timeout that only follows the route timeout cuts nothing by itself.
        let follows_route = old.from.source == Source::Route && new.asked().0 == old.asked().0;
        new.value < old.value && !follows_route
    })
}

/// Whether the difference shuts out a caller, or a host.
fn takes_fewer(change: &RouteChange<'_>, difference: &Difference) -> bool {
    let Some(before) = change.before else { return false };
    match change.fields.iter().map(|each| each.field).find(|field| field.name() == difference.name) {
        Some(Field::Hosts) => !hosts::includes(&change.route.policy.hosts.value, &before.policy.hosts.value),
        field => field.is_some_and(Field::is_of_access) && !before.is_within(change.route),
    }
}

/// The causes that reach the most routes come first.
fn by_cause<'a>(changes: &'a [RouteChange<'a>]) -> Vec<String> {
    let blamed = changes.iter().flat_map(|change| blame::of(change).into_iter().zip(items(change, |_| true)));
    let mut causes = grouped(blamed);
    causes.sort_by_key(|(_, items)| Reverse(items.len()));
    let cause = |(blame, items): (Blame, Vec<Item<'a>>)| {
        let heading = match blame {
            Blame::Set { key, at } => format!("{} at {}", code(&key), code(&at)),
            Blame::Unset { key, file } => format!("{} is no longer set in {}", code(&key), code(&file)),
            Blame::Config => "Other settings in config.toml".into(),
            Blame::File(file) => format!("Routes of {} that come, go or move", code(&file)),
        };
        let lines = bullets(items).into_iter().map(|line| format!("  {line}")).collect();
        bullet(&heading) + &fit(lines, CAUSE_BYTES, "  ")
    };
    causes.into_iter().map(cause).collect()
}

/// One for each wanted difference, or else one for a route that came or went.
fn items<'a>(change: &'a RouteChange<'a>, is_wanted: impl Fn(&Difference) -> bool) -> Vec<Item<'a>> {
    let differences = change.differences.iter().filter(|each| is_wanted(each)).map(Some);
    let whole = (change.kind != Kind::Changed).then_some(None);
    differences.chain(whole).map(|difference| Item { change, difference }).collect()
}

/// A line for the routes that have the same new value, or that came or went in the same way.
fn bullets<'a>(items: impl IntoIterator<Item = Item<'a>>) -> Vec<String> {
    let key = |Item { change, difference }: Item<'a>| match difference {
        Some(difference) => (difference.name.clone(), &*difference.new, change.is_clamped(difference)),
        None => (change.effect(), "", false),
    };
    let line = |(_, alike): (_, Vec<Item<'a>>)| {
        let (named, others) = alike.split_at(alike.len().min(NAMED_ROUTES));
        let named: Vec<String> = named.iter().map(|item| code(&item.change.subject())).collect();
        let others =
            (!others.is_empty()).then(|| format!(" and {}", counted(others.len(), "more route", "more routes")));
        bullet(&format!("{}{}: {}", named.join(", "), others.unwrap_or_default(), describe(&alike)))
    };
    grouped(items.into_iter().map(|item| (key(item), item))).into_iter().map(line).collect()
}

/// What has happened to routes that differ at most in their old value.
fn describe(alike: &[Item<'_>]) -> String {
    let Item { change, difference } = alike[0];
    let Some(difference) = difference else {
        let handed_on = |heir: &Route| format!("removed, so {} takes the requests", code(&heir.id.name()));
        return change.heir.map_or_else(|| change.effect().replace(MORE_OPEN, ""), handed_on);
    };
    let old_values = grouped(alike.iter().filter_map(|item| Some((&*item.difference?.old, ()))));
    let text = if old_values.len() == 1 {
        arrow(difference)
    } else {
        let named: Vec<String> = old_values.iter().take(NAMED_OLD_VALUES).map(|(old, _)| code(old)).collect();
        let others = if old_values.len() > NAMED_OLD_VALUES { " or others" } else { "" };
        format!("{} {}{others} → {}", code(&difference.name), named.join(" or "), code(&difference.new))
    };
    text + if change.is_clamped(difference) { " (clamped)" } else { "" }
}

/// In the order in which the keys first come.
fn grouped<K: Clone + Eq + Hash, V>(pairs: impl IntoIterator<Item = (K, V)>) -> Vec<(K, Vec<V>)> {
    let (mut groups, mut places) = (Vec::new(), HashMap::new());
    for (key, value) in pairs {
        let place = *places.entry(key.clone()).or_insert(groups.len());
        groups.extend((place == groups.len()).then(|| (key, Vec::new())));
        groups[place].1.push(value);
    }
    groups
}

/// As many of `items` as have room, and a count of the rest.
fn fit(items: Vec<String>, bytes: usize, indent: &str) -> String {
    let mut text = String::new();
    for (place, item) in items.iter().enumerate() {
        if text.len() + item.len() > bytes {
            return format!(
                "{text}{indent}- … and {} more, which `hourgate diff` lists as text\n",
                items.len() - place
            );
        }
        text += item;
    }
    text
}

fn bullet(text: &str) -> String {
    format!("- {text}\n")
}

fn arrow(Difference { name, old, new, .. }: &Difference) -> String {
    // Two long values may differ only near their ends.
    let shared = old.bytes().zip(new.bytes()).take_while(|(old, new)| old == new).count();
    let start = if shared > VALUE_BYTES / 2 { old.floor_char_boundary(shared - VALUE_BYTES / 10) } else { 0 };
    let [old, new] = [old, new].map(|value| code(&format!("{}{}", if start > 0 { "…" } else { "" }, &value[start..])));
    format!("{} {old} → {new}", code(name))
}

/// A user's text as a code span, in which no markup, link or mention works.
fn code(text: &str) -> String {
    let text = printable(text);
    let head = &text[..text.floor_char_boundary(VALUE_BYTES)];
    let fence = "`".repeat(head.split(|c| c != '`').map(str::len).max().unwrap_or(0) + 1);
    let (space, more) =
        (if fence.len() > 1 || head.is_empty() { " " } else { "" }, if head.len() < text.len() { "…" } else { "" });
    format!("{fence}{space}{head}{more}{space}{fence}")
}
