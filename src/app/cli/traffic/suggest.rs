//! `hourgate suggest`.

use serde_json::{Value, json};

use super::evidence::{self, Evidence};
use crate::app::cli::offline::Selection;
use crate::app::cli::output::{self, BOLD, QUIET};
use crate::app::cli::{Answer, traffic};
use crate::base::diagnostic::Severity;
use crate::base::duration::{self, Timeout};
use crate::base::text::printable;
use crate::report::traffic::reasons;
use crate::report::traffic::text::{self, style_of};
use crate::report::traffic::words::{counted, number};
use crate::traffic::outcome::Fired;
use crate::traffic::stats::verdict::{self, Goal, Judgement, Verdict};
use crate::traffic::summary::{Observed, Summary};

/// Say what each route's timeout should be, from its traffic; nothing is changed
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hourgate suggest                                      from the running server
  hourgate suggest --from access.log --cut 1%           from a log, where 1% of the requests may be cut
  hourgate suggest --format toml >> conf/config.toml    take the suggestions")]
pub struct Args {
    /// The share of requests that may be lost to a timeout
    #[arg(long, value_name = "PERCENT", default_value = "0.1%", value_parser = evidence::read_share)]
    cut: f64,
    /// What the time that those exceed is multiplied by
    #[arg(long, value_name = "FACTOR", default_value_t = Goal::DEFAULT.margin, value_parser = read_margin)]
    margin: f64,
    #[command(flatten)]
    evidence: Evidence,
    #[command(flatten)]
    selection: Selection,
    /// The form of the result; toml gives tables to add to config.toml
    #[arg(long, default_value = "text")]
    format: Format,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    Text,
    Json,
    Toml,
}

type Judged<'a> = (&'a Observed, Judgement);

fn read_margin(text: &str) -> Result<f64, String> {
    let margin = duration::number(text.trim().trim_end_matches('x')).filter(|margin| (1.0..=100.0).contains(margin));
    margin.ok_or_else(|| "write a factor from 1 to 100, such as 1.5".into())
}

pub fn run(args: Args) -> Answer {
    let goal = Goal { cut: args.cut, margin: args.margin };
    let Some((summary, loaded)) = args.evidence.of_gateway(args.selection)? else { return Ok(false) };
    let mut judged = summary.worst_first(goal);
    // A limit that is far too long matters most on the busiest route.
    judged.sort_by_key(|(route, judgement)| {
        let requests = if judgement.verdict == Verdict::Lower { route.tally.requests() } else { 0 };
        (route.tally.is_empty(), judgement.verdict, std::cmp::Reverse(requests))
    });
    match args.format {
        Format::Text => output::styled(&text(&summary, &judged, goal))?,
        Format::Json => output::json(&judged.iter().map(|judged| record(judged, goal)).collect::<Value>())?,
        Format::Toml => output::plain(tables(&judged, goal).as_bytes())?,
    }
    if args.format != Format::Text {
        output::remark(&text::notes(&summary));
    }
    Ok(loaded.is_none_or(|loaded| loaded.count(Severity::Error) == 0))
}

fn record((route, judgement): &Judged<'_>, goal: Goal) -> Value {
    let (limit, is_open) =
        (route.settings.limit(Fired::Route), judgement.verdict == Verdict::Raise && judgement.proposal.is_none());
    let next = is_open.then(|| verdict::next_to_try(&route.tally, route.settings.for_verdict(), goal));
    let reason = reasons::of(route, judgement, goal).into_iter().chain(reasons::line_to_change(route, judgement));
    traffic::named(
        route,
        json!({
            "requests": route.tally.requests(),
            "timedOut": route.tally.timed_out(),
            "currentMillis": limit.millis,
            "verdict": judgement.verdict.name(),
            "suggestedMillis": judgement.suggested().and_then(Timeout::millis),
            "tryMillis": next.and_then(Timeout::millis),
            "reason": reason.collect::<Vec<_>>().join(" "),
            "at": if limit.at.is_empty() { &route.settings.operation_at } else { &limit.at },
        }),
    )
}

/// "2s → 4.5s".
fn change((route, judgement): &Judged<'_>) -> String {
    let limit = route.settings.for_verdict().route;
    judgement
        .suggested()
        .filter(|new| *new != limit)
        .map_or_else(|| limit.to_string(), |new| format!("{limit} → {new}"))
}

