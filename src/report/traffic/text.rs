//! Traffic as text: the table of routes, one route in full, and the notes on what the figures leave out.

use std::io::{self, IsTerminal};
use std::time::Duration;

use anstyle::Style;

use super::reasons;
use super::words::{self, counted, latency, number};
use crate::app::cli::output::{self, BAD, BOLD, GOOD, NOTABLE, QUIET};
use crate::base::duration::window_text;
use crate::base::text::printable;
use crate::traffic::outcome::Fired;
use crate::traffic::stats::buckets;
use crate::traffic::stats::tally::Tally;
use crate::traffic::stats::verdict::{self, Goal, Judgement, Verdict};
use crate::traffic::summary::{Observed, Summary};

const LISTED_PATHS: usize = 5;
const CALM_ROUTES_ON_A_TERMINAL: u64 = 20;
const LONGEST_BAR: u64 = 40;
/// Where a histogram's rows end, in each tenfold step.
const ROW_ENDS: [u64; 6] = [10, 15, 20, 30, 50, 70];
const PLAIN: Style = Style::new();

pub fn style_of(verdict: Verdict) -> Style {
    match verdict {
        Verdict::Raise => BAD,
        Verdict::Lower => NOTABLE,
        Verdict::Keep => GOOD,
        Verdict::TooFew => QUIET,
    }
}

/// The routes to print, and a note on the others. On a terminal, those that need nothing would push the worst away.
pub fn listed<T>(routes: &[T], standing: impl Fn(&T) -> (&Tally, Verdict)) -> (Vec<&T>, String) {
    let (most, mut calm) = (if io::stdout().is_terminal() { CALM_ROUTES_ON_A_TERMINAL } else { u64::MAX }, 0);
    let is_listed = |route: &&T| {
        let (tally, verdict) = standing(route);
        let is_calm = !verdict.asks_for_change() && tally.timed_out() == 0 && tally.errors() == 0;
        calm += u64::from(is_calm);
        !is_calm || calm <= most
    };
    let listed = routes.iter().filter(is_listed).collect();
    let note = |left_out: u64| {
        let routes = counted(left_out, "more route");
        format!("{QUIET}Left out: {routes} with no timeout, error or change to make. `| less` lists all.{QUIET:#}\n")
    };
    (listed, if calm > most { note(calm - most) } else { String::new() })
}

/// "3,500 requests to 2 routes, from … to …".
pub fn headline(summary: &Summary) -> String {
    let busy = summary.busy_routes();
    let seen =
        busy.clone().filter_map(|route| route.tally.seen).reduce(|[a, b], [first, last]| [a.min(first), b.max(last)]);
    let when = seen.map(|seen| format!(", {}", words::stretch(seen))).unwrap_or_default();
    match (busy.clone().count() as u64, summary.window) {
        (0, Some(window)) => format!(
            "No route had a request in the last {}. `hourgate status` says if a proxy sends none.\n",
            window_text(window)
        ),
        (0, None) => "No request has a route. Do the API files have the base paths that the log has?\n".into(),
        (routes, _) => {
            let requests = busy.map(|route| route.tally.requests()).sum();
            format!("{} to {}{when}.\n", counted(requests, "request"), counted(routes, "route"))
        }
    }
}

/// What the figures leave out, and what they stand for.
pub fn notes(summary: &Summary) -> String {
    let (skipped, tallies) = (&summary.skipped, summary.busy_routes().map(|route| &route.tally));
    let paths: Vec<String> = skipped
        .commonest(LISTED_PATHS)
        .iter()
        .map(|(request, count)| format!("\n  {:>9}  {}", number(*count), printable(request)))
        .collect();
    let commonest = if paths.is_empty() { ".".into() } else { format!(". The commonest:{}", paths.concat()) };
    const DROPPED: &str = "arrived too fast, and hourgate dropped them: raise `sample` under [traffic]";
    const SAMPLED: &str = "was sampled, so the counts of requests are estimates";
    const WHOLE: &str = "The log has only each request's whole duration, which is used as it is: \
                         a slow upload or a long stream counts too.";
    let apart = words::apart(|kind| tallies.clone().map(|tally| tally.apart[kind]).sum());
    let sample = tallies.clone().filter_map(|tally| tally.sample).max();
    let notes = [
        (skipped.unmatched > 0).then(|| format!("{} had no route{commonest}", counted(skipped.unmatched, "request"))),
        (skipped.unreadable > 0).then(|| format!("{} could not be read.", counted(skipped.unreadable, "line"))),
        (skipped.dropped > 0).then(|| format!("{} {DROPPED}.", counted(skipped.dropped, "request"))),
        apart.map(|apart| format!("Counted apart: {apart}.")),
        sample.map(|sample| format!("Of the quick successes 1 in {sample} {SAMPLED}.")),
        tallies.clone().any(|tally| tally.has_whole_durations).then(|| WHOLE.into()),
    ];
    notes.into_iter().flatten().map(|note| format!("{QUIET}{note}{QUIET:#}\n")).collect()
}

fn cells(Observed { tally, settings, .. }: &Observed) -> Vec<(Style, String)> {
    let failed =
        |count: u64, style: Style| (if count > 0 { style } else { QUIET }, words::part(count, tally.requests()));
    let quantiles = [500, 990, 999].map(|per_mille| (PLAIN, words::quantile(tally.quantile(per_mille))));
    let counts = [(PLAIN, number(tally.requests())), failed(tally.timed_out(), BAD), failed(tally.errors(), NOTABLE)];
    let ends = [
        (PLAIN, words::slowest_answer(tally).map_or("-".into(), latency)),
        (BOLD, settings.for_verdict().route.to_string()),
    ];
    counts.into_iter().chain(quantiles).chain(ends).collect()
}

