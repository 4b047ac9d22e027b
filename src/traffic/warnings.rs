//! `timeout-cuts-traffic`: a warning at each value that cuts more of the observed requests than is accepted.

use std::cmp::Reverse;

use foldhash::{HashMap, HashSet};

use super::outcome::Fired;
use super::route::{self, RouteKey, key_of};
use super::summary::{Observed, Summary};
use super::verdict::{self, Goal};
use super::{reasons, words};
use crate::base::diagnostic::{Code, Diagnostic};
use crate::base::text::{Span, counted};
use crate::catalog::view::View;
use crate::model::precedence::Source;
use crate::model::{Api, Route};

struct Cut<'a> {
    span: &'a Span,
    route: &'a Route,
    observed: &'a Observed,
    fired: Fired,
    count: u64,
}

/// The worst first. A value that several routes share gets one, about the worst of them.
pub fn of(view: &View, summary: &Summary, accepted: f64) -> Vec<Diagnostic> {
    let observed: HashMap<RouteKey, &Observed> = summary.busy_routes().map(|route| (route.name.key(), route)).collect();
    let routes = view.routes().filter(|(_, route)| !route.is_hidden());
    let mut cuts: Vec<Cut<'_>> =
        routes.filter_map(|(api, route)| cut(api, route, observed.get(&key_of(&route.id))?)).collect();
    cuts.retain(|cut| cut.count as f64 > accepted * cut.observed.tally.timed() as f64);
    cuts.sort_by_key(|cut| Reverse(u128::from(cut.count) * 1_000_000_000 / u128::from(cut.observed.tally.timed())));
    let place = |cut: &Cut<'_>| (cut.span.text.name.clone(), cut.span.range().start);
    let mut sharers: HashMap<_, usize> = HashMap::default();
    cuts.iter().for_each(|cut| *sharers.entry(place(cut)).or_default() += 1);
    let mut seen = HashSet::default();
    let firsts = cuts.iter().filter(|cut| seen.insert(place(cut)));
    firsts.map(|cut| warning(cut, sharers[&place(cut)] - 1, Goal { cut: accepted, ..Goal::DEFAULT })).collect()
}

fn cut<'a>(api: &'a Api, route: &'a Route, observed: &'a Observed) -> Option<Cut<'a>> {
    let (policy, fired) = (&route.policy, route::tightest(&route.policy));
    let timeout = &policy.timeouts[fired.timer()];
    let count = verdict::cuts(&observed.tally, timeout.value, route::is_streaming(policy));
    // A default has no line, so the operation stands for it.
    let span = timeout.from.at().or(timeout.asked().1.at()).unwrap_or(&api.operation(route).method.span);
    (count > 0).then_some(Cut { span, route, observed, fired, count })
}

fn warning(Cut { span, route, observed, fired, count }: &Cut<'_>, others: usize, goal: Goal) -> Diagnostic {
    let timeout = &route.policy.timeouts[fired.timer()];
    let what = match timeout.from.source {
        Source::Cap => "the cap".into(),
        Source::Default => format!("the default `{}` timeout", fired.name()),
        _ => format!("this `{}` timeout", fired.name()),
    };
    let others = if others == 0 {
        String::new()
    } else {
        format!(", and too many of {}", counted(others, "other route", "other routes"))
    };
    let message = format!(
        "{what}, {}, cuts {} to {}{others}; {} is accepted",
        timeout.value,
        reasons::share(*count, &observed.tally),
        observed.name.text(),
        words::exact_percent(goal.cut),
    );
    let judgement = observed.judge(goal);
    let help = match judgement.above_cap.or(judgement.proposal).filter(|wanted| *wanted > timeout.value) {
        Some(wanted) => format!("{wanted} would fit them; `hourgate suggest` gives the reasons"),
        None => "`hourgate suggest` says what to try".into(),
    };
    Diagnostic::warning(Code::TimeoutCutsTraffic, span, message).help(help)
}
