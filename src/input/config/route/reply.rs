//! The reply that replaces the gateway's own when a timeout fires.

use std::sync::Arc;

use serde_json::json;

use crate::base::{Code, Diagnostic, Origin, Redactable, limits};
use crate::input::reader::{BOOLEAN, Custom, Integer, Key, LINE, Setting, ValueType};

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Reply {
    /// With `None`, the timeout's own status is sent.
    pub status: Option<u32>,
    /// With `None`, the JSON error is sent.
    pub body: Option<Redactable>,
    pub content_type: Option<Redactable>,
    pub close: bool,
}

const STATUS: Integer = Integer(200..=599);
const STATUSES_WITHOUT_BODY: [u32; 2] = [204, 304];

impl Reply {
    pub fn read(key: Key<'_, '_>) -> Option<Setting<Arc<Reply>>> {
        let block = key.defined_as("response").table();
        let status = block.key("status", "Its status. With none, the timeout's own is sent.");
        let body = block.key("body", "Sent as written, up to 4 KiB. With none, the JSON error is sent.");
        let reply = Reply {
            status: status.get(STATUS_WITH_BODY),
            body: body.get(BODY),
            content_type: block.key("contentType", "Its Content-Type; text/plain if there is a `body`.").get(LINE),
            close: block.key("close", "Close the client's connection after it.").or(BOOLEAN, false),
        };
        // A misspelt `CC_` variable must not stand for an empty reply, which would beat those of farther levels.
        let is_in_file = block.span().is_some_and(|span| span.text.origin != Origin::Variable);
        if is_in_file || block.has_values() { block.setting(|| Arc::new(reply)) } else { None }
    }
}

const STATUS_WITH_BODY: Custom<u32> = Custom {
    read: |node, report| {
        let status = node.integer(STATUS.0, report)?;
        if STATUSES_WITHOUT_BODY.contains(&status) {
            node.reject("a status that can carry a body, so neither 204 nor 304", report);
        }
        Some(status)
    },
    schema: || {
        let mut schema = STATUS.schema();
        schema["not"] = json!({"enum": STATUSES_WITHOUT_BODY});
        schema
    },
    to_json: |status| json!(status),
};

const BODY: Custom<Redactable> = Custom {
    read: |node, report| {
        let body = node.parse("text; put JSON in quotes", report, Some)?;
        if body.len() > limits::REPLY_BODY_BYTES {
            let message = format!("this body has {} bytes, and the limit is 4 KiB", body.len());
            report.add(Diagnostic::error(Code::LimitExceeded, &node.span(), message).help("shorten it"));
        }
        node.redactable()
    },
    schema: || json!({"type": "string", "maxLength": limits::REPLY_BODY_BYTES}),
    ..LINE
};
