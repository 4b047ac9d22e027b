//! The folder in which an `apictl` project has its backends' certificates. Both the API folder and a zip may hold one.

use super::{Code, Diagnostic, Span};

pub const FOLDER: &str = "Endpoint-certificates";

pub fn not_supported(at: &Span) -> Diagnostic {
    let message = format!("hourgate does not act on {FOLDER}/, whose certificates Choreo Connect trusts");
    Diagnostic::warning(Code::NotSupported, at, message)
        .help("add them to the file that `trustedCertPath` names under [router.upstream.tls], and remove the folder")
}
