//! A CORS policy: `[router.cors]`, or an API's `cors` or `x-wso2-cors`.

use std::ops::Range;
use std::sync::Arc;

use crate::base::{Code, Diagnostic, Redactable, Report, Span, quoted};
use crate::input::reader::{BOOLEAN, Block, Setting, WORDS};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Cors {
    /// `*` stands for any text.
    pub origins: Vec<Redactable>,
    pub methods: Vec<Redactable>,
    pub headers: Vec<Redactable>,
    pub expose_headers: Vec<Redactable>,
    pub credentials: bool,
}

/// Each key has three names: that of `[router.cors]`, and the two that `x-wso2-cors` takes.
type Names = &'static [&'static str; 3];
const ALLOW_ORIGINS: Names = &["allowOrigins", "accessControlAllowOrigins", "access-control-allow-origins"];
const ALLOW_METHODS: Names = &["allowMethods", "accessControlAllowMethods", "access-control-allow-methods"];
const ALLOW_HEADERS: Names = &["allowHeaders", "accessControlAllowHeaders", "access-control-allow-headers"];
const EXPOSE_HEADERS: Names = &["exposeHeaders", "accessControlExposeHeaders", "access-control-expose-headers"];
const CREDENTIALS: Names = &["allowCredentials", "accessControlAllowCredentials", "access-control-allow-credentials"];

/// What differs between the places that take a policy.
pub struct Dialect {
    /// The names of the key that switches the policy on.
    pub enabled: &'static [&'static str],
    /// Which of the other keys' [`Names`] are taken.
    names: Range<usize>,
    default_origins: &'static [&'static str],
    /// Whether a policy that is switched off leaves the gateway's in force.
    inherits_when_off: bool,
}

/// `[router.cors]`.
pub const ROUTER: Dialect = Dialect { enabled: &["enabled"], names: 0..1, default_origins: &["*"], ..OWN };
/// `x-wso2-cors`, and a project's `corsConfiguration`.
pub const WSO2: Dialect =
    Dialect { enabled: &["corsConfigurationEnabled", "enabled"], names: 1..3, inherits_when_off: true, ..OWN };
/// `cors`, which takes the names of both other dialects.
pub const OWN: Dialect = Dialect {
    enabled: &["enabled", "corsConfigurationEnabled"],
    names: 0..3,
    default_origins: &[],
    inherits_when_off: false,
};

// Choreo Connect's defaults.
const METHODS: [&str; 6] = ["GET", "PUT", "POST", "DELETE", "PATCH", "OPTIONS"];
const HEADERS: [&str; 7] =
    ["authorization", "Access-Control-Allow-Origin", "Content-Type", "SOAPAction", "apikey", "testKey", "Internal-Key"];

impl Cors {
    pub fn read(block: &Block<'_>, dialect: &Dialect) -> Option<Setting<Option<Arc<Cors>>>> {
        let spelled = |names: &'static [&'static str], about| block.key(names[0], about).or_spelled(&names[1..]);
        let key = |names: Names, about| spelled(&names[dialect.names.clone()], about);
        let words = |names, about, default: &[&str]| {
            key(names, about).or(WORDS, default.iter().map(|&word| word.into()).collect())
        };
        let is_enabled = spelled(dialect.enabled, "Whether this policy applies.").or(BOOLEAN, true);
        let about_headers =
            "Headers that a browser may send. The default also has the API's credential headers, and the deadline's.";
        let cors = Cors {
            origins: words(ALLOW_ORIGINS, "Origins that may call. * stands for any text.", dialect.default_origins),
            methods: words(ALLOW_METHODS, "Methods that a browser may use.", &METHODS),
            headers: words(ALLOW_HEADERS, about_headers, &HEADERS),
            expose_headers: words(EXPOSE_HEADERS, "Headers that a script may read.", &[]),
            credentials: key(CREDENTIALS, "Whether a browser may send credentials.").or(BOOLEAN, false),
        };
        if !is_enabled && dialect.inherits_when_off {
            return None;
        }
        block.setting(|| is_enabled.then(|| Arc::new(cors)))
    }

    pub fn has_default_headers(&self) -> bool {
        self.headers.iter().map(Redactable::expose).eq(HEADERS)
    }

    /// Reports a policy under which a stranger's site could call with the user's cookies, and takes the credentials out.
    pub fn refuse_credentials_for_all(self: &mut Arc<Cors>, at: &Span, report: &Report) {
        let Some(origin) = self.origins.iter().find(|origin| self.credentials && is_anyones(origin.expose())) else {
            return;
        };
        let origin = quoted(origin.shown());
        let message =
            format!("with credentials allowed, the origin {origin} lets any site call with the user's cookies");
        let help = "list the origins, as in https://app.example.com or https://*.example.com, or allow no credentials";
        report.add_recoverable(Diagnostic::error(Code::InvalidValue, at, message).help(help));
        Arc::make_mut(self).credentials = false;
    }
}

/// Whether anyone can get a page with an origin that this pattern matches. A sandboxed frame has the origin `null`.
fn is_anyones(pattern: &str) -> bool {
    const PRIVATE_DOMAINS: [&str; 5] = [".corp", ".internal", ".local", ".localhost", ".test"];
    let authority = pattern.split_once("://").map_or(pattern, |(_, rest)| rest);
    let host = authority.rsplit_once(':').map_or(authority, |(host, _)| host);
    match host.rsplit_once('*') {
        Some((_, end)) => end.matches('.').count() < 2 && !PRIVATE_DOMAINS.iter().any(|domain| end.ends_with(domain)),
        None => pattern == "null",
    }
}

/// Warns of a policy that allows no origin, or an origin that no browser sends.
pub fn report_idle_origins(cors: &Setting<Option<Arc<Cors>>>, report: &Report) {
    let Some((policy, at)) = cors.value.as_ref().zip(cors.at()) else { return };
    let is_sent = |origin: &str| match origin.split_once("://") {
        Some((_, host)) => !host.contains('/'),
        None => origin == "null" || origin.contains(['*', '$']),
    };
    let message = match policy.origins.iter().find(|origin| !is_sent(origin.expose())) {
        Some(origin) => format!("no browser sends the origin {}", quoted(origin.shown())),
        None if policy.origins.is_empty() => "this policy allows no origin".into(),
        None => return,
    };
    let help = "list origins in `allowOrigins` with their scheme and no path, as in https://app.example.com";
    report.add(Diagnostic::warning(Code::InvalidValue, at, message).help(help));
}
