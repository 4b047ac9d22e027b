//! A comparison as a pull request's comment: first what a reviewer must not miss, then every change by its cause.

use std::cmp::Reverse;

use super::blame::{self, Blame};
use super::broken::BrokenFile;
use super::changes::{Detail, Difference, Kind, MORE_OPEN, RouteChange};
use super::groups::{self, NAMED_OLD_VALUES, group_by};
use super::{Comparison, effect};
use crate::base::printable;
use crate::change::Field;
use crate::input::config::route::settings::EXPOSE;
use crate::input::config::values::hosts;
use crate::model::Source;
use crate::traffic::Fired;

/// Five sections of this size fit in a comment on GitHub, which takes 65,536 characters.
const SECTION_BYTES: usize = 12_000;
const CAUSE_BYTES: usize = 4_000;
const VALUE_BYTES: usize = 300;
const NAMED_ROUTES: usize = 5;
const NAMED_ERRORS: usize = 3;

/// `stand_ins` names the variables whose values were made up.
pub fn render(comparison: &Comparison<'_>, environment: Option<&str>, stand_ins: &[String]) -> String {
    let place = environment.map(|name| format!(" in {}", code(name))).unwrap_or_default();
    let mut text = format!("## Effect on the gateway{place}\n\n");
    if comparison.is_empty() {
        return text + "No change in effect.\n";
    }
    text += &comparison.counts();
    let totals = effect::totals(comparison.effects.as_deref().unwrap_or_default(), code);
    text += &fit(totals.lines().map(|line| format!("\n{line}\n")).collect(), 1_000, "");
    let cut = if comparison.effects.is_some() { "Would be cut" } else { "May be cut" };
    let sections = [
        ("Broken files", comparison.broken.iter().map(broken_file).collect()),
        ("More open", more_open(comparison)),
        (cut, cuts(comparison)),
        ("The whole gateway", comparison.gateway.iter().map(|difference| bullet(&arrow(difference))).collect()),
        ("Routes, by cause", by_blame(comparison.routes)),
    ];
    for (heading, items) in sections.into_iter().filter(|(_, items)| !items.is_empty()) {
        text += &format!("\n### {heading}\n\n{}", fit(items, SECTION_BYTES, ""));
    }
    if !stand_ins.is_empty() {
        let names = code(&stand_ins.join(", "));
        text += &format!("\nThese variables had stand-ins, so a port or scheme may be made up: {names}.\n");
    }
    text
}

fn broken_file(file: &BrokenFile) -> String {
    let errors = file.errors.iter().take(NAMED_ERRORS).map(|error| format!("  {}", bullet(&code(&error.to_string()))));
    bullet(&format!("{} {}", code(&file.file), file.outcome())) + &errors.collect::<String>()
}

fn more_open(comparison: &Comparison<'_>) -> Vec<String> {
    let opened = comparison.routes.iter().filter(|change| change.opens);
    let mut lines = bullets(opened.flat_map(|change| details_where(change, |difference| difference.opens)));
    lines.extend(comparison.gateway.iter().filter(|each| each.opens).map(|each| bullet(&arrow(each))));
    lines
}

/// Lists the routes that would have lost requests or, with no traffic to judge by, that go or get a shorter limit.
/// It always lists the routes that take fewer callers.
fn cuts(comparison: &Comparison<'_>) -> Vec<String> {
    let (mut measured, mut others) = (Vec::new(), Vec::new());
    for (change, effect) in comparison.routes_with_effects() {
        if let Some(text) = effect.filter(|effect| effect.may_cut()).and_then(|effect| effect.text()) {
            let shown = details_where(change, |each| is_shorter(change, each) || each.name == EXPOSE);
            let shown: String = shown.map(|detail| describe(&[detail]) + "; ").collect();
            measured.push(bullet(&format!("{}: {shown}{text}", code(&change.subject()))));
        }
        let is_judged_by_traffic = effect.is_some_and(|effect| effect.is_gone);
        if change.kind != Kind::Added && change.before.unwrap_or(change.route).has_backend() && !is_judged_by_traffic {
            let may_cut = |each: &_| takes_fewer(change, each) || (effect.is_none() && is_shorter(change, each));
            others.extend(details_where(change, may_cut));
        }
    }
    measured.into_iter().chain(bullets(others)).collect()
}

