//! `[security.issuers.NAME]`: the issuers whose tokens the gateway takes, and where their public keys are.

use std::sync::Arc;

use serde_json::json;

use super::Unreadable;
use crate::base::{Code, Diagnostic, Node, Redactable, Report, Severity, Span, Spanned, Timeout, quoted};
use crate::input::config::{Backend, Duration, Environment, VariableDuration, WrittenDuration, Zero, route::headers};
use crate::input::reader::{Block, LINE, Setting, WORDS};

const DEFAULT_REFRESH: Timeout = Timeout::seconds(60);
const ANY_AUDIENCE: &str = "any";
const DEFAULT_SCOPE_CLAIM: &str = "scope";

/// What a route must know of an issuer, to tell its tokens from others'.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Signer {
    pub name: String,
    /// The claim `iss`. Empty if that is not checked.
    pub issuer: Redactable,
    pub scope_claim: Redactable,
    /// Choreo Connect's `validateSubscription`.
    pub validates_subscription: bool,
}

#[derive(Clone)]
pub struct Issuer {
    pub signer: Signer,
    pub keys: Spanned<KeySource>,
    /// Empty for any.
    pub audiences: Vec<Redactable>,
    /// Each claim, with its header in lower case.
    pub forward_claims: Vec<(String, String)>,
    /// How often a proxy fetches the keys again. If that fails, it keeps those that it has.
    pub refresh: Timeout,
}

#[derive(Clone)]
pub enum KeySource {
    Server {
        url: Redactable,
        backend: Arc<Backend>,
    },
    /// Relative to config.toml.
    File(Redactable),
}

impl Issuer {
    /// Whether some token may pass here that does not pass `other`.
    pub fn takes_more_than(&self, other: &Issuer) -> bool {
        let [own_keys, other_keys] = [self, other].map(|issuer| match &issuer.keys.value {
            KeySource::Server { url: place, .. } | KeySource::File(place) => place,
        });
        let has_more_audiences = !other.audiences.is_empty()
            && (self.audiences.is_empty() || self.audiences.iter().any(|each| !other.audiences.contains(each)));
        self.signer != other.signer || own_keys != other_keys || has_more_audiences
    }
}

/// An issuer as it is written, with its `${variables}`.
#[derive(Clone)]
pub(super) struct WrittenIssuer {
    pub name: Spanned<String>,
    pub issuer: Option<Spanned<Redactable>>,
    pub jwks: Spanned<Redactable>,
    pub audiences: Vec<Spanned<Redactable>>,
    pub scope_claim: Option<Spanned<Redactable>>,
    pub forward_claims: Vec<(String, String)>,
    pub refresh: Option<Setting<WrittenDuration>>,
    pub validates_subscription: bool,
}

pub(super) fn report_missing(at: &Span, key: &str, help: &str, report: &Report) {
    report.add(Diagnostic::error(Code::InvalidValue, at, format!("this issuer has no {key}")).help(help));
}

impl WrittenIssuer {
    /// `is_choreo` tells that Choreo Connect's rules apply, under which no audience is needed.
    pub fn read_all(security: &Block<'_>, is_choreo: bool, unreadable: &mut Unreadable) -> Vec<WrittenIssuer> {
        let report = security.report();
        let table =
            report.suspecting(|| security.key("issuers", "Those whose tokens the gateway takes, by name.").table());
        let mut all = Vec::new();
        for (name, block) in table.named_tables() {
            all.extend(unreadable.watch(name.name(), report, || WrittenIssuer::read(name, &block, is_choreo)));
        }
        all.sort_by(|a, b| a.name.value.cmp(&b.name.value));
        all
    }

    fn read(name: Node<'_>, block: &Block<'_>, is_choreo: bool) -> Option<WrittenIssuer> {
        let (report, errors_before) = (block.report(), block.report().errors());
        let issuer = block.key("issuer", "The claim `iss` of its tokens, exactly.").spanned(LINE);
        let about = "A URL that Envoy fetches, or a file with a key set, public key or certificate.";
        let jwks = block.key("jwks", about).spanned(LINE);
        block.describe_required(&["issuer", "jwks"]);
        let about = "A token's `aud` must have one of these. \"any\", in the place of the list, takes every token.";
        let audiences = block.key("audiences", about).raw(WORDS);
        let mut listed = audiences.map(|entry| entry.value.listed(report)).unwrap_or_default();
        if let (Some(entry), []) = (audiences, &listed[..]) {
            entry.value.reject("at least one audience", report);
        }
        if audiences.is_some_and(|entry| entry.value.scalar().is_some_and(|text| text.trim() == ANY_AUDIENCE)) {
            listed.clear();
        }
        if let Some(word) = listed.iter().find(|audience| [ANY_AUDIENCE, "*"].contains(&audience.value.expose())) {
            let message = "this takes only tokens whose `aud` is this very text";
            let help = "to take every token, write `audiences = \"any\"`, with no list";
            report.add(Diagnostic::warning(Code::InvalidValue, &word.span, message).help(help));
        }
        let scope_claim =
            block.key("scopeClaim", "The claim with the scopes: a string with spaces, or a list.").spanned(LINE);
        let claims = block.key("forwardClaims", "Claims for the backend, each with the name of its header.").table();
        let forward_claims = claims.named_values(|| json!({"type": "string"})).into_iter();
        let mut forward_claims: Vec<(String, String)> = forward_claims
            .filter_map(|(claim, header)| Some((claim.line(report)?.expose().into(), claim_header(header, report)?)))
            .collect();
        forward_claims.sort();
        let about = "How often a proxy fetches the keys from a URL again. The default is 60 s.";
        let refresh = block.key("refresh", about).setting(VariableDuration(Duration::seconds(Zero::Invalid)));
        let at = name.span();
        let is_well_formed = report.errors() == errors_before;
        if is_well_formed && issuer.is_none() {
            report_missing(&at, "`issuer`", "write the claim `iss` of its tokens", report);
        }
        if is_well_formed && jwks.is_none() {
            report_missing(&at, "`jwks`", "write the `jwks_uri` of its OpenID configuration, or a file", report);
        }
        if audiences.is_none() {
            let message = "with no `audiences`, a token that this issuer gave out for any other service would pass too";
            let severity = if is_choreo { Severity::Warning } else { Severity::Error };
            let help = "list the `aud` of this gateway's tokens in `audiences`, or write `audiences = \"any\"`";
            report.add_recoverable(Diagnostic::new(severity, Code::NoAudience, &at, message).help(help));
        }
        Some(WrittenIssuer {
            name: Spanned { value: name.name().into(), span: at },
            issuer: Some(issuer?),
            jwks: jwks?,
            audiences: listed,
            scope_claim,
            forward_claims,
            refresh,
            validates_subscription: false,
        })
    }

