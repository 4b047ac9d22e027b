//! The words of each refusal, for the reply mappers and the script alike.

use serde_json::json;

use self::Kind::{Invalid, Missing, Scope, Subscription, Unavailable};
use super::permission::{LACKS_SCOPE, NEEDS_PROOF, NOT_BEARER, OTHER_AUDIENCE, OTHER_CLAIMS, OTHER_ISSUER};
use super::{AWAITS_MODE, CLOSED};
use crate::envoy::draft::replies::{UNAUTHORIZED, has_metadata, has_status, mapper, when};
use crate::envoy::features::{Gateway, ResponseMapper};
use crate::envoy::pb::log::access_log_filter::FilterSpecifier;
use crate::envoy::proto::{number, set_header};

#[derive(Clone, Copy)]
enum Kind {
    Missing,
    Invalid,
    Scope,
    Subscription,
    /// The credential may well be good.
    Unavailable,
}

#[derive(Clone, Copy)]
pub struct Refusal {
    /// The name by which the script asks for it.
    pub name: &'static str,
    kind: Kind,
    description: &'static str,
}

const fn refusal(name: &'static str, kind: Kind, description: &'static str) -> Refusal {
    Refusal { name, kind, description }
}

const CLOSED_ROUTE: Refusal = refusal(
    "closed",
    Missing,
    "This operation is closed, or a backend might read this path as that of a better protected one.",
);
/// The text has single quotes, which JSON does not escape, so a user can paste it into TOML.
const NO_MODE: Refusal = refusal(
    "no_mode",
    Missing,
    "This operation's file asks for credentials, and the gateway has not been told who checks them. Under [security] \
     in config.toml, write mode = 'passthrough' if the backend does, or mode = 'enforce' for the gateway to check.",
);
const NO_TOKEN: Refusal = refusal("no_token", Missing, "The request has no bearer token.");
const BAD_TOKEN: Refusal =
    refusal("bad_token", Invalid, "The token is malformed, has no expiry, or is not signed by its issuer.");
const ISSUER: Refusal = refusal("issuer", Invalid, "This operation takes no token from that issuer.");
const PROOF: Refusal = refusal(
    "proof",
    Invalid,
    "The token is bound to a proof (cnf) or has a critical header (crit), which the gateway cannot check.",
);
const AUDIENCE: Refusal = refusal("audience", Invalid, "The token is for another audience.");
const CLAIMS: Refusal = refusal("claims", Invalid, "The token lacks a claim's value that the gateway requires.");
const SCOPE: Refusal = refusal("scope", Scope, "The token lacks a scope that this operation needs.");
const UNCHECKED: Refusal = refusal("unchecked", Invalid, "The gateway could not check the credentials.");

/// The refusal for each of `jwt_authn`'s causes.
pub const BY_CAUSE: [(&str, Refusal); 6] = [
    ("Jwt is missing", NO_TOKEN),
    ("Jwt issuer is not configured", ISSUER),
    ("Jwt is expired", refusal("expired", Invalid, "The token has expired.")),
    ("Jwt not yet valid", refusal("early", Invalid, "The token is not valid yet.")),
    ("Audiences in Jwt are not allowed", AUDIENCE),
    (
        "Jwks remote fetch is failed",
        refusal("no_keys", Unavailable, "The gateway has no keys of the token's issuer yet. Try again later."),
    ),
];

const OTHERS: [Refusal; 17] = [
    BAD_TOKEN,
    PROOF,
    CLAIMS,
    SCOPE,
    UNCHECKED,
    refusal("no_key", Missing, "The request has no API key where this operation takes it."),
    refusal("nothing", Missing, "The request has neither a bearer token nor an API key."),
    refusal("bad_key", Invalid, "The API key is not valid."),
    refusal("other_api", Subscription, "The API key's client may not call this API."),
    refusal("other_client", Subscription, "This operation takes no key of that client."),
    refusal("role", Scope, "The API key's client lacks a role that this operation needs."),
    refusal("same_key", Invalid, "This operation needs several API keys, and the request has one of them twice."),
    refusal("subscription", Subscription, "The credential is not subscribed to this API."),
    refusal(
        "restricted",
        Invalid,
        "The credential is of another type, or has a restriction that the gateway cannot check.",
    ),
    refusal("keytype", Invalid, "The credential's keytype is neither PRODUCTION nor SANDBOX."),
    // Choreo Connect's clients look for these two as they are.
    refusal("PRODUCTION", Invalid, "Production key offered to an API with no production endpoint"),
    refusal("SANDBOX", Invalid, "Sandbox key offered to an API with no sandbox endpoint"),
];

