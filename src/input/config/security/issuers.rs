//! `[security.issuers.NAME]`: the issuers whose tokens the gateway takes.

use serde_json::json;

use super::Unreadable;
use super::key_source::{KeySource, WrittenFetch};
use super::signer::{AUDIENCE, Claim, ClaimRule, Signer};
use crate::base::{Code, Diagnostic, Node, Redactable, Report, Severity, Span, Spanned, quoted};
use crate::input::config::{Environment, route::headers};
use crate::input::reader::{Block, Custom, LINE, WORDS};

const ANY_AUDIENCE: &str = "any";
const DEFAULT_SCOPE_CLAIM: &str = "scope";

/// Text that may have `${variables}`.
type Word = Spanned<Redactable>;

/// One line of text or a list of them, in which a comma is plain text.
const LINES: Custom<Vec<Word>> = Custom { read: read_lines, schema: WORDS.schema, to_json: |_| json!([]) };

#[derive(Clone)]
pub struct Issuer {
    pub signer: Signer,
    pub keys: Spanned<KeySource>,
    /// Each claim, with its header in lower case.
    pub forward_claims: Vec<(Claim, String)>,
}

impl Issuer {
    /// Whether some token may pass here that does not pass `other`.
    pub fn takes_more_than(&self, other: &Issuer) -> bool {
        self.signer.takes_more_than(&other.signer) || self.keys.value.trusts_more_than(&other.keys.value)
    }
}

/// An issuer as it is written, with its `${variables}`.
#[derive(Clone)]
pub(super) struct WrittenIssuer {
    pub name: Spanned<String>,
    pub iss: Vec<Word>,
    /// `None` leaves it to discovery.
    pub jwks: Option<Word>,
    pub fetch: WrittenFetch,
    pub claims: WrittenClaims,
    pub validates_subscription: bool,
    /// The only environments that take its tokens. Empty for all.
    pub environments: Vec<Redactable>,
}

/// The keys of an issuer's table that are about its tokens' claims.
#[derive(Clone, Default)]
pub(super) struct WrittenClaims {
    /// Empty for any.
    audiences: Vec<Word>,
    audience_claim: Option<Word>,
    required: Vec<(Claim, Vec<Word>)>,
    scope_claims: Vec<Word>,
    scope_prefix: Option<Word>,
    pub forwarded: Vec<(Claim, String)>,
}

pub(super) fn report_missing(at: &Span, key: &str, help: &str, report: &Report) {
    report.add(Diagnostic::error(Code::InvalidValue, at, format!("this issuer has no {key}")).help(help));
}

fn read_lines(node: Node<'_>, report: &Report) -> Option<Vec<Word>> {
    node.require_items("at least one value", report);
    node.one_or_many().map(|item| Some(Spanned { value: item.line(report)?, span: item.span() })).collect()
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
        let iss = block.key("issuer", "The claim `iss` of its tokens, exactly, or a list of its spellings.").get(LINES);
        block.describe_required(&["issuer"]);
        let about =
            "A URL or a file with its keys. Without this, the issuer's OpenID discovery document gives the URL.";
        let jwks = block.key("jwks", about).spanned(LINE);
        let (fetch, at) = (WrittenFetch::read(block), name.span());
        let claims = WrittenClaims::read(block, &at, is_choreo);
        if report.errors() > errors_before {
            return None;
        }
        if iss.is_none() {
            report_missing(&at, "`issuer`", "write the claim `iss` of its tokens", report);
        }
        let name = Spanned { value: name.name().into(), span: at };
        Some(WrittenIssuer {
            name,
            iss: iss?,
            jwks,
            fetch,
            claims,
            validates_subscription: false,
            environments: vec![],
        })
    }

    pub fn serves(&self, environment: &Environment) -> bool {
        self.environments.is_empty() || self.environments.iter().any(|name| name.expose() == &*environment.name)
    }

    /// Evaluates the issuer as the signer of Choreo Connect's API keys, whose `iss` is not checked.
    pub fn for_api_keys(&self, environment: &Environment, report: &Report) -> Option<Issuer> {
        WrittenIssuer { iss: Vec::new(), ..self.clone() }.evaluate(environment, report)
    }

    pub fn evaluate(&self, environment: &Environment, report: &Report) -> Option<Issuer> {
        let fill = |text: &Word| {
            let value = environment.substitute(&text.value, &text.span, report)?.0.trim();
            if value.expose().is_empty() {
                let message = format!("this is empty, in environment {}", quoted(&environment.name));
                report.add(Diagnostic::error(Code::InvalidValue, &text.span, message).help("give it a value"));
                return None;
            }
            Some(Spanned { value, span: text.span.clone() })
        };
        let values = |words: &[Word]| words.iter().map(|word| Some(fill(word)?.value)).collect::<Option<Vec<_>>>();
        let value_or = |word: &Option<Word>, default: &str| match word {
            Some(word) => Some(fill(word)?.value),
            None => Some(default.into()),
        };
        let iss: Vec<Word> = self.iss.iter().map(fill).collect::<Option<_>>()?;
        let keys = match &self.jwks {
            Some(jwks) => self.fetch.source(&fill(jwks)?, environment, report)?,
            None => self.fetch.discovery(&iss, environment, report)?,
        };
        let claims = &self.claims;
        let audience =
            ClaimRule { claim: Claim(value_or(&claims.audience_claim, AUDIENCE)?), any_of: values(&claims.audiences)? };
        let rule =
            |(claim, any_of): &(Claim, Vec<Word>)| Some(ClaimRule { claim: claim.clone(), any_of: values(any_of)? });
        let mut scope_claims: Vec<Claim> = values(&claims.scope_claims)?.into_iter().map(Claim).collect();
        if scope_claims.is_empty() {
            scope_claims.push(Claim(DEFAULT_SCOPE_CLAIM.into()));
        }
        Some(Issuer {
            keys: Spanned { value: keys, span: self.jwks.as_ref().or(iss.first())?.span.clone() },
            signer: Signer {
                name: self.name.value.clone(),
                iss: iss.into_iter().map(|iss| iss.value).collect(),
                audience: (!audience.any_of.is_empty()).then_some(audience),
                required: claims.required.iter().map(rule).collect::<Option<_>>()?,
                scope_claims,
                scope_prefix: value_or(&claims.scope_prefix, "")?,
                validates_subscription: self.validates_subscription,
            },
            forward_claims: claims.forwarded.clone(),
        })
    }
}

