//! The text of a NACK's error: which resources it names, and how much of it may be shown.

use std::sync::Arc;

use crate::envoy::{Resource, connections::secret};

/// Envoy may quote a whole resource.
const LONGEST_MESSAGE: usize = 2000;

/// Whether `error` has `name` in full, and not as the start of another name.
pub fn names(error: &str, name: &str) -> bool {
    let goes_on = |rest: &str| rest.trim_start_matches(['-', '_', '.', '/']).starts_with(char::is_alphanumeric);
    !error.split(name).skip(1).all(goes_on)
}

/// The error as the log and `status` show it. A proxy may quote any part of the `refused` resources. So if one of them
/// holds a value from `$env{}`, only Envoy's stock phrases are kept.
pub fn for_display(error: &str, refused: &[Arc<Resource>]) -> Arc<str> {
    const STOCK_PHRASES: [&str; 15] = [
        "Invalid path",
        "unable to add filesystem watch",
        "No such file or directory",
        secret::errors::KEY_MISMATCH,
        secret::errors::KEY_HAS_PASSWORD,
        "Failed to load trusted CA certificates",
        secret::errors::BAD_CHAIN,
        secret::errors::BAD_KEY,
        secret::errors::INCOMPLETE,
        secret::errors::EMPTY_FILE,
        "Failed to initialize cipher suites",
        "Address already in use",
        "Cannot assign requested address",
        "Permission denied",
        "RE2 program size",
    ];
    // An older Envoy does not know `claim_path`, and so finds the claim's name missing.
    if error.contains("JwtClaimToHeaderValidationError.ClaimName") {
        return "a claim in `forwardClaims` whose name is a URL needs Envoy 1.40: upgrade, or take it out".into();
    }
    if !refused.iter().any(|resource| resource.summary.holds_secret) {
        // In a long error, the reason follows a dump of the whole resource.
        let reason = error.rfind("Proto constraint validation failed").unwrap_or(0);
        let error = if error.len() > LONGEST_MESSAGE { &error[reason..] } else { error };
        return error[..error.floor_char_boundary(LONGEST_MESSAGE)].trim().into();
    }
    let known: String =
        STOCK_PHRASES.iter().filter(|words| error.contains(*words)).map(|words| format!("{words} ")).collect();
    format!("{known}(the proxy's log has its whole message, which may quote a value from $env{{}})").into()
}

#[test]
fn a_name_is_not_found_in_a_longer_one() {
    let errors = ["a/keys: bad", "bad a/keys.", "a/keys2: bad", "a/keys-b: bad"];
    assert_eq!(errors.map(|error| names(error, "a/keys")), [true, true, false, false]);
}

#[test]
fn the_reason_is_shown_however_long_the_dump_before_it() {
    let shown = |reason: &str| for_display(&format!("{}: {reason}", "field: 1 ".repeat(LONGEST_MESSAGE)), &[]);
    let reason = "Proto constraint validation failed (RouteValidationError.Match: value is required)";
    assert_eq!(&*shown(reason), reason);
    let of_older_envoy = shown("Proto constraint validation failed (JwtClaimToHeaderValidationError.ClaimName: …)");
    assert!(of_older_envoy.contains("`forwardClaims` whose name is a URL needs Envoy 1.40"));
}
