//! Works out who may call a route. What is unclear closes it.

pub mod protection;
pub mod requirements;

use std::sync::Arc;

use super::Route;
use super::policy::levels::Levels;
use super::policy::precedence::{Provenance, Resolved, Source};
use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::near_miss::did_you_mean;
use crate::base::redactable::Redactable;
use crate::base::text::{Spanned, quoted};
use crate::input::config::route::access::{AccessRule, SWITCHES, Switch, WrittenSwitch};
use crate::input::config::security::{SecurityMode, Signer, Undeclared};
use crate::input::config::values::variables::has_variable;
use crate::input::openapi::DOUBT;
use crate::input::reader::Setting;
use protection::{Access, Requirement};
use requirements::{nobody, protected};

type Candidate = (Access, Provenance);

pub fn resolve(levels: &Levels<'_>, report: &Report) -> Resolved<Access> {
    let in_config = levels.nearest_first().filter_map(|level| {
        let rule = level.1.access.as_ref()?;
        Some((of_rule(rule, levels, report), Provenance::on_level(level, rule)))
    });
    let mut all: Vec<Candidate> = in_config.collect();
    // config.toml has decided the matter.
    let unheard = Report::default();
    let of_file = if all.is_empty() { report } else { &unheard };
    let rules = &levels.inputs.exposure.rules;
    let from_mode = Provenance::of_gateway(&rules.mode);
    let last = match rules.mode.value {
        SecurityMode::Unset => with_no_mode(levels, of_file).unwrap_or((Access::Open, from_mode)),
        SecurityMode::Passthrough => (Access::Open, from_mode),
        SecurityMode::Closed => {
            all.extend(switches(levels, of_file).map(|(switch, from)| (plain(switch.unwrap_or(Switch::Closed)), from)));
            (Access::Closed, from_mode)
        }
        SecurityMode::Enforce => enforced(levels, of_file),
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

/// A problem here is no error, since an API with errors would go on serving as it was.
fn of_rule(rule: &Setting<Arc<AccessRule>>, levels: &Levels<'_>, report: &Report) -> Access {
    let problems = Report::default();
    let access = match &*rule.value {
        AccessRule::Switch(switch) => {
            switch.evaluate(SWITCHES, &levels.inputs.exposure.environment, &problems).map(plain)
        }
        AccessRule::Token { .. } if !levels.inputs.exposure.rules.enforces() => {
            let help = "set `mode = \"enforce\"` under [security]";
            rule.at().into_iter().for_each(|at| report.add(nobody(at, "no token is checked in this mode", help)));
            None
        }
        AccessRule::Token { scopes, issuers } => token_rule(scopes, issuers, levels, &problems),
    };
    for Diagnostic { span, message, help, .. } in problems.finish() {
        report.add(nobody(&span, &message, &help.unwrap_or_else(|| "correct it".into())));
    }
    access.unwrap_or(Access::Closed)
}

fn token_rule(
    scopes: &[Spanned<Redactable>],
    names: &[Spanned<Redactable>],
    levels: &Levels<'_>,
    problems: &Report,
) -> Option<Access> {
    let signers = &levels.inputs.exposure.rules.signers;
    let fill = |text: &Spanned<Redactable>| {
        Some(levels.inputs.exposure.environment.substitute(&text.value, &text.span, problems)?.0)
    };
    let find = |written: &Spanned<Redactable>| {
        let name = fill(written)?;
        signers.iter().find(|signer| signer.name == name.expose()).cloned().or_else(|| {
            let message = format!("there is no issuer {}", quoted(name.shown()));
            let advice = did_you_mean(name.shown(), signers.iter().map(|signer| &*signer.name));
            let help = format!("name a table under [security.issuers]{advice}");
            // The catalog makes an error of a name that is written out.
            if has_variable(written.value.expose()) {
                problems.add(Diagnostic::error(Code::InvalidValue, &written.span, message).help(help));
            }
            None
        })
    };
    let issuers: Arc<[Signer]> =
        if names.is_empty() { signers.clone() } else { names.iter().filter_map(find).collect() };
    let token = scopes.iter().map(|scope| Some(vec![fill(scope)?])).collect::<Option<_>>()?;
    let requirement = Requirement { token: Some(token), keys: Vec::new() };
    (names.is_empty() || !issuers.is_empty()).then(|| protected(vec![requirement], issuers, levels))
}

/// What `x-wso2-disable-security` and `x-auth-type` say, nearest first. `None` is for a level that is in doubt.
fn switches(levels: &Levels<'_>, report: &Report) -> impl Iterator<Item = (Option<Switch>, Provenance)> {
    let has_enforcer = levels.inputs.exposure.rules.has_enforcer;
    levels.in_file.into_iter().filter_map(move |(source, level)| {
        let written = level.settings.switch.as_ref()?;
        let warn = |message: &str, help: &str| {
            let warning = |at| Diagnostic::warning(Code::SecurityUnclear, at, message).help(help);
            written.at().map(warning).into_iter().for_each(|warning| report.add(warning));
        };
        let switch = match written.value {
            WrittenSwitch::Plain(switch) => Some(switch),
            WrittenSwitch::LooselyOpen(_) if !has_enforcer => Some(Switch::Open),
            WrittenSwitch::LooselyOpen(otherwise) => {
                warn(
                    "this opens nothing in Choreo Connect, and so nothing where config.toml has an [enforcer] table",
                    "write exactly `x-wso2-disable-security: true`, with no quotes, or `x-auth-type: None` on an operation",
                );
                Some(otherwise?)
            }
            WrittenSwitch::Contradictory => {
                warn("this contradicts the `x-auth-type: None` beside it, so the level is not open", "remove one of the two");
                Some(Switch::Closed)
            }
            WrittenSwitch::InDoubt => None,
        };
        Some((switch, Provenance::of(source, written)))
    })
}

/// What the file says while no mode is set, if it says anything. The nearest level decides, as in the `enforce` mode.
fn with_no_mode(levels: &Levels<'_>, report: &Report) -> Option<Candidate> {
    let spec = &levels.inputs.spec;
    // Each statement, with whether it opens.
    let mut said: Vec<(bool, Provenance)> = Vec::new();
    said.extend(switches(levels, report).next().map(|(switch, from)| (switch == Some(Switch::Open), from)));
    for (source, written) in [(Source::Operation, levels.security), (Source::Api, spec.security.as_ref())] {
        said.extend(written.map(|written| (written.value.is_open(), Provenance::of(source, written))));
    }
    said.extend(spec.choreo.schemes.as_ref().map(|schemes| (false, Provenance::of(Source::Api, schemes))));
    let (is_open, from) = match &spec.choreo.mutual_tls {
        Some(demand) => (false, Provenance::of(Source::Api, demand)),
        None => said.into_iter().min_by_key(|(_, from)| from.source)?,
    };
    Some((if is_open { Access::Open } else { Access::AwaitingMode }, from))
}

/// Warns, once for an API, of the operations that get 401 because no mode is set.
pub fn report_missing_mode(routes: &[Route], report: &Report) {
    let waiting = routes.iter().filter(|route| !route.is_hidden() && route.policy.access.value == Access::AwaitingMode);
    let places = waiting
        .map(|route| &route.policy.access.from)
        .filter_map(|from| Some((from.at()?, from.position.as_ref()?.key)));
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
        demand
            .at()
            .into_iter()
            .for_each(|at| report.add(Diagnostic::warning(Code::NotSupported, at, message).help(help)));
        return (Access::Closed, Provenance::of(Source::Api, demand));
    }
    let switch = switches(levels, report).next();
    let security = [(Source::Operation, levels.security), (Source::Api, spec.security.as_ref())];
    let mut security = security.into_iter().filter_map(|(source, written)| Some((source, written?)));
    let security = security.find(|(_, written)| !rules.is_choreo() || !requirements::asks_nothing(written));
    let is_nearer = |from: &Provenance| rules.is_choreo() || security.is_none_or(|(source, _)| from.source <= source);
    let demand = match switch {
        Some((None, from)) if is_nearer(&from) => return (Access::Closed, from),
        Some((Some(Switch::Open), from)) if is_nearer(&from) => return (Access::Open, from),
        Some((Some(Switch::Closed), from)) => Some(from),
        _ => None,
    };
    let any_token = || requirements::any_token(levels, report);
    match (security, demand) {
        (Some((source, written)), demand) => match (requirements::of(written, levels, report), demand) {
            (Access::Open, Some(from)) if from.source < source => (any_token(), from),
            (access, _) => (access, Provenance::of(source, written)),
        },
        (None, Some(from)) => (any_token(), from),
        (None, None) => {
            let access = if rules.undeclared.value == Undeclared::Open { Access::Open } else { any_token() };
            (access, Provenance::of_gateway(&rules.undeclared))
        }
    }
}