fn text(summary: &Summary, judged: &[Judged<'_>], goal: Goal) -> String {
    let (busy, idle): (Vec<&Judged<'_>>, Vec<_>) = judged.iter().partition(|(route, _)| !route.tally.is_empty());
    let (listed, left_out) = text::listed(&busy, |(route, judgement)| (&route.tally, judgement.verdict));
    let verdicts = listed.into_iter().map(|each @ (route, judgement)| {
        let (style, verdict) = (style_of(judgement.verdict), judgement.verdict.name());
        format!(
            "{style}{verdict}{style:#}  {BOLD}{}{BOLD:#}  {}\n{}",
            route.name.text(),
            change(each),
            text::verdict(route, judgement, goal)
        )
    });
    let count = |verdict| busy.iter().filter(|(_, judgement)| judgement.verdict == verdict).count() as u64;
    let counts = [Verdict::Raise, Verdict::Lower, Verdict::Keep, Verdict::TooFew]
        .map(|verdict| format!("{} {}", number(count(verdict)), verdict.name()));
    let idle = if idle.is_empty() {
        String::new()
    } else {
        format!("; {} had no request", counted(idle.len() as u64, "route"))
    };
    let mut total = format!("Verdicts: {}{idle}.\n", counts.join(", "));
    if judged.iter().any(|(_, judgement)| judgement.suggested().is_some()) {
        total +=
            &format!("{QUIET}`--format toml` prints tables for config.toml that change only these routes.{QUIET:#}\n");
    }
    text::paragraphs(
        [text::headline(summary)].into_iter().chain(verdicts).chain([left_out + &text::notes(summary) + &total]),
    )
}

/// It starts with a blank line, so that it can be appended to a file that has no final line break.
fn tables(judged: &[Judged<'_>], goal: Goal) -> String {
    let mut busy: Vec<&Judged<'_>> = judged.iter().filter(|(route, _)| route.tally.timed() > 0).collect();
    busy.sort_by_key(|(route, _)| &route.settings.table);
    let tables =
        busy.chunk_by(|(a, _), (b, _)| a.settings.table == b.settings.table).filter_map(|sharers| table(sharers, goal));
    Some(tables.collect::<String>())
        .filter(|text| !text.is_empty())
        .unwrap_or_else(|| "\n# No timeout needs a change.\n".into())
}

/// A table reaches both sides of an operation, in every environment. So it gets the longest that any of them needs.
fn table(sharers: &[&Judged<'_>], goal: Goal) -> Option<String> {
    let limit = |(route, _): &&Judged<'_>| route.settings.for_verdict().route;
    let wants_change = |(_, judgement): &&&Judged<'_>| judgement.verdict.asks_for_change();
    let (first, _) = sharers.iter().find(wants_change)?;
    let reason = |(route, judgement): &&Judged<'_>| {
        let lines = [format!("{}: {}", route.name.text(), judgement.verdict.name())]
            .into_iter()
            .chain(reasons::of(route, judgement, goal));
        lines.map(|line| format!("# {}\n", printable(&line))).collect::<String>()
    };
    let need = |each @ (route, judgement): &&Judged<'_>| match judgement.verdict {
        // A few requests to the sandbox must not keep production's limit up.
        Verdict::TooFew if route.tally.timed_out() == 0 => {
            verdict::round_up(route.tally.slowest_answer.as_secs_f64() * 1000.0 * goal.margin).min(limit(each))
        }
        _ => judgement.suggested().unwrap_or(limit(each)),
    };
    let needed = sharers.iter().map(need).max()?;
    let serves =
        |each: &&Judged<'_>| if each.1.verdict == Verdict::Lower { needed < limit(each) } else { needed > limit(each) };
    let is_change = sharers.iter().filter(|each| each.1.suggested().is_some()).any(serves);
    let (table, at) = (&first.settings.table, printable(&first.settings.table_at));
    let setting = match (is_change, at.is_empty()) {
        (false, _) => "# So there is no value to write for it here.\n".into(),
        (true, true) => format!("{}\nroute = \"{needed}\"\n", table.replace('\x7f', "\\u007f")),
        (true, false) => {
            format!("# It has a table already. There, at {at}, set `timeouts` or its `route` to \"{needed}\".\n")
        }
    };
    Some(format!("\n{}{setting}", sharers.iter().map(reason).collect::<String>()))
}
