//! Choreo Connect's `[enforcer]` table, which counts only in the `enforce` mode.

use super::issuers::{WrittenClaims, WrittenIssuer, report_missing};
use super::key_source::WrittenFetch;
use super::{AUTHORIZATION, SecurityMode};
use crate::base::{Code, Diagnostic, Node, Redactable, Report, Span, Spanned, is_near_miss};
use crate::input::config::route::headers;
use crate::input::reader::{BOOLEAN, Block, Setting, Strictness, TEXT, WORDS, not_supported};

pub(super) const KEY: &str = "enforcer";

/// The token services that sign API keys, the preferred one first. The second also signs internal keys.
const KEY_SERVICES: [&str; 2] = ["APIM APIkey", "APIM Publisher"];

/// A means by which Choreo Connect keeps requests from a backend, and that hourgate lacks. The value says so.
pub type Barrier = Setting<&'static str>;

/// Where tokens are, unless an API says otherwise.
#[derive(Clone, PartialEq, Eq)]
pub struct AuthHeader {
    /// In lower case.
    pub name: String,
    /// Whether the backend gets the header too.
    pub is_outbound: bool,
}

pub(super) struct Enforcer {
    pub services: Vec<WrittenIssuer>,
    pub key_service: Option<WrittenIssuer>,
    pub auth_header: AuthHeader,
    /// The header of `jwtGenerator`. hourgate does not set it, but backends believe it.
    pub backend_token_header: Option<String>,
    pub custom_filters: Option<Barrier>,
}

impl Enforcer {
    pub fn read(root: &Block<'_>, mode: SecurityMode) -> Enforcer {
        let mut auth_header = AuthHeader { name: AUTHORIZATION.into(), is_outbound: false };
        let unsupported = |name: &str| root.fields.peek(KEY)?.get(name);
        let custom_filters = unsupported("filters").and_then(|filters| filters.one_or_many().next());
        let custom_filters = custom_filters.map(|first| {
            Setting::written("hourgate does not act on custom filters", "[[enforcer.filters]]", first.span())
        });
        let backend_token_header = unsupported("jwtGenerator").and_then(backend_token_header);
        if mode != SecurityMode::Enforce {
            root.not_supported(&[KEY]);
            root.describe_unread(KEY, "Choreo Connect's security settings, for the `enforce` mode.", Default::default);
            return Enforcer {
                services: Vec::new(),
                key_service: None,
                auth_header,
                backend_token_header,
                custom_filters,
            };
        }
        let enforcer = root.key(KEY, "").table();
        let security = enforcer.key("security", "").table().with_strictness(Strictness::NoNearMiss);
        let header = security.key("authHeader", "").table().with_strictness(Strictness::NoNearMiss);
        if let Some(Spanned { value, span }) = text(&header, "authorizationHeader") {
            auth_header.name = value.expose().to_ascii_lowercase();
            if !headers::may_set_on_request(&auth_header.name) {
                let error = Diagnostic::error(Code::InvalidValue, &span, "no token can be sent in this header");
                root.report().add(error.help("write a name such as `authorization`"));
            }
        }
        auth_header.is_outbound = header.key("enableOutboundAuthHeader", "").or(BOOLEAN, false);
        for (key, _) in header.fields.all(&["testConsoleHeaderName"]) {
            report_internal_keys(&key.span(), root.report());
        }
        security.not_supported(&["mutualSSL"]);
        let mut services: Vec<_> =
            security.key("tokenService", "").tables(Strictness::NoNearMiss).iter().filter_map(service).collect();
        let key_service = KEY_SERVICES.iter().find_map(|name| services.iter().find(|each| each.name.value == *name));
        let key_service = key_service.cloned();
        services.retain(|service| !service.iss.is_empty());
        // Such as `jwtGenerator` and `throttling`. A near miss of `security` stays, to be an error.
        for (key, _) in enforcer.fields.take_where(|key| !is_near_miss(key, "security")) {
            root.report().add(not_supported(&format!("{KEY}.{}", key.name()), &key.span()));
        }
        Enforcer { services, key_service, auth_header, backend_token_header, custom_filters }
    }
}

fn backend_token_header(generator: Node<'_>) -> Option<String> {
    let header = generator.get("header").map_or("X-JWT-Assertion", Node::name).trim().to_ascii_lowercase();
    let is_on = generator.get("enabled")?.boolean(&Report::default())?;
    (is_on && header != AUTHORIZATION && headers::may_set_on_request(&header)).then_some(header)
}

/// Choreo Connect's templates write an unset value as an empty string.
fn text(block: &Block<'_>, name: &'static str) -> Option<Spanned<Redactable>> {
    let Spanned { value, span } = block.key(name, "").spanned(TEXT)?;
    Some(Spanned { value: value.trim(), span }).filter(|text| !text.value.expose().is_empty())
}

fn report_internal_keys(at: &Span, report: &Report) {
    let message = "hourgate does not act on `Internal-Key`, so the publisher's test console gets 401";
    report.add(Diagnostic::warning(Code::NotSupported, at, message).help("test with a token or an API key"));
}

fn service(block: &Block<'_>) -> Option<WrittenIssuer> {
    let (at, report) = (block.span()?, block.report());
    let [name, issuer, url, file] = ["name", "issuer", "jwksURL", "certificateFilePath"].map(|key| text(block, key));
    // They matter only to API Manager's event hub.
    block.fields.all(&["certificateAlias", "consumerKeyClaim"]);
    block.not_supported(&["claimMapping"]);
    let (fetch, environments) = (WrittenFetch::read(block), block.key("environments", "").or(WORDS, Vec::new()));
    let name = name.or_else(|| issuer.clone()).map(Spanned::shown);
    let signs_keys = name.as_ref().is_some_and(|name| KEY_SERVICES.contains(&&*name.value));
    let validates_subscription = block.key("validateSubscription", "").or(BOOLEAN, signs_keys);
    if issuer.is_none() && !signs_keys {
        report_missing(&at, "`issuer`", "write the claim `iss` of its tokens", report);
    }
    let Some(jwks) = url.or(file) else {
        let help = "give it one of the two; Choreo Connect's own keys are public, and so never assumed";
        report_missing(&at, "`jwksURL` or `certificateFilePath`", help, report);
        return None;
    };
    let name = name?;
    if name.value == KEY_SERVICES[1] {
        report_internal_keys(&name.span, report);
    }
    let (iss, claims) = (Vec::from_iter(issuer), WrittenClaims::default());
    Some(WrittenIssuer { name, iss, jwks: Some(jwks), fetch, claims, validates_subscription, environments })
}
