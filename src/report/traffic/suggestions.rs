//! The result of `suggest`: each route's verdict as text or JSON, or as tables to add to config.toml.

use serde_json::{Value, json};

use super::words::{counted, number};
use super::{json::named, reasons, text};
use crate::base::{Timeout, printable};
use crate::report::terminal::{BOLD, QUIET};
use crate::traffic::{Cause, Fired, Goal, Judged, Summary, Verdict, stats::verdict};

pub struct Suggestions<'a> {
    summary: &'a Summary,
    /// The most urgent first, and the routes with no traffic last.
    judged: Vec<Judged<'a>>,
    goal: Goal,
}

impl<'a> Suggestions<'a> {
    pub fn new(summary: &'a Summary, goal: Goal) -> Suggestions<'a> {
        let mut judged = summary.worst_first(goal);
        // A limit that is far too long matters most on the busiest route.
        judged.sort_by_key(|(route, judgement)| {
            let requests = if judgement.verdict == Verdict::Lower { route.tally.requests() } else { 0 };
            (route.tally.is_empty(), judgement.failing.is_none(), judgement.verdict, std::cmp::Reverse(requests))
        });
        Suggestions { summary, judged, goal }
    }

    pub fn json(&self) -> Value {
        self.judged.iter().map(|judged| record(judged, self.goal)).collect()
    }

    pub fn text(&self, is_terminal: bool) -> String {
        let (listed, left_out) = text::listed(&self.judged, is_terminal);
        let mut paragraphs = vec![text::headline(self.summary)];
        for (route, judgement) in &listed {
            let (style, verdict) = (text::style_of(judgement.verdict), judgement.verdict.name());
            let limit = route.settings.for_verdict().route;
            let change = match judgement.suggested() {
                Some(new) if new != limit => format!("{limit} → {new}"),
                _ => limit.to_string(),
            };
            let (name, reasons) = (route.name.text(), text::verdict(route, judgement, self.goal));
            paragraphs.push(format!("{style}{verdict}{style:#}  {BOLD}{name}{BOLD:#}  {change}\n{reasons}"));
        }
        paragraphs.push(left_out + &text::notes(self.summary) + &self.totals());
        text::paragraphs(paragraphs)
    }

    fn totals(&self) -> String {
        let (busy, idle): (Vec<&Judged<'_>>, _) = self.judged.iter().partition(|(route, _)| !route.tally.is_empty());
        let count = |verdict| busy.iter().filter(|(_, judgement)| judgement.verdict == verdict).count() as u64;
        let counts = [Verdict::Investigate, Verdict::Raise, Verdict::Lower, Verdict::Keep, Verdict::TooFew]
            .map(|verdict| format!("{} {}", number(count(verdict)), verdict.name()));
        let mut text = format!("Verdicts: {}", counts.join(", "));
        if !idle.is_empty() {
            text += &format!("; {} had no request", counted(idle.len() as u64, "route"));
        }
        if self.judged.iter().all(|(_, judgement)| judgement.suggested().is_none()) {
            return text + ".\n";
        }
        format!(
            "{text}.\n{QUIET}`--format toml` prints tables for config.toml that change only these routes.{QUIET:#}\n"
        )
    }

    /// Starts with a blank line, so that it can be appended to a file that has no final line break.
    pub fn toml(&self) -> String {
        let mut busy: Vec<_> = self.judged.iter().copied().filter(|(route, _)| route.tally.timed() > 0).collect();
        busy.sort_by_key(|(route, _)| &route.settings.table);
        let operations = busy.chunk_by(|(a, _), (b, _)| a.settings.table == b.settings.table);
        let tables: String = operations.filter_map(|routes| toml_table(routes, self.goal)).collect();
        if tables.is_empty() { "\n# No timeout needs a change.\n".into() } else { tables }
    }
}

fn record((route, judgement): &Judged<'_>, goal: Goal) -> Value {
    let limit = route.settings.limit(Fired::Route);
    let lacks_proposal = judgement.verdict == Verdict::Raise && judgement.proposal.is_none();
    let next = lacks_proposal.then(|| verdict::next_to_try(&route.tally, route.settings.for_verdict(), goal));
    let mut reasons = reasons::sentences(route, judgement, goal);
    reasons.extend(reasons::line_to_change(route, judgement));
    let fields = json!({
        "requests": route.tally.requests(),
        "timedOut": route.tally.timed_out(),
        "currentMillis": limit.millis,
        "verdict": judgement.verdict.name(),
        "failing": judgement.failing.map(Cause::name),
        "suggestedMillis": judgement.suggested().and_then(Timeout::millis),
        "tryMillis": next.and_then(Timeout::millis),
        "reason": reasons.join(" "),
        "at": if limit.at.is_empty() { &route.settings.operation_at } else { &limit.at },
    });
    named(route, fields)
}

/// One table sets both sides of an operation in every environment, so it gets the longest limit that `routes` need.
fn toml_table(routes: &[Judged<'_>], goal: Goal) -> Option<String> {
    let (first, _) = routes.iter().find(|(_, judgement)| judgement.verdict <= Verdict::Lower)?;
    let needed = routes.iter().map(|judged| needed_limit(judged, goal)).max()?;
    let (mut text, mut helps) = (String::from("\n"), false);
    for (route, judgement) in routes {
        let heading = format!("{}: {}", route.name.text(), judgement.verdict.name());
        let lines = [heading].into_iter().chain(reasons::sentences(route, judgement, goal));
        text.extend(lines.map(|line| format!("# {}\n", printable(&line))));
        let limit = route.settings.for_verdict().route;
        let follows_verdict = if judgement.verdict == Verdict::Lower { needed < limit } else { needed > limit };
        helps |= judgement.suggested().is_some() && follows_verdict;
    }
    let setting = match &*printable(&first.settings.table_at) {
        _ if !helps => "# So there is no value to write for it here.\n".into(),
        "" => format!("{}\nroute = \"{needed}\"\n", first.settings.table.replace('\x7f', "\\u007f")),
        at => format!("# It has a table already. There, at {at}, set `timeouts` or its `route` to \"{needed}\".\n"),
    };
    Some(text + &setting)
}

fn needed_limit((route, judgement): &Judged<'_>, goal: Goal) -> Timeout {
    let limit = route.settings.for_verdict().route;
    // A few requests to the sandbox must not keep production's limit up.
    if judgement.verdict == Verdict::TooFew && route.tally.timed_out() == 0 {
        return verdict::round_up(route.tally.slowest_answer.as_secs_f64() * 1000.0 * goal.margin).min(limit);
    }
    judgement.suggested().unwrap_or(limit)
}
