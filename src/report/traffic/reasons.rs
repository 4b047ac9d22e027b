//! A verdict in words: what was seen, what to do, and which line to change.

use super::failures;
use super::words::{self, counted, exact_percent, latency, number, percent};
use crate::base::Timeout;
use crate::model::Mode;
use crate::report::backends::words::{overload, overload_state};
use crate::traffic::stats::{binomial, blame, failing, verdict};
use crate::traffic::{Blame, Cause, Fired, Goal, Judgement, Observed, Tally, Verdict};

/// The verdict's sentence, and then a sentence for each thing that casts doubt on it.
pub fn sentences(route: &Observed, judgement: &Judgement, goal: Goal) -> Vec<String> {
    let (tally, limit) = (&route.tally, route.settings.for_verdict().route);
    let verdict = match (judgement.verdict, judgement.bound.zip(judgement.proposal)) {
        (Verdict::Investigate, _) => investigate(route, judgement, goal),
        (Verdict::Raise, _) => raise(route, judgement, goal),
        (Verdict::TooFew, _) => too_few(route, goal),
        (Verdict::Lower | Verdict::Keep, None) => unknown_tail(route, judgement, goal),
        (Verdict::Lower | Verdict::Keep, Some((bound, proposal))) => {
            let advice = match judgement.verdict {
                Verdict::Lower if !limit.is_on() => format!(", and there is no limit: set one of {proposal}"),
                Verdict::Lower => format!(", yet one that hangs waits for {limit}: lower the limit to {proposal}"),
                _ if proposal > limit => {
                    format!(": keep {limit}, but it has little room, and the margin would take {proposal}")
                }
                _ => format!(": keep {limit}"),
            };
            let (accepted, requests) = (exact_percent(goal.cut), counted(tally.timed(), "request"));
            format!("At most {accepted} of {requests} take over {}{advice}.", latency(bound))
        }
    };
    let now = route.incident.latest.as_ref().filter(|_| judgement.failing.is_some());
    let mut sentences =
        Vec::from_iter(now.map(|latest| format!("It is failing now. {}", failures::lately(latest, true))));
    sentences.push(verdict);
    // An address that was sick earlier in the window has nothing to do with what fails now.
    let current = now.map_or(tally, |latest| &latest.tally);
    match (judgement.blame, &route.incident.overload) {
        (Some(Blame::InnerCall | Blame::OtherApi), _) => sentences.extend(failures::other_api(&route.incident)),
        (Some(Blame::Overload), Some(load)) => {
            sentences.push(format!("Its backend {}. {}", overload_state(load), overload(load)))
        }
        _ if judgement.verdict <= Verdict::Raise || is_notable(tally.timed_out(), tally, goal) => {
            sentences.extend(sick_backend(current).into_iter().chain(slow_backend(current)));
            sentences.extend(judgement.blame.and_then(|_| burst(tally)));
        }
        _ => {}
    }
    sentences.extend(other_timers(route, goal).chain(impatient_callers(tally, judgement, goal)));
    sentences.extend(other_failures(tally, judgement, goal).into_iter().chain(failing_backend(current, goal)));
    sentences
}

/// Where to make the change that the verdict asks for.
pub fn line_to_change(route: &Observed, judgement: &Judgement) -> Option<String> {
    let limit = route.settings.limit(Fired::Route);
    if !judgement.verdict.asks_for_change() {
        None
    } else if limit.at.is_empty() {
        Some(format!("No line sets it yet: add `x-timeouts` to the operation, at {}.", route.settings.operation_at))
    } else {
        let shared = if limit.is_shared { ", which other routes may share" } else { "" };
        Some(format!("The line to change: {}{shared}.", limit.origin))
    }
}

pub fn blame_name(blame: Blame) -> &'static str {
    match blame {
        Blame::InnerCall => "inner call",
        Blame::OtherApi => "other API",
        Blame::Overload => "overload",
        Blame::OneBackend => "one backend",
        Blame::OneBurst => "one burst",
    }
}

/// "2% of the requests (70 of 3,500)".
pub fn share(part: u64, tally: &Tally) -> String {
    format!("{} of the requests ({} of {})", percent(part, tally.timed()), number(part), number(tally.timed()))
}

