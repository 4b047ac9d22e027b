//! `timeout-cuts-traffic`: a warning at each value that cuts more of the observed requests than is accepted, by the
//! test that makes a verdict `raise`.

use std::cmp::Reverse;

use foldhash::HashMap;

use super::{reasons, words};
use crate::base::{Code, Diagnostic, Span, Timeout, counted};
use crate::catalog::View;
use crate::model::{Api, Policy, Route, Source};
use crate::report::route::forecast::attempts_on_hang;
use crate::traffic::{Fired, Goal, Observed, RouteKey, Summary, Tally, route::key_of, settings, stats::verdict};

/// One timer of one route, with the number of requests that it cuts.
struct Cut<'a> {
    span: &'a Span,
    route: &'a Route,
    observed: &'a Observed,
    fired: Fired,
    count: u64,
}

/// The warnings, the worst first. A value that several routes share gets one warning, about the worst of those routes.
pub fn find(view: &View, summary: &Summary, accepted: f64) -> Vec<Diagnostic> {
    let observed: HashMap<RouteKey, &Observed> = summary.busy_routes().map(|route| (route.name.key(), route)).collect();
    let routes = view.routes().filter(|(_, route)| !route.is_hidden());
    let cuts = routes.filter_map(|(api, route)| Some(route_cuts(api, route, observed.get(&key_of(&route.id))?)));
    let mut cuts: Vec<Cut<'_>> = cuts.flatten().collect();
    let goal = Goal { cut: accepted, ..Goal::DEFAULT };
    cuts.retain(|cut| verdict::cuts_too_many(cut.count, &cut.observed.tally, goal));
    cuts.sort_by_key(|cut| Reverse(u128::from(cut.count) * 1_000_000_000 / u128::from(cut.observed.tally.timed())));
    let place = |cut: &Cut<'_>| (cut.span.text.name.clone(), cut.span.range().start);
    let mut sharers: HashMap<_, usize> = HashMap::default();
    cuts.iter().for_each(|cut| *sharers.entry(place(cut)).or_default() += 1);
    cuts.iter().filter_map(|cut| Some(warning(cut, sharers.remove(&place(cut))? - 1, goal))).collect()
}

/// A [`Cut`] for each timer of the route that cuts any request.
fn route_cuts<'a>(api: &'a Api, route: &'a Route, observed: &'a Observed) -> impl Iterator<Item = Cut<'a>> {
    let (policy, tightest) = (&route.policy, settings::tightest(&route.policy));
    Fired::ALL.into_iter().filter_map(move |fired| {
        let timeout = &policy.timeouts[fired.timer()];
        let count = if fired == tightest {
            verdict::cuts(&observed.tally, timeout.value, settings::is_streaming(policy))
        } else {
            would_end_again(&observed.tally, policy, fired, policy.timeout(tightest.timer()))
        };
        // A default has no line, so the operation stands for it.
        let span = timeout.from.at().or(timeout.asked().1.at()).unwrap_or(&api.operation(route).method.span);
        (count > 0).then_some(Cut { span, route, observed, fired, count })
    })
}

/// The requests that a timer other than the tightest ended, no sooner than today's value would. The times of
/// answers do not show what such a timer cuts, and raising it must clear the warning.
fn would_end_again(tally: &Tally, policy: &Policy, fired: Fired, tightest: Timeout) -> u64 {
    let attempts = if fired == Fired::PerTry { attempts_on_hang(policy) } else { 1 };
    let millis = policy.timeout(fired.timer()).millis().map(|millis| millis * attempts);
    let millis = millis.filter(|millis| Timeout::Millis(*millis) < tightest);
    // The slack is for timers that fire early.
    millis.map_or(0, |millis| tally.cut_at_or_above(Timeout::Millis(millis - millis / 20)).min(tally.timers[fired]))
}

fn warning(Cut { span, route, observed, fired, count }: &Cut<'_>, others: usize, goal: Goal) -> Diagnostic {
    let timeout = &route.policy.timeouts[fired.timer()];
    let what = match timeout.from.source {
        Source::Cap => "the cap".into(),
        Source::Default => format!("the default `{}` timeout", fired.name()),
        _ => format!("this `{}` timeout", fired.name()),
    };
    let others = match others {
        0 => String::new(),
        count => format!(", and too many of {}", counted(count, "other route", "other routes")),
    };
    let message = format!(
        "{what}, {}, cuts {} to {}{others}; {} is accepted",
        timeout.value,
        reasons::share(*count, &observed.tally),
        observed.name.text(),
        words::exact_percent(goal.cut),
    );
    let help = if *fired == settings::tightest(&route.policy) {
        what_would_fit(observed, timeout.value, goal)
    } else {
        "raise it, unless `hourgate traffic` shows that one backend of the route is at fault".into()
    };
    Diagnostic::warning(Code::TimeoutCutsTraffic, span, message).help(help)
}

fn what_would_fit(observed: &Observed, limit: Timeout, goal: Goal) -> String {
    let judgement = observed.judge(goal);
    let wanted = judgement.above_cap.or(judgement.proposal).filter(|wanted| *wanted > limit);
    match (wanted, judgement.blame) {
        (_, Some(blame)) if blame.rules_out_raising() => {
            format!(
                "the cause is not the limit ({}); `hourgate suggest` says where to look",
                reasons::blame_name(blame)
            )
        }
        (Some(wanted), _) => format!("{wanted} would fit them; `hourgate suggest` gives the reasons"),
        (None, Some(blame)) => {
            let pattern = reasons::blame_name(blame);
            format!("{pattern} has nearly all the timeouts; if that was an incident, use traffic without it")
        }
        (None, None) => "`hourgate suggest` says what to try".into(),
    }
}
