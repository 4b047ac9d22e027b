//! Decides who may call a route. Anything unclear closes the route.
//!
//! The result is an [`Access`]: open, closed, or protected by credentials. An `access` rule in config.toml wins.
//! Otherwise the security mode decides how the file counts: its `security`, and its *switches*, which are
//! `x-wso2-disable-security` and `x-auth-type`. Start at [`resolve`].
//!
//! [`bindings`] says whose credentials a scheme takes, [`requirements`] puts schemes together, and [`choreo`] has what
//! Choreo Connect does differently.

pub mod bindings;
mod choreo;
pub mod protection;
pub mod requirements;

use std::sync::Arc;

use super::policy::levels::Levels;
use super::policy::precedence::{Provenance, Resolved, Source};
use super::{Route, warn_at};
use crate::base::{Code, Diagnostic, Report, Suspicion};
use crate::input::config::route::access::SWITCHES;
use crate::input::config::{AccessRule, SecurityMode, Switch, Undeclared, WrittenSwitch};
use crate::input::openapi::{DOUBT, Security, WrittenSecurity};
use crate::input::reader::Setting;
use protection::{Access, KeyDemand, Requirement};
use requirements::nobody;

type Candidate = (Access, Provenance);

pub fn resolve(levels: &Levels<'_>, report: &Report) -> Resolved<Access> {
    let in_config = levels.nearest_first().filter_map(|level| {
        let rule = level.1.access.as_ref()?;
        Some((from_rule(rule, levels, report), Provenance::on_level(level, rule)))
    });
    let mut all: Vec<Candidate> = in_config.collect();
    // A rule in config.toml wins, so the file's own problems are then not reported.
    let discarded = Report::default();
    let file_report = if all.is_empty() { report } else { &discarded };
    all.extend(choreo::barrier(levels, file_report));
    let rules = &levels.inputs.exposure.rules;
    let from_mode = Provenance::of_gateway(&rules.mode);
    let last = match rules.mode.value {
        SecurityMode::Unset => with_no_mode(levels, file_report).unwrap_or((Access::Open, from_mode)),
        SecurityMode::Passthrough => (Access::Open, from_mode),
        SecurityMode::Closed => {
            all.extend(
                switches(levels, file_report).map(|(switch, from)| (plain(switch.unwrap_or(Switch::Closed)), from)),
            );
            (Access::Closed, from_mode)
        }
        SecurityMode::Enforce => enforced(levels, file_report),
    };
    let resolved = Resolved::first_of(all.into_iter(), last);
    requirements::report_missing_credentials(&resolved, levels, report);
    resolved
}

fn plain(switch: Switch) -> Access {
    match switch {
        Switch::Open => Access::Open,
        Switch::Closed => Access::Closed,
    }
}

fn from_rule(rule: &Setting<Arc<AccessRule>>, levels: &Levels<'_>, report: &Report) -> Access {
    match &*rule.value {
        AccessRule::Switch(switch) => {
            let problems = Report::default();
            let switch = switch.evaluate(SWITCHES, &levels.inputs.exposure.environment, &problems);
            bindings::report_as_closing(problems, report);
            plain(switch.unwrap_or(Switch::Closed))
        }
        AccessRule::Credentials { .. } if !levels.inputs.exposure.rules.enforces() => {
            if let Some(at) = rule.at() {
                let help = "set `mode = \"enforce\"` under [security]";
                report.add(nobody(at, "no token or key is checked in this mode", help));
            }
            Access::Closed
        }
        AccessRule::Credentials { token, key } => {
            let requirement = requirements::from_rule(token.as_ref(), key.as_ref(), levels, report);
            requirements::protect(Vec::from_iter(requirement), levels, report)
        }
    }
}

/// What `x-wso2-disable-security` and `x-auth-type` say, nearest first. `None` stands for a level that is in doubt.
fn switches(levels: &Levels<'_>, report: &Report) -> impl Iterator<Item = (Option<Switch>, Provenance)> {
    let has_enforcer = levels.inputs.exposure.rules.has_enforcer;
    levels.in_file.into_iter().filter_map(move |(source, level)| {
        let written = level.settings.switch.as_ref()?;
        let switch = match written.value {
            WrittenSwitch::Plain(switch) => Some(switch),
            WrittenSwitch::LooselyOpen(_) if !has_enforcer => Some(Switch::Open),
            WrittenSwitch::LooselyOpen(otherwise) => {
                let message =
                    "this opens nothing in Choreo Connect, and so nothing where config.toml has an [enforcer] table";
                let help = "write exactly `x-wso2-disable-security: true`, with no quotes, \
                            or `x-auth-type: None` on an operation";
                warn_at(report, Code::SecurityUnclear, written.at(), message, help);
                Some(otherwise?)
            }
            WrittenSwitch::Contradictory => {
                let message = "this contradicts the `x-auth-type: None` beside it, so the level is not open";
                warn_at(report, Code::SecurityUnclear, written.at(), message, "remove one of the two");
                Some(Switch::Closed)
            }
            WrittenSwitch::InDoubt => None,
        };
        Some((switch, Provenance::new(source, written)))
    })
}