fn is_notable(count: u64, tally: &Tally, goal: Goal) -> bool {
    count as f64 > goal.cut * tally.timed() as f64
}

fn what_it_cuts(route: &Observed, judgement: &Judgement, goal: Goal) -> String {
    let (limit, accepted) = (route.settings.for_verdict().route, exact_percent(goal.cut));
    format!("The {limit} limit cuts {}, where {accepted} is accepted", share(judgement.cuts, &route.tally))
}

fn investigate(route: &Observed, judgement: &Judgement, goal: Goal) -> String {
    let (tally, limit) = (&route.tally, route.settings.for_verdict().route);
    if verdict::cuts_too_many(judgement.cuts, tally, goal) {
        return format!("{}.", what_it_cuts(route, judgement, goal));
    }
    if judgement.failing == Some(Cause::Timeout) {
        return format!("Over the whole window, the {limit} limit is not what fails: find out what has changed.");
    }
    let left = counted(tally.left_after_fair_wait(), "caller");
    format!("{left} gave up on the backend before the {limit} limit, so no change of that limit would help them.")
}

fn raise(route: &Observed, judgement: &Judgement, goal: Goal) -> String {
    let (tally, limits) = (&route.tally, route.settings.for_verdict());
    let (limit, seen) = (limits.route, what_it_cuts(route, judgement, goal));
    let cap = route.settings.cap.as_ref().map_or("", |cap| &cap.origin);
    let next = verdict::next_to_try(tally, limits, goal);
    let uncapped = verdict::next_to_try(tally, verdict::Limits { cap: Timeout::Off, ..limits }, goal);
    let unknown = format!("{seen}, and the true time of the slowest is unknown");
    match (judgement.proposal, judgement.above_cap) {
        (Some(proposal), None) => format!("{seen}: raise it to {proposal}."),
        (Some(proposal), Some(wanted)) if proposal > limit => format!(
            "{seen}: raise it to {proposal}, which is the cap. The margin would take {wanted}, and a higher cap ({cap})."
        ),
        (Some(_), Some(wanted)) => format!("{seen}: it needs {wanted}, so first raise the cap ({cap})."),
        (None, _) if next > limit => format!("{unknown}: try {next}, and look again."),
        (None, _) => format!("{unknown}: try {uncapped}, for which first raise the cap ({cap})."),
    }
}

fn too_few(route: &Observed, goal: Goal) -> String {
    let (count, fewest) = (route.tally.timed(), *verdict::likely_requests(&route.tally).start());
    let needed = binomial::requests_needed(goal.cut);
    // Sampling leaves the count itself in doubt.
    let needed =
        needed + route.tally.sample.map_or(0, |sample| (needed * u64::from(sample)).isqrt() + u64::from(sample));
    let needs = format!("{} needs {}", exact_percent(goal.cut), counted(needed, "request"));
    let shares = (-7..0).flat_map(|power| [1.0, 2.0, 5.0].map(|digit| digit * 10_f64.powi(power)));
    let supported = shares.into_iter().find(|share| *share >= binomial::share_supported(fewest));
    let too_few = format!("There are too few requests, {}", number(count));
    match supported.map(exact_percent) {
        _ if route.settings.mode == Mode::Async.name() => "An async call is not timed, as its caller has gone.".into(),
        _ if count == 0 => format!("No request was answered or timed out, and {needs}."),
        Some(share) => format!("{too_few}: {needs}, and these would support --cut {share}."),
        None => format!("{too_few}, for any --cut: {needs}."),
    }
}

/// The sentence for a `keep` that has no proposal, because timeouts or callers who left hide the tail.
fn unknown_tail(route: &Observed, judgement: &Judgement, goal: Goal) -> String {
    let (tally, limit) = (&route.tally, route.settings.for_verdict().route);
    let accepted = exact_percent(goal.cut);
    let seen = match judgement.cuts {
        0 => format!("No request is known to need more than {limit}"),
        cuts => format!("The {limit} limit cuts {}, which is within chance of {accepted}", share(cuts, tally)),
    };
    match tally.censored.total() - tally.cut_at_or_above(limit) {
        0 => format!("{seen}: keep it."),
        sooner if tally.timed_out() - tally.timers[Fired::Route] >= sooner => {
            format!("{seen}, but another timer ended {} sooner, and their true time is unknown.", number(sooner))
        }
        sooner => format!(
            "{seen}, but {} timed out under a lower limit, and their true time is unknown: \
             keep it, and look at a --window without them.",
            number(sooner)
        ),
    }
}

