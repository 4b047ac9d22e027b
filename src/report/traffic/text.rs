//! Traffic as text: the table of routes, one route in full, and the notes on what the figures leave out.

use std::time::Duration;

use anstyle::Style;

use super::words::{self, counted, latency, number};
use super::{failures, reasons};
use crate::base::{duration::window_text, joined, printable};
use crate::report::terminal::{BAD, BOLD, Cell, GOOD, NOTABLE, PLAIN, QUIET, table, table_with_headings};
use crate::traffic::{Fired, Goal, Judged, Judgement, Observed, Period, Summary, Tally, Verdict, stats::buckets};

const LISTED_PATHS: usize = 5;
const CALM_ROUTES_ON_A_TERMINAL: u64 = 20;
const LAST_HEADINGS: [&str; 3] = ["limit", "verdict", "failures"];
const LONGEST_BAR: u64 = 40;
/// Where a histogram's rows end, in each decade.
const ROW_ENDS: [u64; 6] = [10, 15, 20, 30, 50, 70];

pub fn style_of(verdict: Verdict) -> Style {
    match verdict {
        Verdict::Investigate | Verdict::Raise => BAD,
        Verdict::Lower => NOTABLE,
        Verdict::Keep => GOOD,
        Verdict::TooFew => QUIET,
    }
}

/// The routes with traffic to print, and a note on any that are left out. On a terminal, a long list of routes that
/// need nothing would scroll the worst out of sight.
pub fn listed<'a>(judged: &[Judged<'a>], is_terminal: bool) -> (Vec<Judged<'a>>, String) {
    let (mut listed, mut calm) = (Vec::new(), 0);
    for each @ (Observed { tally, .. }, judgement) in judged.iter().filter(|(route, _)| !route.tally.is_empty()) {
        let is_calm = !judgement.verdict.asks_for_change() && tally.failed() == 0;
        calm += u64::from(is_calm && is_terminal);
        if !is_calm || calm <= CALM_ROUTES_ON_A_TERMINAL {
            listed.push(*each);
        }
    }
    if calm <= CALM_ROUTES_ON_A_TERMINAL {
        return (listed, String::new());
    }
    let routes = counted(calm - CALM_ROUTES_ON_A_TERMINAL, "more route");
    let note = format!("Left out: {routes} with no failure and no change to make. `| less` lists all.");
    (listed, format!("{QUIET}{note}{QUIET:#}\n"))
}

/// "3,500 requests to 2 routes, from … to …".
pub fn headline(summary: &Summary) -> String {
    let busy = summary.busy_routes();
    let period = busy.clone().filter_map(|route| route.tally.period).reduce(Period::union);
    let when = period.map(|period| format!(", {}", words::period(period))).unwrap_or_default();
    match (busy.clone().count() as u64, summary.window.map(window_text)) {
        (0, Some(window)) => {
            format!("No route had a request in the last {window}. `hourgate status` says if a proxy sends none.\n")
        }
        (0, None) => "No request has a route. Do the API files have the base paths that the log has?\n".into(),
        (routes, _) => {
            let requests = busy.map(|route| route.tally.requests()).sum();
            format!("{} to {}{when}.\n{}", counted(requests, "request"), counted(routes, "route"), alarm(summary))
        }
    }
}

/// A line about the routes that are failing now, if any is.
pub fn alarm(summary: &Summary) -> String {
    match summary.routes.iter().filter(|route| route.incident.failing().is_some()).count() {
        0 => String::new(),
        count => {
            let routes = crate::base::counted(count, "route is", "routes are");
            format!("{BAD}{routes} failing now.{BAD:#} `hourgate status` says why.\n")
        }
    }
}