/// The `security` of the operation, and then that of the API.
fn security<'a>(levels: &Levels<'a>) -> impl Iterator<Item = (Source, &'a WrittenSecurity)> {
    let both = [(Source::Operation, levels.security), (Source::Api, levels.inputs.spec.security.as_ref())];
    both.into_iter().filter_map(|(source, written)| Some((source, written?)))
}

/// The nearest `x-scope`, which asks for a token.
fn scope_note(levels: &Levels<'_>) -> Option<Provenance> {
    levels.notes().find_map(|(source, notes)| Some(Provenance::new(source, notes.scopes.as_ref()?)))
}

/// What the file says while no mode is set, if it says anything. The nearest level decides, as in the `enforce` mode.
fn with_no_mode(levels: &Levels<'_>, report: &Report) -> Option<Candidate> {
    // Each statement is paired with whether it opens the route.
    let switch = switches(levels, report).next().map(|(switch, from)| (switch == Some(Switch::Open), from));
    let scope = scope_note(levels).map(|from| (false, from));
    let security =
        security(levels).map(|(source, written)| (written.value.is_open(), Provenance::new(source, written)));
    let schemes = levels.inputs.spec.choreo.schemes.as_ref().map(|it| (false, Provenance::new(Source::Api, it)));
    let (is_open, from) =
        switch.into_iter().chain(scope).chain(security).chain(schemes).min_by_key(|it| it.1.source)?;
    Some((if is_open { Access::Open } else { Access::AwaitingMode }, from))
}

/// Warns, once for an API, of the operations that get 401 because no mode is set.
pub fn report_missing_mode(routes: &[Route], report: &Report) {
    let waiting = routes.iter().filter(|route| !route.is_hidden() && route.policy.access.value == Access::AwaitingMode);
    let places = waiting.filter_map(|route| route.policy.access.from.at().zip(route.policy.access.from.key()));
    let Some((first, key)) = places.min_by(|(a, _), (b, _)| a.order(b)) else { return };
    let asks = if key == DOUBT { "may ask" } else { "asks" };
    let message =
        format!("this {asks} for credentials, and config.toml does not say who checks them, so requests get 401");
    let help = "under [security] in config.toml, write `mode = \"passthrough\"` if the backend checks them, \
                or `mode = \"enforce\"` for the gateway to check";
    report.add(Diagnostic::warning(Code::SecurityNotEnforced, first, message).help(help));
}

/// What the file says in the `enforce` mode. The nearest level decides, but under Choreo Connect's rules a switch beats
/// any `security`.
fn enforced(levels: &Levels<'_>, report: &Report) -> Candidate {
    let rules = &levels.inputs.exposure.rules;
    let nearest_security = security(levels).next().map(|(source, _)| source);
    let is_nearer =
        |from: &Provenance| rules.is_choreo() || nearest_security.is_none_or(|source| from.source <= source);
    let closed_switch = match switches(levels, report).next() {
        Some((None, from)) if is_nearer(&from) => return (Access::Closed, from),
        Some((Some(Switch::Open), from)) if is_nearer(&from) => return (Access::Open, from),
        Some((Some(Switch::Closed), from)) => Some(from),
        _ => None,
    };
    let any_token = || {
        if rules.is_choreo() {
            return choreo::protect(&[], levels, report);
        }
        requirements::protect_as_file_says(vec![Requirement::any_token(levels)], levels, report)
    };
    // Each of the two asks for a token, where `security` would let anyone in.
    let demand_over = |level: Source| {
        let scope = scope_note(levels).filter(|from| from.source <= level);
        closed_switch.clone().filter(|from| from.source < level).or(scope)
    };
    let (access, from) = match security(levels).find_map(|level| from_security(level, levels, report)) {
        Some(candidate) => candidate,
        None if rules.undeclared.value == Undeclared::Open && !has_lost_schemes(levels) => {
            (Access::Open, Provenance::of_gateway(&rules.undeclared))
        }
        None => {
            return (any_token(), demand_over(Source::Default).unwrap_or(Provenance::of_gateway(&rules.undeclared)));
        }
    };
    match demand_over(from.source) {
        Some(demand) if access.admits_anyone() => (access.without_anonymous().unwrap_or_else(any_token), demand),
        _ => (access, from),
    }
}

/// Whether a `security` that came to nothing did name a scheme. The operation is then no undeclared one.
fn has_lost_schemes(levels: &Levels<'_>) -> bool {
    security(levels).any(|(_, written)| !written.value.is_open())
}

/// What one level's `security` asks for. Under Choreo Connect's rules it may come to nothing, and then does not count.
fn from_security(
    (source, written): (Source, &WrittenSecurity),
    levels: &Levels<'_>,
    report: &Report,
) -> Option<Candidate> {
    let access = match &written.value {
        Security::Unclear(problem, help) => {
            if let Some(at) = written.at() {
                report.add(nobody(at, problem, help).suspect(Suspicion::UnusableSecurity(written.key().into())));
            }
            Access::Closed
        }
        Security::AnyOf(all) if levels.inputs.exposure.rules.is_choreo() => {
            let kept = choreo::sanitized(all, &levels.inputs.spec.choreo, report);
            if kept.is_empty() {
                return None;
            }
            choreo::protect(&kept, levels, report)
        }
        Security::AnyOf(all) => requirements::from_security(all, levels, report),
    };
    Some((access, Provenance::new(source, written)))
}
