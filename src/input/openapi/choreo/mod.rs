//! What is particular to Choreo Connect.
//!
//! A *project* is a folder that `apictl` exports: an OpenAPI file, called its *definition*, with api.yaml and
//! deployment_environments.yaml beside it. [`project`] adds those two files to a spec, and [`archive`] reads a zipped
//! project. [`Choreo`] has what an API says to Choreo Connect's enforcer, which counts only under its rules.

pub mod archive;
pub mod project;

use std::sync::Arc;

use crate::base::near_miss::is_near_extension;
use crate::base::{
    Code, Diagnostic, Fields, Node, Redactable, Report, Span, Spanned, Suspicion, did_you_mean, is_near_miss, quoted,
};
use crate::input::config::{Login, security::Barrier};
use crate::input::reader::{Setting, is_word, not_supported};

const AUTH_HEADER: &str = "x-wso2-auth-header";
const MUTUAL_TLS: &str = "x-wso2-mutual-ssl";
const CERTIFICATES: &str = "hourgate does not act on client certificates, and this API demands one";

#[derive(Default)]
pub struct Choreo {
    /// The name and version from api.yaml, which beat the definition's `info`.
    pub name: Option<String>,
    pub version: Option<String>,
    /// The header that carries the token, in lower case.
    pub auth_header: Option<Spanned<String>>,
    /// The project's `securityScheme` has `oauth2`.
    pub takes_tokens: bool,
    /// It has `api_key`.
    pub takes_api_keys: bool,
    /// Where the project has a `securityScheme` of any kind.
    pub schemes: Option<Setting<()>>,
    /// Where the API demands a client certificate.
    pub mutual_tls: Option<Barrier>,
    /// Anything else in api.yaml that keeps requests from the backend.
    pub barrier: Option<Barrier>,
    /// The backend's login for each side, from api.yaml. An endpoint object's own login beats it.
    pub logins: [Option<Setting<Arc<Login>>>; 2],
    /// The warnings to give if Choreo Connect's rules do not apply.
    pub unheeded: Vec<Diagnostic>,
}

fn header(node: Node<'_>) -> Option<Spanned<String>> {
    let name = node.name().trim().to_ascii_lowercase();
    (!name.is_empty()).then(|| Spanned { value: name, span: node.span() })
}

pub fn unheeded(key: Node<'_>) -> Diagnostic {
    not_supported(key.name(), &key.span())
        .help("it counts only where config.toml has `mode = \"enforce\"` and an [enforcer] table")
}

impl Choreo {
    /// Reads the top level of the definition.
    pub fn read(top: &Fields<'_>) -> Choreo {
        let auth_header = top.all(&[AUTH_HEADER]).first().copied();
        let is_demanded = |value: &Node<'_>| !value.name().trim().eq_ignore_ascii_case("optional");
        let spellings = top.entries().filter(|(key, _)| is_near_extension(key.name(), MUTUAL_TLS));
        let mutual_tls = spellings.map(|(_, value)| value).find(is_demanded);
        Choreo {
            auth_header: auth_header.and_then(|(_, name)| header(name)),
            mutual_tls: mutual_tls.map(|value| Setting::written(CERTIFICATES, MUTUAL_TLS, value.span())),
            unheeded: auth_header.iter().map(|(key, _)| unheeded(*key)).collect(),
            ..Choreo::default()
        }
    }

    /// Adds what the `data` of api.yaml says.
    pub fn complete(&mut self, data: &Fields<'_>) {
        let text = |key: &str| Some(data.peek(key)?.scalar()?.trim().to_owned()).filter(|text| !text.is_empty());
        (self.name, self.version) = (text("name"), text("version"));
        self.auth_header = self.auth_header.take().or_else(|| header(data.peek("authorizationHeader")?));
        let schemes: Vec<Node<'_>> = data.peek("securityScheme").into_iter().flat_map(Node::one_or_many).collect();
        schemes.iter().for_each(|scheme| report_unusable(*scheme, data.report));
        let find = |name: &str| schemes.iter().find(|scheme| scheme.name().trim().eq_ignore_ascii_case(name));
        self.schemes = schemes.first().map(|scheme| Setting::written((), "securityScheme", scheme.span()));
        (self.takes_tokens, self.takes_api_keys) = (find("oauth2").is_some(), find("api_key").is_some());
        let is_the_only_way = !self.takes_tokens && !self.takes_api_keys;
        let demand = find("mutualssl_mandatory").or(find("mutualssl").filter(|_| is_the_only_way));
        let demand = demand.map(|scheme| Setting::written(CERTIFICATES, "securityScheme", scheme.span()));
        self.mutual_tls = self.mutual_tls.take().or(demand);
        self.barrier = barrier(data);
    }
}

/// Warns of a value of `securityScheme` that has no effect, since tokens may then be taken in its place.
fn report_unusable(scheme: Node<'_>, report: &Report) {
    const KNOWN: [&str; 5] =
        ["oauth2", "api_key", "mutualssl", "mutualssl_mandatory", "oauth_basic_auth_api_key_mandatory"];
    if is_word(scheme, &KNOWN) {
        return;
    }
    let (name, advice) = (scheme.name(), did_you_mean(scheme.name(), KNOWN));
    let message = format!("hourgate does not act on the scheme {}{advice}", quoted(name));
    let warning = Diagnostic::warning(Code::NotSupported, &scheme.span(), message);
    let help = "without `oauth2` or `api_key` here, the definition's `security` decides, or else a token is needed";
    report.add(warning.help(help).suspect(Suspicion::NearMiss(name.into())));
}

fn barrier(data: &Fields<'_>) -> Option<Barrier> {
    let says = |key: &'static str, words: &[&str], what: &'static str| {
        let is_meant =
            |value: &Node<'_>| is_word(*value, words) || words.iter().any(|it| is_near_miss(value.name(), it));
        data.peek(key).filter(is_meant).map(|value| Setting::written(what, key, value.span()))
    };
    let request_policy = || {
        let operations = data.peek("operations")?.items();
        let first = operations.filter_map(|it| it.get("operationPolicies")?.get("request")?.items().next()).next()?;
        Some(Setting::written("hourgate does not act on request policies", "operationPolicies", first.span()))
    };
    says("lifeCycleStatus", &["BLOCKED", "RETIRED"], "this API is blocked or retired")
        .or_else(|| {
            says("endpointImplementationType", &["MOCKED_OAS", "INLINE"], "this API is a mock, and hourgate makes none")
        })
        .or_else(request_policy)
}

/// Reads a `securityConfig`, or one side of `endpoint_security`. `object` stands under `key`, at `at`.
pub fn read_login(object: Node<'_>, key: &'static str, at: Span, report: &Report) -> Option<Setting<Arc<Login>>> {
    object.require_decoded(report);
    let text = |key: &str| object.get(key).and_then(Node::scalar);
    let says = |key: &str, word: &str| text(key).is_some_and(|text| text.trim().eq_ignore_ascii_case(word));
    match (text("username"), text("password")) {
        _ if says("enabled", "false") => None,
        (Some(username), Some(password)) if says("type", "basic") && !username.is_empty() => {
            let login = Login { username: username.into(), password: Redactable::from(password).concealed() };
            Some(Setting::written(login.into(), key, at))
        }
        _ => {
            let message = format!("hourgate does not act on this `{key}`");
            let help = "it takes `type: basic`, with a `username` and a `password`";
            report.add(Diagnostic::warning(Code::NotSupported, &at, message).help(help));
            None
        }
    }
}
