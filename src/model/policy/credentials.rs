//! A route's header rules and its login. A credential among them goes only to the backend that it was written for.
//!
//! That is the backend which the credential's own level has, or else inherits. So it does not follow an operation that
//! a nearer level sends to another server, and one under `headers` does not reach the sandbox.

use std::sync::Arc;

use super::levels::Levels;
use super::precedence::{Provenance, Resolved, Source};
use super::urls::Backends;
use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::redactable::Redactable;
use crate::base::text::Span;
use crate::input::config::route::headers::{HeaderRules, Rule};
use crate::input::config::route::settings::{Login, RouteSettings};
use crate::input::config::values::backend::Backend;
use crate::input::openapi::Side;
use crate::model::Inputs;

/// The backend of one route.
pub struct Recipient<'r, 'a> {
    pub levels: &'r Levels<'a>,
    pub backend: &'r Backend,
    pub backends: &'r Backends<'a>,
}

impl Recipient<'_, '_> {
    /// Whether it gets a credential that `level` has for `side`. If it does not, the one at `at` is told so.
    fn gets(&self, level: (Source, &RouteSettings), side: Side, at: &Span, report: &Report) -> bool {
        let Recipient { levels, backend, backends } = self;
        let has_production = |levels: &Levels<'_>| backends.choose(&levels.on(Side::Production)).is_some();
        let outer = levels.outwards_from(level);
        let (message, help) = if side != levels.side && (has_production(levels) || has_production(&outer)) {
            (
                "this credential is for the production backend, so the sandbox does not get it",
                "if it needs one, set `sandboxHeaders` beside `headers`",
            )
        } else if !backends.includes(&outer, levels, backend) {
            (
                "some operations go to another server than this credential was written for, and do not get it",
                "if that server needs one, set `headers` beside its URL, or on a selector",
            )
        } else {
            return true;
        };
        report.add(Diagnostic::info(Code::CredentialWithheld, at, message).help(help));
        false
    }
}

/// The header rules of all levels together. No level overrides another as a whole, so each rule has its own position.
pub fn headers(recipient: &Recipient<'_, '_>, report: &Report) -> Resolved<Option<Arc<HeaderRules>>> {
    let (levels, Inputs { config, environment, .. }) = (recipient.levels, recipient.levels.inputs);
    let (mut nearest, mut rules): (Option<Provenance>, Vec<&Rule>) = (None, Vec::new());
    for level @ (_, settings) in levels.nearest_first() {
        let of_sandbox = if levels.side == Side::Sandbox { &settings.sandbox_headers } else { &None };
        for (side, written) in [(Side::Sandbox, of_sandbox), (Side::Production, &settings.headers)] {
            let Some(written) = written else { continue };
            nearest.get_or_insert_with(|| Provenance::on_level(level, written));
            for rule in &written.value.0 {
                let is_overridden = rules.iter().any(|nearer| nearer.is_for(rule.direction, rule.name.expose()));
                let goes_anywhere = rule.is_gateway_wide || !rule.is_credential(environment);
                if !is_overridden && (goes_anywhere || recipient.gets(level, side, &rule.at, report)) {
                    rules.push(rule);
                }
            }
        }
    }
    let rules = HeaderRules::of(rules, config.router.deadline_header.value.as_ref(), environment, report);
    Resolved::new((!rules.0.is_empty()).then(|| Arc::new(rules)), nearest.unwrap_or(Provenance::DEFAULT))
}

/// What the gateway logs in to the backend with.
pub fn login(recipient: &Recipient<'_, '_>, report: &Report) -> Resolved<Option<Arc<Login>>> {
    let (levels, inputs) = (recipient.levels, recipient.levels.inputs);
    let none = Resolved::new(None, Provenance::DEFAULT);
    let own = levels.endpoint.and_then(|(source, endpoint)| Some((source, endpoint.settings.login.as_ref()?)));
    // The password of the API's backend is not for an operation's own.
    let has_own_backend = levels.endpoint.is_some_and(|(source, _)| source != Source::Api);
    let of_project = inputs.spec.choreo.logins[levels.side as usize].as_ref().filter(|_| !has_own_backend);
    let Some((source, login)) = own.or(of_project.map(|login| (Source::Api, login))) else { return none };
    let Some(at) = login.at() else { return none };
    if !inputs.exposure.rules.is_choreo()
        || !recipient.gets((source, &RouteSettings::default()), levels.side, at, report)
    {
        return none;
    }
    let fill = |text: &Redactable| Some(inputs.environment.substitute(text, at, report)?.0);
    let filled =
        || Some(Login { username: fill(&login.value.username)?, password: fill(&login.value.password)?.concealed() });
    Resolved::new(filled().map(Arc::new), Provenance::of(source, login))
}