impl WrittenClaims {
    /// `issuer` is the position of the table's name.
    fn read(block: &Block<'_>, issuer: &Span, is_choreo: bool) -> WrittenClaims {
        let report = block.report();
        let claim = |name: Node<'_>| Some(Claim(name.line(report)?));
        let audiences = read_audiences(block, issuer, is_choreo);
        let audience_claim =
            block.key("audienceClaim", "The claim that `audiences` is about, if not `aud`.").spanned(LINE);
        let required = block.key("require", "Claims that must have this value, or one of these values.").table();
        let required = required.named_values(|| json!({"type": ["string", "boolean", "number", "array"]})).into_iter();
        let required =
            required.filter_map(|(name, values)| Some((claim(name)?, read_lines(values, report)?))).collect();
        let about = "The claim with the scopes, or several claims. Each is a string with spaces, or a list.";
        let scope_claims = block.key("scopeClaim", about).get(LINES).unwrap_or_default();
        let about = "The start of a scope that API files write, and that tokens leave out.";
        let scope_prefix = block.key("scopePrefix", about).spanned(LINE);
        let forwarded = block.key("forwardClaims", "Claims for the backend, each with the name of its header.").table();
        let forwarded = forwarded.named_values(|| json!({"type": "string"})).into_iter();
        let mut forwarded: Vec<(Claim, String)> =
            forwarded.filter_map(|(name, header)| Some((claim(name)?, claim_header(header, report)?))).collect();
        forwarded.sort_by(|(a, _), (b, _)| a.0.expose().cmp(b.0.expose()));
        WrittenClaims { audiences, audience_claim, required, scope_claims, scope_prefix, forwarded }
    }
}

fn read_audiences(block: &Block<'_>, issuer: &Span, is_choreo: bool) -> Vec<Word> {
    let report = block.report();
    let about = "A token's audience must be one of these. \"any\", in the place of the list, takes every token.";
    let Some(entry) = block.key("audiences", about).raw(WORDS) else {
        let message = "with no `audiences`, a token that this issuer gave out for any other service would pass too";
        let severity = if is_choreo { Severity::Warning } else { Severity::Error };
        let help = "list the `aud` of this gateway's tokens in `audiences`, or write `audiences = \"any\"`";
        report.add_recoverable(Diagnostic::new(severity, Code::NoAudience, issuer, message).help(help));
        return Vec::new();
    };
    if entry.value.scalar().is_some_and(|text| text.trim() == ANY_AUDIENCE) {
        return Vec::new();
    }
    let listed = entry.value.listed(report);
    if listed.is_empty() {
        entry.value.reject("at least one audience", report);
    }
    if let Some(word) = listed.iter().find(|audience| [ANY_AUDIENCE, "*"].contains(&audience.value.expose())) {
        let message = "this takes only tokens whose `aud` is this very text";
        let help = "to take every token, write `audiences = \"any\"`, with no list";
        report.add(Diagnostic::warning(Code::InvalidValue, &word.span, message).help(help));
    }
    listed
}

fn claim_header(node: Node<'_>, report: &Report) -> Option<String> {
    let name = node.line(report)?.expose().to_ascii_lowercase();
    let is_free = headers::may_set_on_request(&name) && ![super::AUTHORIZATION, "cookie"].contains(&&*name);
    if !is_free {
        node.reject("the name of a header that the gateway has no other use for, such as `x-user`", report);
    }
    is_free.then_some(name)
}

pub(super) fn report_namesakes(issuers: &[WrittenIssuer], report: &Report) {
    for (at, WrittenIssuer { name, .. }) in issuers.iter().enumerate() {
        if let Some(first) = issuers[..at].iter().find(|first| first.name.value == name.value) {
            let message = format!("line {} already has an issuer of this name", first.name.span.line());
            report.add(Diagnostic::error(Code::DuplicateKey, &name.span, message).help("rename one of the two"));
        }
    }
}

/// Envoy forwards the claims of the first issuer whose keys and `aud` fit a token, whichever issuer the route takes.
pub(super) fn report_twins_that_forward_apart(issuers: &[Issuer], report: &Report) {
    let share_tokens = |a: &Signer, b: &Signer| {
        let (own, other) = (a.standard_audiences(), b.standard_audiences());
        let differ_in_aud = !own.is_empty() && !other.is_empty() && own.iter().all(|it| !other.contains(it));
        a.is_twin_of(b) && !(differ_in_aud && a.required == b.required)
    };
    for (at, issuer) in issuers.iter().enumerate() {
        let differs =
            |it: &&Issuer| share_tokens(&it.signer, &issuer.signer) && it.forward_claims != issuer.forward_claims;
        if let Some(twin) = issuers[..at].iter().find(differs) {
            let names = format!("{} and {}", quoted(&twin.signer.name), quoted(&issuer.signer.name));
            let message = format!("issuers {names} have the same `issuer`, and `aud` alone does not tell them apart");
            let error = Diagnostic::error(Code::InvalidValue, &issuer.keys.span, message);
            report.add_recoverable(error.help("give both the same `forwardClaims`"));
        }
    }
}
