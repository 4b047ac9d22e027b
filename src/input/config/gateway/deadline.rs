//! `deadlineHeader`: the header in which a caller says how long it will wait.

use serde_json::json;

use crate::base::{Code, Diagnostic, Redactable};
use crate::input::config::route::headers::OF_THE_CONNECTION;
use crate::input::reader::{Custom, or_off};

const LONGEST_NAME: usize = 100;
/// The words, in lower case, that switch off a key whose value is text.
pub const OFF: [&str; 3] = ["", "off", "false"];

/// The gateway overwrites the header on every request, so it cannot be one that has another job.
const TAKEN: [&str; 11] = [
    "accept",
    "accept-encoding",
    "authorization",
    "content-encoding",
    "content-type",
    "cookie",
    "forwarded",
    "host",
    "origin",
    "user-agent",
    "x-request-id",
];
const TAKEN_PREFIXES: [&str; 5] = ["grpc-", "sec-websocket-", "x-envoy-", "x-forwarded-", "x-hourgate-"];

/// A header's name, which is read in lower case. The value is `None` for `off`.
pub const DEADLINE_HEADER: Custom<Option<Redactable>> = Custom {
    read: |node, report| {
        let header = node.text(report)?.value.trim().map(str::to_ascii_lowercase);
        let name = header.expose();
        if OFF.contains(&name) {
            return Some(None);
        }
        let is_name = name.starts_with(|first: char| first.is_ascii_alphabetic())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
        let has_taken_prefix = TAKEN_PREFIXES.iter().any(|prefix| name.starts_with(prefix));
        let problem = if !is_name || name.len() > LONGEST_NAME || ["true", "on"].contains(&name) {
            "expected the name of a header"
        } else if name == "grpc-timeout" {
            "`grpc-timeout` is always a gRPC request's deadline, and is not in milliseconds"
        } else if TAKEN.contains(&name) || OF_THE_CONNECTION.contains(&name) || has_taken_prefix {
            "this header has another job, and the gateway would overwrite it"
        } else {
            return Some(Some(header));
        };
        let help = "write \"x-timeout-ms\", or \"off\"";
        report.add(Diagnostic::error(Code::InvalidValue, &node.span(), problem).help(help));
        None
    },
    schema: || json!({"type": ["string", "boolean"], "pattern": r"^([A-Za-z][A-Za-z0-9._-]*)?$|\$env\{", "not": {"const": true}}),
    to_json: |header| or_off(header).into(),
};