/// What the figures leave out, and what they stand for.
pub fn notes(summary: &Summary) -> String {
    let (skipped, tallies) = (&summary.skipped, summary.busy_routes().map(|route| &route.tally));
    let path = |(request, count): &(&str, u64)| format!("\n  {:>9}  {}", number(*count), printable(request));
    let paths: String = skipped.commonest(LISTED_PATHS).iter().map(path).collect();
    let commonest = if paths.is_empty() { ".".into() } else { format!(". The commonest:{paths}") };
    const DROPPED: &str = "arrived too fast, and hourgate dropped them: raise `sample` under [traffic]";
    const SAMPLED: &str = "was sampled, so the counts of requests are estimates";
    const WHOLE: &str = "The log has only each request's whole duration, which is used as it is: \
                         a slow upload or a long stream counts too.";
    let apart = words::excluded(|kind| tallies.clone().map(|tally| tally.excluded[kind]).sum());
    let sample = tallies.clone().filter_map(|tally| tally.sample).max();
    let rejections = failures::rejections(std::array::from_fn(|at| tallies.clone().map(|it| it.rejections[at]).sum()));
    let notes = [
        (skipped.unmatched > 0).then(|| format!("{} had no route{commonest}", counted(skipped.unmatched, "request"))),
        (skipped.unreadable > 0).then(|| format!("{} could not be read.", counted(skipped.unreadable, "line"))),
        (skipped.dropped > 0).then(|| format!("{} {DROPPED}.", counted(skipped.dropped, "request"))),
        apart.map(|apart| format!("Counted apart: {apart}.")),
        rejections.map(|rejections| format!("Turned away, which is no failure: {rejections}.")),
        sample.map(|sample| format!("Of the quick successes 1 in {sample} {SAMPLED}.")),
        tallies.clone().any(|tally| tally.has_whole_durations).then(|| WHOLE.into()),
    ];
    notes.into_iter().flatten().map(|note| format!("{QUIET}{note}{QUIET:#}\n")).collect()
}

/// A route's figures, and then its cells under [`LAST_HEADINGS`].
fn cells(Observed { tally, settings, .. }: &Observed, judgement: &Judgement) -> Vec<Cell> {
    let failed = match tally.failed() {
        _ if judgement.failing.is_some() => BAD,
        0 => QUIET,
        _ => NOTABLE,
    };
    let limit = (BOLD, settings.for_verdict().route.to_string());
    let blame = judgement.blame.map(|blame| format!(" ({})", reasons::blame_name(blame))).unwrap_or_default();
    let verdict = (style_of(judgement.verdict), format!("{}{blame}", judgement.verdict.name()));
    let now = if judgement.failing.is_some() { "failing now: " } else { "" };
    let causes = (failed, format!("{now}{}", failures::brief(tally.by_cause())));
    let figures = [PLAIN, failed, PLAIN, PLAIN, PLAIN, PLAIN].into_iter().zip(words::figures(tally));
    figures.chain([limit, verdict, causes]).collect()
}

pub fn all_routes(summary: &Summary, is_terminal: bool) -> String {
    let (listed, left_out) = listed(&summary.worst_first(Goal::DEFAULT), is_terminal);
    let rows =
        listed.iter().map(|(route, judgement)| [vec![(PLAIN, route.name.text())], cells(route, judgement)].concat());
    let headings = [&["route"][..], &words::FIGURES, &LAST_HEADINGS].concat();
    let table = if listed.is_empty() { String::new() } else { table_with_headings(&headings, rows) };
    let has_advice = listed.iter().any(|(_, judgement)| judgement.verdict.asks_for_change());
    let next = if has_advice { "`hourgate suggest` gives the values, and the lines to change.\n" } else { "" };
    paragraphs([headline(summary), table, left_out + &notes(summary) + next])
}

pub fn paragraphs(all: impl IntoIterator<Item = String>) -> String {
    joined(all.into_iter().filter(|paragraph| !paragraph.is_empty()), "\n")
}

/// The verdict's sentences and the line to change, indented.
pub fn verdict(route: &Observed, judgement: &Judgement, goal: Goal) -> String {
    let lines = reasons::sentences(route, judgement, goal).into_iter().chain(reasons::line_to_change(route, judgement));
    lines.map(|line| format!("  {}\n", printable(&line))).collect()
}

