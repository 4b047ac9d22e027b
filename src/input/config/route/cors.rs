//! A CORS policy: `[router.cors]`, or an API's `cors` or `x-wso2-cors`.

use std::sync::Arc;

use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::redactable::Redactable;
use crate::base::text::{Span, quoted};
use crate::input::reader::types::{Boolean, Words};
use crate::input::reader::{Block, Setting};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Cors {
    /// `*` stands for any text.
    pub origins: Vec<Redactable>,
    pub methods: Vec<Redactable>,
    pub headers: Vec<Redactable>,
    pub expose_headers: Vec<Redactable>,
    pub credentials: bool,
}

/// A key, and its other spellings.
type Spellings = (&'static str, &'static [&'static str]);

/// What differs between the places that take a policy.
pub struct Dialect {
    pub enabled: Spellings,
    origins: Spellings,
    methods: Spellings,
    headers: Spellings,
    expose_headers: Spellings,
    credentials: Spellings,
    default_origins: &'static [&'static str],
    /// Whether a policy that is switched off leaves the gateway's in force.
    inherits_when_off: bool,
}

pub const ROUTER: Dialect = Dialect {
    enabled: ("enabled", &[]),
    origins: ("allowOrigins", &[]),
    methods: ("allowMethods", &[]),
    headers: ("allowHeaders", &[]),
    expose_headers: ("exposeHeaders", &[]),
    credentials: ("allowCredentials", &[]),
    default_origins: &["*"],
    inherits_when_off: false,
};

/// `x-wso2-cors`, and a project's `corsConfiguration`.
pub const WSO2: Dialect = Dialect {
    enabled: ("corsConfigurationEnabled", &["enabled"]),
    origins: ("accessControlAllowOrigins", &["access-control-allow-origins"]),
    methods: ("accessControlAllowMethods", &["access-control-allow-methods"]),
    headers: ("accessControlAllowHeaders", &["access-control-allow-headers"]),
    expose_headers: ("accessControlExposeHeaders", &["access-control-expose-headers"]),
    credentials: ("accessControlAllowCredentials", &["access-control-allow-credentials"]),
    default_origins: &[],
    inherits_when_off: true,
};

/// `cors`, which takes the keys of both.
pub const OWN: Dialect = Dialect {
    enabled: ("enabled", &["corsConfigurationEnabled"]),
    origins: ("allowOrigins", &["accessControlAllowOrigins", "access-control-allow-origins"]),
    methods: ("allowMethods", &["accessControlAllowMethods", "access-control-allow-methods"]),
    headers: ("allowHeaders", &["accessControlAllowHeaders", "access-control-allow-headers"]),
    expose_headers: ("exposeHeaders", &["accessControlExposeHeaders", "access-control-expose-headers"]),
    credentials: ("allowCredentials", &["accessControlAllowCredentials", "access-control-allow-credentials"]),
    default_origins: &[],
    inherits_when_off: false,
};

// Choreo Connect's defaults.
const METHODS: [&str; 6] = ["GET", "PUT", "POST", "DELETE", "PATCH", "OPTIONS"];
const HEADERS: [&str; 7] =
    ["authorization", "Access-Control-Allow-Origin", "Content-Type", "SOAPAction", "apikey", "testKey", "Internal-Key"];

impl Cors {
    pub fn read(block: &Block<'_>, dialect: &Dialect) -> Option<Setting<Option<Arc<Cors>>>> {
        let key = |(name, aliases): Spellings, about: &'static str| block.key(name, about).or_spelled(aliases);
        let words = |spellings: Spellings, about: &'static str, default: &[&str]| {
            key(spellings, about).or(Words, default.iter().map(|&word| word.into()).collect())
        };
        let is_enabled = key(dialect.enabled, "Whether this policy applies.").or(Boolean, true);
        let cors = Cors {
            origins: words(dialect.origins, "Origins that may call. * stands for any text.", dialect.default_origins),
            methods: words(dialect.methods, "Methods that a browser may use.", &METHODS),
            headers: words(
                dialect.headers,
                "Headers that a browser may send. The default also has the API's credential headers, and the deadline's.",
                &HEADERS,
            ),
            expose_headers: words(dialect.expose_headers, "Headers that a script may read.", &[]),
            credentials: key(dialect.credentials, "Whether a browser may send credentials.").or(Boolean, false),
        };
        block.setting(|| is_enabled.then(|| Arc::new(cors))).filter(|_| is_enabled || !dialect.inherits_when_off)
    }

    pub fn has_default_headers(&self) -> bool {
        self.headers.iter().map(Redactable::expose).eq(HEADERS)
    }

    /// Reports a policy under which a stranger's site could call with the user's cookies, and takes the credentials out.
    pub fn refuse_credentials_for_all(self: &mut Arc<Cors>, at: &Span, report: &Report) {
        let Some(origin) = self.origins.iter().find(|origin| self.credentials && is_anyones(origin.expose())) else {
            return;
        };
        let message = format!(
            "with credentials allowed, the origin {} lets any site call with the user's cookies",
            quoted(origin.shown())
        );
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

/// Warns of a policy that lets no browser in, or not one that it means to.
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