fn sick_backend(tally: &Tally) -> Option<String> {
    let (address, counts) = blame::timeout_outlier(tally)?;
    Some(format!(
        "One backend, {address}, has {} of the timeouts and {} of the requests. \
         That is no reason to raise a limit: look at that backend first.",
        percent(counts.timeouts, tally.timed_out()),
        percent(counts.requests, tally.requests()),
    ))
}

fn burst(tally: &Tally) -> Option<String> {
    let (period, count) = blame::burst(tally)?;
    let (period, share) = (words::period(period), percent(count, tally.timed_out()));
    Some(format!(
        "One burst, {period}, has {share} of the timeouts. That is no reason to raise a limit: \
         find out what happened then. If it is over, ask again with a --window that starts after it."
    ))
}

fn slow_backend(tally: &Tally) -> Option<String> {
    let (address, counts) = blame::leaving_outlier(tally)?;
    Some(format!(
        "One backend, {address}, has {} of the callers who gave up and {} of the requests: look at that backend first.",
        percent(counts.left, tally.left_after_fair_wait()),
        percent(counts.requests, tally.requests()),
    ))
}

/// The failures that no timer and no caller has caused.
fn other_failures(tally: &Tally, judgement: &Judgement, goal: Goal) -> Option<String> {
    let counts = tally.by_cause();
    let cause = [Cause::Shed, Cause::Unreachable, Cause::Backend].into_iter().max_by_key(|cause| counts[*cause])?;
    let is_many = counts[cause] as f64 > goal.cut * tally.requests() as f64;
    // A backend's own errors are its own affair, until they are an incident.
    if !is_many || (cause == Cause::Backend && failing::cause(tally) != Some(cause)) {
        return None;
    }
    let advice = failures::advice(tally, cause)?;
    if judgement.failing == Some(cause) {
        return Some(advice.into());
    }
    Some(format!("{}: {}. {advice}", failures::share(tally), failures::listed(tally)))
}

fn failing_backend(tally: &Tally, goal: Goal) -> Option<String> {
    let (address, counts) = blame::error_outlier(tally)?;
    if !is_notable(tally.errors(), tally, goal) {
        return None;
    }
    Some(format!(
        "One backend, {address}, has {} of the errors and {} of the requests. \
         `hourgate backends` says how it is now.",
        percent(counts.errors, tally.errors()),
        percent(counts.requests, tally.requests()),
    ))
}

/// The verdict is about `route`, but another timer may be what cuts.
fn other_timers(route: &Observed, goal: Goal) -> impl Iterator<Item = String> {
    Fired::ALL[1..].iter().filter_map(move |&fired| {
        let (tally, limit) = (&route.tally, route.settings.limit(fired));
        let is_tightest = Fired::numbered(route.settings.tightest) == fired;
        let would_cut = verdict::answers_cut(tally, limit.timeout(), route.settings.for_verdict().is_streaming);
        let count = tally.timers[fired] + if is_tightest { would_cut } else { 0 };
        let (name, value, origin) = (fired.name(), limit.timeout(), &limit.origin);
        (value.is_on() && is_notable(count, tally, goal))
            .then(|| format!("The `{name}` timeout, {value}, cuts {}: see {origin}.", share(count, tally)))
    })
}

fn impatient_callers(tally: &Tally, judgement: &Judgement, goal: Goal) -> Option<String> {
    let count = tally.left_late().total();
    let is_in_doubt =
        judgement.verdict == Verdict::Lower || (judgement.verdict == Verdict::Keep && judgement.bound.is_none());
    (is_in_doubt && is_notable(count, tally, goal))
        .then(|| format!("Callers gave up on {} more, which may have been the slowest.", number(count)))
}
