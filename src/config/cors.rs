//! A CORS policy: `[router.cors]`, or an API's `x-wso2-cors`.

use std::fmt;

use super::section::Section;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cors {
    pub enabled: bool,
    /// `*` stands for any text.
    pub origins: Vec<String>,
    pub methods: Vec<String>,
    pub headers: Vec<String>,
    pub expose_headers: Vec<String>,
    pub credentials: bool,
}

/// Choreo Connect's defaults.
impl Default for Cors {
    fn default() -> Cors {
        let list = |words: &str| words.split(' ').map(str::to_owned).collect();
        Cors {
            enabled: true,
            origins: list("*"),
            methods: list("GET PUT POST DELETE PATCH OPTIONS"),
            headers: list(
                "authorization Access-Control-Allow-Origin Content-Type SOAPAction apikey testKey Internal-Key",
            ),
            expose_headers: Vec::new(),
            credentials: false,
        }
    }
}

impl Cors {
    pub(super) fn read(table: &Section<'_>) -> Option<Cors> {
        let default = Cors::default();
        let cors = Cors {
            enabled: table.boolean("enabled").unwrap_or(default.enabled),
            origins: table.words("allowOrigins").unwrap_or(default.origins),
            methods: table.words("allowMethods").unwrap_or(default.methods),
            headers: table.words("allowHeaders").unwrap_or(default.headers),
            expose_headers: table.words("exposeHeaders").unwrap_or(default.expose_headers),
            credentials: table.boolean("allowCredentials").unwrap_or(default.credentials),
        };
        table.finish();
        table.span().map(|_| cors)
    }
}

impl fmt::Display for Cors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Cors { origins, methods, headers, expose_headers, credentials, .. } = self;
        write!(
            f,
            "origins {origins:?}, methods {methods:?}, headers {headers:?}, exposed {expose_headers:?}, credentials {credentials}"
        )
    }
}
