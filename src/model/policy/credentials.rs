//! A route's header rules and its login. A credential among them goes only to the backend that it was written for.
//!
//! That is the backend which the credential's own level has, or else inherits. So a credential does not follow an
//! operation that a nearer level sends to another server, and a credential under `headers` does not reach the sandbox.

use std::sync::Arc;

use super::levels::Levels;
use super::precedence::{Provenance, Resolved, Source};
use super::urls::Backends;
use crate::base::{Code, Diagnostic, Redactable, Report, Span};
use crate::input::config::{Backend, HeaderRules, Login, RouteSettings, Rule};
use crate::input::openapi::Side;
use crate::model::Inputs;

/// The backend of one route.
pub struct Recipient<'r, 'a> {
    pub levels: &'r Levels<'a>,
    pub backend: &'r Backend,
    pub backends: &'r Backends<'a>,
}

impl Recipient<'_, '_> {
    /// Whether the backend gets a credential that `level` has for `side`. If not, the reason is reported at `at`.
    fn gets(&self, level: (Source, &RouteSettings), side: Side, at: &Span, report: &Report) -> bool {
        let Recipient { levels, backend, backends } = self;
        let has_production = |levels: &Levels<'_>| backends.has_urls(&levels.on(Side::Production));
        let outer = levels.outwards_from(level);
        let (message, help);
        if side != levels.side && (has_production(levels) || has_production(&outer)) {
            message = "this credential is for the production backend, so the sandbox does not get it";
            help = "if it needs one, set `sandboxHeaders` beside `headers`";
        } else if !backends.includes(&outer, levels, backend) {
            message = "some operations go to another server than this credential was written for, and do not get it";
            help = "if that server needs one, set `headers` beside its URL, or on a selector";
        } else {
            return true;
        }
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
    let rules = HeaderRules::evaluate(rules, config.router.deadline_header.value.as_ref(), environment, report);
    Resolved::new((!rules.0.is_empty()).then(|| Arc::new(rules)), nearest.unwrap_or(Provenance::DEFAULT))
}

/// What the gateway logs in to the backend with.
pub fn login(recipient: &Recipient<'_, '_>, report: &Report) -> Resolved<Option<Arc<Login>>> {
    let (levels, inputs) = (recipient.levels, recipient.levels.inputs);
    let none = Resolved::new(None, Provenance::DEFAULT);
    let of_project = inputs.spec.choreo.logins[levels.side as usize].as_ref();
    let (source, login) = match levels.endpoint {
        None => (Source::Api, of_project),
        Some((Source::Api, endpoint)) => (Source::Api, endpoint.settings.login.as_ref().or(of_project)),
        // A path or operation with a backend of its own does not get the password of the API's backend.
        Some((source, endpoint)) => (source, endpoint.settings.login.as_ref()),
    };
    let Some((login, at)) = login.zip(login.and_then(|login| login.at())) else { return none };
    let level = (source, &RouteSettings::default());
    if !inputs.exposure.rules.is_choreo() || !recipient.gets(level, levels.side, at, report) {
        return none;
    }
    let fill = |text: &Redactable| Some(inputs.environment.substitute(text, at, report)?.0);
    let filled =
        || Some(Login { username: fill(&login.value.username)?, password: fill(&login.value.password)?.concealed() });
    Resolved::new(filled().map(Arc::new), Provenance::new(source, login))
}
