//! The reply that replaces the gateway's own when a timeout fires.

use std::sync::Arc;

use serde_json::json;

use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::limits;
use crate::base::redactable::Redactable;
use crate::base::text::Origin;
use crate::base::tree::Node;
use crate::input::reader::types::{Boolean, Integer, Line, ValueType};
use crate::input::reader::{Block, Key, Setting};

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Reply {
    /// Without one, the timeout's own status is sent.
    pub status: Option<u32>,
    /// Without one, the JSON error is sent.
    pub body: Option<Redactable>,
    pub content_type: Option<Redactable>,
    pub close: bool,
}

const STATUS: Integer = Integer(200..=599);
const STATUSES_WITHOUT_BODY: [u32; 2] = [204, 304];

impl Reply {
    pub fn read(key: Key<'_, '_>) -> Option<Setting<Arc<Reply>>> {
        let block = key.defined_as("response").table();
        let body = block.key("body", "Sent as written, up to 4 KiB. With none, the JSON error is sent.");
        let reply = Reply {
            status: read_status(&block),
            body: body
                .entry(|| json!({"type": "string", "maxLength": limits::REPLY_BODY_BYTES}))
                .and_then(|body| read_body(body.value, block.report())),
            content_type: block.key("contentType", "Its Content-Type; text/plain if there is a `body`.").get(Line),
            close: block.key("close", "Close the client's connection after it.").or(Boolean, false),
        };
        // A misspelt `CC_` variable must not stand for an empty reply, which would beat those of farther levels.
        let is_in_file = block.span().is_some_and(|span| span.text.origin != Origin::Variable);
        block.setting(|| Arc::new(reply)).filter(|_| is_in_file || block.has_values())
    }
}

fn read_status(block: &Block<'_>) -> Option<u32> {
    let schema = || {
        let mut schema = STATUS.schema();
        schema["not"] = json!({"enum": STATUSES_WITHOUT_BODY});
        schema
    };
    let entry = block.key("status", "Its status. With none, the timeout's own is sent.").entry(schema)?;
    let status = STATUS.read(entry.value, entry.spelling, block.report())?;
    if STATUSES_WITHOUT_BODY.contains(&status) {
        entry.value.reject("a status that can carry a body, so neither 204 nor 304", block.report());
    }
    Some(status)
}

fn read_body(node: Node<'_>, report: &Report) -> Option<Redactable> {
    let body = node.parse("text; put JSON in quotes", report, Some)?;
    if body.len() > limits::REPLY_BODY_BYTES {
        let message = format!("this body has {} bytes, and the limit is 4 KiB", body.len());
        report.add(Diagnostic::error(Code::LimitExceeded, &node.span(), message).help("shorten it"));
    }
    node.redactable()
}
