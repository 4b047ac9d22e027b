//! A CORS policy: `[router.cors]`, or an API's `x-wso2-cors`.

use std::sync::Arc;

use crate::base::redactable::Redactable;
use crate::reader::types::{Boolean, Words};
use crate::reader::{Block, Setting};

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Cors {
    /// `*` stands for any text.
    pub origins: Vec<Redactable>,
    pub methods: Vec<Redactable>,
    pub headers: Vec<Redactable>,
    pub expose_headers: Vec<Redactable>,
    pub credentials: bool,
}

/// A key, and its second spelling if it has one.
type Spellings = (&'static str, Option<&'static str>);

/// What differs between the places where Choreo Connect takes a policy.
pub struct Dialect {
    enabled: Spellings,
    origins: Spellings,
    methods: Spellings,
    headers: Spellings,
    expose_headers: Spellings,
    credentials: Spellings,
    default_origins: &'static [&'static str],
    /// Whether a policy that is switched off leaves the gateway's in force.
    inherits_when_off: bool,
}

pub(super) const ROUTER: Dialect = Dialect {
    enabled: ("enabled", None),
    origins: ("allowOrigins", None),
    methods: ("allowMethods", None),
    headers: ("allowHeaders", None),
    expose_headers: ("exposeHeaders", None),
    credentials: ("allowCredentials", None),
    default_origins: &["*"],
    inherits_when_off: false,
};

/// `x-wso2-cors`, and a project's `corsConfiguration`.
pub const WSO2: Dialect = Dialect {
    enabled: ("corsConfigurationEnabled", Some("enabled")),
    origins: ("accessControlAllowOrigins", Some("access-control-allow-origins")),
    methods: ("accessControlAllowMethods", Some("access-control-allow-methods")),
    headers: ("accessControlAllowHeaders", Some("access-control-allow-headers")),
    expose_headers: ("accessControlExposeHeaders", Some("access-control-expose-headers")),
    credentials: ("accessControlAllowCredentials", Some("access-control-allow-credentials")),
    default_origins: &[],
    inherits_when_off: true,
};

// Choreo Connect's defaults.
const METHODS: [&str; 6] = ["GET", "PUT", "POST", "DELETE", "PATCH", "OPTIONS"];
const HEADERS: [&str; 7] =
    ["authorization", "Access-Control-Allow-Origin", "Content-Type", "SOAPAction", "apikey", "testKey", "Internal-Key"];

impl Cors {
    pub fn read(block: &Block<'_>, dialect: &Dialect) -> Option<Setting<Option<Arc<Cors>>>> {
        let key = |(name, alias): Spellings, about: &'static str| {
            alias.into_iter().fold(block.key(name, about), |key, alias| key.or_spelled(alias))
        };
        let words = |spellings: Spellings, about: &'static str, default: &[&str]| {
            key(spellings, about).or(Words, default.iter().map(|&word| word.into()).collect())
        };
        let is_enabled = key(dialect.enabled, "Whether this policy applies.").or(Boolean, true);
        let cors = Cors {
            origins: words(dialect.origins, "Origins that may call. * stands for any text.", dialect.default_origins),
            methods: words(dialect.methods, "Methods that a browser may use.", &METHODS),
            headers: words(dialect.headers, "Headers that a browser may send.", &HEADERS),
            expose_headers: words(dialect.expose_headers, "Headers that a script may read.", &[]),
            credentials: key(dialect.credentials, "Whether a browser may send credentials.").or(Boolean, false),
        };
        block.setting(|| is_enabled.then(|| Arc::new(cors))).filter(|_| is_enabled || !dialect.inherits_when_off)
    }
}