/// The refusals that the script may give.
pub fn all() -> impl Iterator<Item = Refusal> {
    BY_CAUSE.into_iter().map(|(_, refusal)| refusal).chain(OTHERS)
}

impl Refusal {
    pub fn status(self) -> u32 {
        match self.kind {
            Missing | Invalid => UNAUTHORIZED,
            Scope | Subscription => 403,
            Unavailable => 503,
        }
    }

    /// What `WWW-Authenticate` has after the scheme.
    pub fn challenge(self) -> &'static str {
        match self.kind {
            Missing | Unavailable => r#"realm="api""#,
            Invalid => r#"realm="api", error="invalid_token""#,
            Scope | Subscription => r#"realm="api", error="insufficient_scope""#,
        }
    }

    pub fn body(self, is_choreo: bool) -> String {
        let (code, message) = match (self.kind, is_choreo) {
            (Missing | Invalid, false) => ("401", "Unauthorized"),
            (Scope | Subscription, false) => ("403", "Forbidden"),
            (Unavailable, false) => ("503", "Service Unavailable"),
            (Unavailable, true) => ("900900", "Unclassified Authentication Failure"),
            (Missing | Invalid, true) => ("900901", "Invalid Credentials"),
            (Scope, true) => ("900910", "The access token does not allow you to access the requested resource"),
            (Subscription, true) => ("900908", "Resource forbidden"),
        };
        if is_choreo {
            return json!({"error_message": message, "code": code, "error_description": self.description}).to_string();
        }
        json!({"code": code, "message": message, "description": self.description}).to_string()
    }

    fn mapper(self, filter: FilterSpecifier, gateway: Gateway<'_>) -> ResponseMapper {
        ResponseMapper {
            status_code: number(self.status()),
            headers_to_add: vec![set_header("www-authenticate", &format!("Bearer {}", self.challenge()))],
            ..mapper(filter, &self.body(gateway.trust().rules.is_choreo()))
        }
    }
}

/// Both of Envoy's filters answer 403 for things that are a 401, so these go by the details and not by the status.
pub fn mappers(gateway: Gateway<'_>) -> Vec<ResponseMapper> {
    let mut mappers = Vec::new();
    let mut add = |start: &str, refusal: Refusal| {
        mappers.push(refusal.mapper(when(format!("response.code_details.startsWith('{start}')")), gateway));
    };
    for (cause, refusal) in BY_CAUSE {
        add(&format!("jwt_authn_access_denied{{{}}}", cause.replace(' ', "_")), refusal);
    }
    add("jwt_authn_access_denied", BAD_TOKEN);
    for (rule, refusal) in [
        (NOT_BEARER, NO_TOKEN),
        (OTHER_ISSUER, ISSUER),
        (NEEDS_PROOF, PROOF),
        (OTHER_AUDIENCE, AUDIENCE),
        (OTHER_CLAIMS, CLAIMS),
        (LACKS_SCOPE, SCOPE),
        ("", UNCHECKED),
    ] {
        add(&format!("rbac_access_denied_matched_policy[{rule}"), refusal);
    }
    let is_scripts = when("response.code_details == 'lua_response' && response.code in [401, 403, 503]".into());
    mappers.push(mapper(is_scripts, "%LOCAL_REPLY_BODY%"));
    mappers
}

/// The replies of closed routes that their status does not tell: one that awaits a mode, and one with CORS, which the
/// router takes for a route with no cluster.
pub fn for_closed_routes(gateway: Gateway<'_>) -> [ResponseMapper; 2] {
    let is_closed = when(format!("response.code_details == 'cluster_not_found' && {}", has_metadata(CLOSED, CLOSED)));
    let is_refused = "response.code_details in ['direct_response', 'cluster_not_found']";
    let awaits_mode = when(format!("{is_refused} && {}", has_metadata(CLOSED, AWAITS_MODE)));
    [NO_MODE.mapper(awaits_mode, gateway), CLOSED_ROUTE.mapper(is_closed, gateway)]
}

/// The mapper for any other 401 of the gateway's own.
pub fn catch_all(gateway: Gateway<'_>) -> ResponseMapper {
    CLOSED_ROUTE.mapper(has_status(UNAUTHORIZED), gateway)
}
