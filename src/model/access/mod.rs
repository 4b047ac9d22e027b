//! Decides who may call a route. Anything unclear closes the route.
//!
//! The result is an [`Access`]: open, closed, or protected by credentials. An `access` rule in config.toml wins.
//! Otherwise the security mode decides how the file counts: its `security`, and its *switches*, which are
//! `x-wso2-disable-security` and `x-auth-type`. Start at [`resolve`].

pub mod protection;
pub mod requirements;

use std::sync::Arc;

use super::policy::levels::Levels;
use super::policy::precedence::{Provenance, Resolved, Source};
use super::{Route, warn_at};
use crate::base::{Code, Diagnostic, Redactable, Report, Spanned, did_you_mean, quoted};
use crate::input::config::route::access::SWITCHES;
use crate::input::config::values::variables::has_variable;
use crate::input::config::{AccessRule, SecurityMode, Signer, Switch, Undeclared, WrittenSwitch};
use crate::input::openapi::{DOUBT, WrittenSecurity};
use crate::input::reader::Setting;
use protection::{Access, Requirement};
use requirements::{nobody, protected};

type Candidate = (Access, Provenance);
/// A scope or the name of an issuer, which may have variables.
type Word = Spanned<Redactable>;

pub fn resolve(levels: &Levels<'_>, report: &Report) -> Resolved<Access> {
    let in_config = levels.nearest_first().filter_map(|level| {
        let rule = level.1.access.as_ref()?;
        Some((from_rule(rule, levels, report), Provenance::on_level(level, rule)))
    });
    let mut all: Vec<Candidate> = in_config.collect();
    // A rule in config.toml wins, so the file's own problems are then not reported.
    let discarded = Report::default();
    let file_report = if all.is_empty() { report } else { &discarded };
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

/// Evaluates an `access` rule. A problem closes the route with a warning, since an error would leave the API's last
/// good version serving.
fn from_rule(rule: &Setting<Arc<AccessRule>>, levels: &Levels<'_>, report: &Report) -> Access {
    let problems = Report::default();
    let access = match &*rule.value {
        AccessRule::Switch(switch) => {
            switch.evaluate(SWITCHES, &levels.inputs.exposure.environment, &problems).map(plain)
        }
        AccessRule::Token { .. } if !levels.inputs.exposure.rules.enforces() => {
            if let Some(at) = rule.at() {
                report.add(nobody(at, "no token is checked in this mode", "set `mode = \"enforce\"` under [security]"));
            }
            None
        }
        AccessRule::Token { scopes, issuers } => token_rule(scopes, issuers, levels, &problems),
    };
    for Diagnostic { span, message, help, .. } in problems.finish() {
        report.add(nobody(&span, &message, &help.unwrap_or_else(|| "correct it".into())));
    }
    access.unwrap_or(Access::Closed)
}

/// The access for a token with all of `scopes`, from one of the issuers in `names`, or from any if there are none.
fn token_rule(scopes: &[Word], names: &[Word], levels: &Levels<'_>, problems: &Report) -> Option<Access> {
    let (signers, environment) = (&levels.inputs.exposure.rules.signers, &levels.inputs.exposure.environment);
    let fill = |text: &Word| Some(environment.substitute(&text.value, &text.span, problems)?.0);
    let find = |written: &Word| {
        let name = fill(written)?;
        let signer = signers.iter().find(|signer| signer.name == name.expose()).cloned();
        // The catalog reports an unknown name that has no variable.
        if signer.is_none() && has_variable(written.value.expose()) {
            let message = format!("there is no issuer {}", quoted(name.shown()));
            let advice = did_you_mean(name.shown(), signers.iter().map(|signer| &*signer.name));
            let help = format!("name a table under [security.issuers]{advice}");
            problems.add(Diagnostic::error(Code::InvalidValue, &written.span, message).help(help));
        }
        signer
    };
    let issuers: Arc<[Signer]> =
        if names.is_empty() { signers.clone() } else { names.iter().filter_map(find).collect() };
    let token = scopes.iter().map(|scope| Some(vec![fill(scope)?])).collect::<Option<_>>()?;
    let requirement = Requirement { token: Some(token), keys: Vec::new() };
    (names.is_empty() || !issuers.is_empty()).then(|| protected(vec![requirement], issuers, levels))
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

/// What the file says while no mode is set, if it says anything. The nearest level decides, as in the `enforce` mode.
fn with_no_mode(levels: &Levels<'_>, report: &Report) -> Option<Candidate> {
    let choreo = &levels.inputs.spec.choreo;
    // Each statement is paired with whether it opens the route.
    let switch = switches(levels, report).next().map(|(switch, from)| (switch == Some(Switch::Open), from));
    let security =
        security(levels).map(|(source, written)| (written.value.is_open(), Provenance::new(source, written)));
    let schemes = choreo.schemes.as_ref().map(|schemes| (false, Provenance::new(Source::Api, schemes)));
    let (is_open, from) = match &choreo.mutual_tls {
        Some(demand) => (false, Provenance::new(Source::Api, demand)),
        None => switch.into_iter().chain(security).chain(schemes).min_by_key(|(_, from)| from.source)?,
    };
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
    let (spec, rules) = (&levels.inputs.spec, &levels.inputs.exposure.rules);
    if let Some(demand) = &spec.choreo.mutual_tls {
        let message = "hourgate does not act on client certificates, and this API demands one, so it stays closed";
        let help = "to decide otherwise, set `access` under [apis.\"FILE\"] in config.toml";
        warn_at(report, Code::NotSupported, demand.at(), message, help);
        return (Access::Closed, Provenance::new(Source::Api, demand));
    }
    let switch = switches(levels, report).next();
    let security = security(levels).find(|(_, written)| !rules.is_choreo() || !requirements::asks_nothing(written));
    let is_nearer = |from: &Provenance| rules.is_choreo() || security.is_none_or(|(source, _)| from.source <= source);
    let demand = match switch {
        Some((None, from)) if is_nearer(&from) => return (Access::Closed, from),
        Some((Some(Switch::Open), from)) if is_nearer(&from) => return (Access::Open, from),
        Some((Some(Switch::Closed), from)) => Some(from),
        _ => None,
    };
    let any_token = || requirements::any_token(levels, report);
    match (security, demand) {
        (Some((source, written)), demand) => match (requirements::from_security(written, levels, report), demand) {
            (Access::Open, Some(from)) if from.source < source => (any_token(), from),
            (access, _) => (access, Provenance::new(source, written)),
        },
        (None, Some(from)) => (any_token(), from),
        (None, None) => {
            let access = if rules.undeclared.value == Undeclared::Open { Access::Open } else { any_token() };
            (access, Provenance::of_gateway(&rules.undeclared))
        }
    }
}