/// Whether the difference is that of a timer which ends a request sooner.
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

/// Groups the changes by the line that caused them. The causes that reach the most routes come first.
fn by_blame(changes: &[RouteChange<'_>]) -> Vec<String> {
    let blamed = changes.iter().flat_map(|change| blame::find(change).into_iter().zip(change.details()));
    let mut causes = group_by(blamed, |(blame, _)| blame.clone());
    causes.sort_by_key(|cause| Reverse(cause.len()));
    let describe = |cause: Vec<(Blame, Detail<'_>)>| {
        let heading = match &cause[0].0 {
            Blame::Set { key, at } => format!("{} at {}", code(key), code(at)),
            Blame::Unset { key, file } => format!("{} is no longer set in {}", code(key), code(file)),
            Blame::Config => "Other settings in config.toml".into(),
            Blame::File(file) => format!("Routes of {} that come, go or move", code(file)),
        };
        let lines = bullets(cause.into_iter().map(|(_, detail)| detail));
        bullet(&heading) + &fit(lines.iter().map(|line| format!("  {line}")).collect(), CAUSE_BYTES, "  ")
    };
    causes.into_iter().map(describe).collect()
}

/// The details of a change, without the differences that are not wanted.
fn details_where<'a>(
    change: &'a RouteChange<'a>,
    is_wanted: impl Fn(&Difference) -> bool,
) -> impl Iterator<Item = Detail<'a>> {
    change.details().filter(move |detail| detail.difference.is_none_or(&is_wanted))
}

/// A line for the routes that have the same new value, or that came or went in the same way.
fn bullets<'a>(details: impl IntoIterator<Item = Detail<'a>>) -> Vec<String> {
    let groups = group_by(details, |&detail| match detail.difference {
        Some(difference) => (difference.name.clone(), &*difference.new, detail.clamp_remark()),
        None => (detail.change.effect(), "", ""),
    });
    let line = |group: Vec<Detail<'_>>| {
        let named: Vec<String> = group.iter().take(NAMED_ROUTES).map(|each| code(&each.change.subject())).collect();
        bullet(&groups::line(&named.join(", "), group.len() - named.len(), &describe(&group)))
    };
    groups.into_iter().map(line).collect()
}

/// What has happened to routes that differ at most in their old value.
fn describe(group: &[Detail<'_>]) -> String {
    let (Detail { change, difference }, old) = (group[0], groups::old_values(group));
    let text = match (difference, change.heir) {
        (None, Some(heir)) => format!("removed, so {} takes the requests", code(&heir.id.name())),
        (None, None) => change.effect().replace(MORE_OPEN, ""),
        (Some(difference), _) if old.len() == 1 => arrow(difference),
        (Some(difference), _) => {
            let named: Vec<String> = old.iter().take(NAMED_OLD_VALUES).map(|old| code(old)).collect();
            let others = if old.len() > NAMED_OLD_VALUES { " or others" } else { "" };
            format!("{} {}{others} → {}", code(&difference.name), named.join(" or "), code(&difference.new))
        }
    };
    text + group[0].clamp_remark()
}

/// As many of `items` as have room, and a count of the rest.
fn fit(items: Vec<String>, bytes: usize, indent: &str) -> String {
    let mut text = String::new();
    for (place, item) in items.iter().enumerate() {
        if text.len() + item.len() > bytes {
            let more = items.len() - place;
            return format!("{text}{indent}- … and {more} more, which `hourgate diff` lists as text\n");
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
    let space = if fence.len() > 1 || head.is_empty() { " " } else { "" };
    let more = if head.len() < text.len() { "…" } else { "" };
    format!("{fence}{space}{head}{more}{space}{fence}")
}