fn headings(first: &[&str], last: &[&str]) -> Vec<(Style, String)> {
    let names = ["requests", "timeouts", "errors", "p50", "p99", "p99.9", "slowest", "limit"];
    first.iter().chain(&names).chain(last).map(|name| (QUIET, name.to_string())).collect()
}

pub fn all_routes(summary: &Summary, worst_first: &[&Observed]) -> String {
    let judged: Vec<_> = worst_first.iter().map(|route| (*route, route.judge(Goal::DEFAULT).verdict)).collect();
    let (listed, left_out) = listed(&judged, |(route, verdict)| (&route.tally, *verdict));
    let row = |(route, verdict): &(&Observed, Verdict)| {
        let pattern = verdict::pattern(&route.tally).map(|pattern| format!(" ({pattern})")).unwrap_or_default();
        [
            vec![(PLAIN, route.name.text())],
            cells(route),
            vec![(style_of(*verdict), format!("{}{pattern}", verdict.name()))],
        ]
        .concat()
    };
    let rows: Vec<_> = [headings(&["route"], &["verdict"])].into_iter().chain(listed.into_iter().map(row)).collect();
    let table = if worst_first.is_empty() { String::new() } else { output::table(&rows) };
    let has_advice = judged.iter().any(|(_, verdict)| verdict.asks_for_change());
    let next = if has_advice { "`hourgate suggest` gives the values, and the lines to change.\n" } else { "" };
    paragraphs([headline(summary), table, left_out + &notes(summary) + next])
}

pub fn paragraphs(all: impl IntoIterator<Item = String>) -> String {
    all.into_iter().filter(|paragraph| !paragraph.is_empty()).collect::<Vec<_>>().join("\n")
}

/// Its sentences and the line to change, indented.
pub fn verdict(route: &Observed, judgement: &Judgement, goal: Goal) -> String {
    let change = reasons::line_to_change(route, judgement);
    reasons::of(route, judgement, goal)
        .into_iter()
        .chain(change)
        .map(|line| format!("  {}\n", printable(&line)))
        .collect()
}

pub fn figures_and_verdict(route: &Observed, goal: Goal) -> String {
    let judgement = route.judge(goal);
    let last = (style_of(judgement.verdict), judgement.verdict.name().to_owned());
    output::table(&[headings(&[], &["verdict"]), [cells(route), vec![last]].concat()])
        + &verdict(route, &judgement, goal)
}

pub fn one_route(summary: &Summary, route @ Observed { tally, settings, name }: &Observed) -> String {
    let when = tally.seen.map(|seen| format!(", {}", words::stretch(seen))).unwrap_or_default();
    let limit = settings.limit(Fired::Route);
    let head = format!(
        "{BOLD}{}{BOLD:#}{when}\n  Its limit, {}, is from {}.\n",
        name.text(),
        limit.timeout(),
        printable(&limit.origin)
    );
    let timers = if tally.timed_out() > 0 { format!("Timeouts: {}.\n", words::timers(tally)) } else { String::new() };
    let own = Summary { routes: vec![route.clone()], ..Summary::default() };
    let notes = notes(&Summary { skipped: summary.skipped.without_unmatched(), ..own });
    paragraphs([head, figures_and_verdict(route, Goal::DEFAULT), histogram(route), backends(tally), timers + &notes])
}

fn histogram(Observed { tally, settings, .. }: &Observed) -> String {
    let limit = settings.for_verdict().route.duration();
    let mut rows: Vec<(String, u64, Style)> = Vec::new();
    if let Some((first, last)) = tally.answers.range() {
        let ends = (1..13).flat_map(|zeros| ROW_ENDS.map(|digits| Duration::from_micros(digits * 10_u64.pow(zeros))));
        let (mut ends, mut from): (Vec<Duration>, _) =
            (ends.chain(limit).filter(|end| buckets::containing(*end) >= first).collect(), 0);
        ends.sort_unstable();
        ends.dedup();
        for end in ends {
            let next = buckets::containing(end) + 1;
            let style = if limit.is_some_and(|limit| end > limit) { BAD } else { PLAIN };
            let mark = if Some(end) == limit { ", the limit" } else { "" };
            rows.push((
                format!("up to {}{mark}", latency(end)),
                tally.answers.total_from(from) - tally.answers.total_from(next),
                style,
            ));
            from = next;
            if from > last {
                break;
            }
        }
    }
    let soonest = tally.cut.range().map(|(first, _)| latency(buckets::upper_end(first)));
    rows.extend(soonest.map(|soonest| (format!("timed out, above {soonest}"), tally.cut.total(), BAD)));
    let most = rows.iter().map(|(_, count, _)| *count).max().unwrap_or(0).max(1);
    let row = |(label, count, style): (String, u64, Style)| {
        vec![
            (QUIET, label),
            (PLAIN, format!("{:>1$}", number(count), number(most).len())),
            (style, "█".repeat((count * LONGEST_BAR).div_ceil(most) as usize)),
        ]
    };
    output::table(&rows.into_iter().map(row).collect::<Vec<_>>())
}

fn backends(tally: &Tally) -> String {
    let all = tally.backends.worst_first();
    let headings = ["backend", "share of requests", "of timeouts", "of errors"].map(|name| (QUIET, name.to_owned()));
    let rows = all.iter().map(|(address, its)| {
        let shares =
            [(its.requests, tally.requests()), (its.timeouts, tally.timed_out()), (its.errors, tally.errors())];
        [address.to_string()]
            .into_iter()
            .chain(shares.map(|(part, whole)| words::part(part, whole)))
            .map(|text| (PLAIN, text))
            .collect()
    });
    if all.is_empty() {
        String::new()
    } else {
        output::table(&[headings.into()].into_iter().chain(rows).collect::<Vec<_>>())
    }
}