/// What `explain --live` adds to a route's explanation. `route` is `None` while `[traffic]` is off.
pub fn explanation(route: Option<&Observed>) -> String {
    let off = "  None is known: add a [traffic] table to config.toml.\n";
    format!("\nTraffic of this route\n{}", route.map_or(off.into(), figures_and_verdict))
}

fn figures_and_verdict(route: &Observed) -> String {
    let (headings, judgement) = ([&words::FIGURES[..], &LAST_HEADINGS].concat(), route.judge(Goal::DEFAULT));
    table_with_headings(&headings, [cells(route, &judgement)]) + &verdict(route, &judgement, Goal::DEFAULT)
}

pub fn one_route(summary: &Summary, route @ Observed { tally, settings, name, .. }: &Observed) -> String {
    let when = tally.period.map(|period| format!(", {}", words::period(period))).unwrap_or_default();
    let limit = settings.limit(Fired::Route);
    let (value, origin) = (limit.timeout(), printable(&limit.origin));
    let head = format!("{BOLD}{}{BOLD:#}{when}\n  Its limit, {value}, is from {origin}.\n", name.text());
    let mut timers = String::new();
    if tally.failed() > 0 {
        timers += &format!("Failures: {}.\n", failures::listed(tally));
    }
    if tally.timed_out() > 0 {
        timers += &format!("Timeouts: {}.\n", words::timers(tally));
    }
    let own = Summary { routes: vec![route.clone()], ..Summary::default() };
    let notes = notes(&Summary { skipped: summary.skipped.without_unmatched(), ..own });
    paragraphs([head, figures_and_verdict(route), histogram(route), backends(tally), timers + &notes])
}

fn histogram(Observed { tally, settings, .. }: &Observed) -> String {
    let limit = settings.for_verdict().route.duration();
    let mut rows: Vec<(String, u64, Style)> = Vec::new();
    if let Some((first, last)) = tally.answers.range() {
        let ends = (1..13).flat_map(|zeros| ROW_ENDS.map(|digits| Duration::from_micros(digits * 10_u64.pow(zeros))));
        let mut ends: Vec<Duration> = ends.chain(limit).filter(|end| buckets::containing(*end) >= first).collect();
        let mut from = 0;
        ends.sort_unstable();
        ends.dedup();
        for end in ends {
            let next = buckets::containing(end) + 1;
            let style = if limit.is_some_and(|limit| end > limit) { BAD } else { PLAIN };
            let mark = if Some(end) == limit { ", the limit" } else { "" };
            let count = tally.answers.total_from(from) - tally.answers.total_from(next);
            rows.push((format!("up to {}{mark}", latency(end)), count, style));
            from = next;
            if from > last {
                break;
            }
        }
    }
    for (what, counts) in [("timed out", &tally.censored), ("caller left", &tally.left_late())] {
        let soonest = counts.range().map(|(first, _)| latency(buckets::upper_end(first)));
        rows.extend(soonest.map(|soonest| (format!("{what}, above {soonest}"), counts.total(), BAD)));
    }
    let most = rows.iter().map(|(_, count, _)| *count).max().unwrap_or(0).max(1);
    table(rows.into_iter().map(|(label, count, style)| {
        let bar = "█".repeat((count * LONGEST_BAR).div_ceil(most) as usize);
        [(QUIET, label), (PLAIN, format!("{:>1$}", number(count), number(most).len())), (style, bar)]
    }))
}

fn backends(tally: &Tally) -> String {
    let all = tally.backends.worst_first();
    if all.is_empty() {
        return String::new();
    }
    let rows = all.iter().map(|(address, counts)| {
        let requests = words::part(counts.requests, tally.requests());
        let timeouts = words::part(counts.timeouts, tally.timed_out());
        let errors = words::part(counts.errors, tally.errors());
        let left = words::part(counts.left, tally.left_after_fair_wait());
        [address.to_string(), requests, timeouts, errors, left].map(|text| (PLAIN, text)).into()
    });
    table_with_headings(&["backend", "share of requests", "of timeouts", "of errors", "of callers who left"], rows)
}