    /// Evaluates the issuer as the signer of Choreo Connect's API keys, whose `iss` is not checked.
    pub fn for_api_keys(&self, environment: &Environment, report: &Report) -> Option<Issuer> {
        WrittenIssuer { issuer: None, ..self.clone() }.evaluate(environment, report)
    }

    pub fn evaluate(&self, environment: &Environment, report: &Report) -> Option<Issuer> {
        let fill = |text: &Spanned<Redactable>| {
            let filled = environment.substitute(&text.value, &text.span, report)?.0.trim();
            if filled.expose().is_empty() {
                let message = format!("this is empty, in environment {}", quoted(&environment.name));
                report.add(Diagnostic::error(Code::InvalidValue, &text.span, message).help("give it a value"));
            }
            Some(filled)
        };
        let jwks = Spanned { value: fill(&self.jwks)?, span: self.jwks.span.clone() };
        let refresh = self.refresh.as_ref().and_then(|refresh| refresh.evaluate(environment, report));
        Some(Issuer {
            signer: Signer {
                name: self.name.value.clone(),
                issuer: self.issuer.as_ref().map_or(Some(Redactable::default()), fill)?,
                scope_claim: self.scope_claim.as_ref().map_or(Some(DEFAULT_SCOPE_CLAIM.into()), fill)?,
                validates_subscription: self.validates_subscription,
            },
            keys: Spanned { value: key_source(&jwks, environment, report)?, span: jwks.span },
            audiences: self.audiences.iter().map(fill).collect::<Option<_>>()?,
            forward_claims: self.forward_claims.clone(),
            refresh: refresh.map_or(DEFAULT_REFRESH, |refresh| refresh.value),
        })
    }
}

fn claim_header(node: Node<'_>, report: &Report) -> Option<String> {
    let name = node.line(report)?.expose().to_ascii_lowercase();
    let is_free = headers::may_set_on_request(&name) && ![super::AUTHORIZATION, "cookie"].contains(&&*name);
    if !is_free {
        node.reject("the name of a header that the gateway has no other use for, such as `x-user`", report);
    }
    is_free.then_some(name)
}

fn key_source(jwks: &Spanned<Redactable>, environment: &Environment, report: &Report) -> Option<KeySource> {
    let (text, span) = (jwks.value.expose(), &jwks.span);
    if text.starts_with(['{', '-']) {
        // The span is empty, since a diagnostic quotes what it points at.
        let at = span.text.span(span.range().start..span.range().start);
        let error = Diagnostic::error(Code::InvalidValue, &at, "expected a URL or a file, and not the keys themselves");
        report.add(error.help("put them in a file beside config.toml, and write its name"));
        return None;
    }
    let scheme = text.split_once(':').map(|(scheme, _)| scheme.to_ascii_lowercase());
    let is_http = matches!(scheme.as_deref(), Some("http" | "https"));
    if !is_http && !text.contains("://") {
        return Some(KeySource::File(jwks.value.clone()));
    }
    let refuse = |message: &str| {
        let help = "write the `jwks_uri` that the issuer's OpenID configuration gives, or the path of a file";
        report.add(Diagnostic::error(Code::InvalidUrl, span, message).help(help));
        None
    };
    let server = jwks.value.map(|url| url.split('?').next().unwrap_or_default().to_owned());
    let problems = Report::default();
    let backend = Backend::read(&[Spanned { value: server, span: span.clone() }.into()], false, environment, &problems);
    match (backend, problems.finish().first()) {
        _ if !is_http => refuse("this URL must be http or https"),
        _ if text.trim_end_matches('/').ends_with("/openid-configuration") => {
            refuse("this is the issuer's configuration, and not its keys")
        }
        _ if !text.bytes().all(|byte| byte.is_ascii_graphic()) => {
            refuse("this URL has a character that must be escaped")
        }
        (_, Some(problem)) if problem.is_error() => refuse(&problem.message),
        (Some(backend), None) => Some(KeySource::Server { url: jwks.value.clone(), backend: backend.into() }),
        _ => refuse("the URL of a key set cannot have a user, a password or a fragment"),
    }
}

pub(super) fn report_namesakes(issuers: &[WrittenIssuer], report: &Report) {
    for (at, WrittenIssuer { name, .. }) in issuers.iter().enumerate() {
        if let Some(first) = issuers[..at].iter().find(|first| first.name.value == name.value) {
            let message = format!("line {} already has an issuer of this name", first.name.span.line());
            report.add(Diagnostic::error(Code::DuplicateKey, &name.span, message).help("rename one of the two"));
        }
    }
}
