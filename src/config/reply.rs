//! The reply that replaces the gateway's own when a timeout fires.

use std::fmt;

use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::limits;
use crate::base::text::Span;
use crate::base::tree::Node;

#[derive(Clone, Debug)]
pub struct Reply {
    pub status: Option<u32>,
    /// Without one, the JSON error is sent.
    pub body: Option<String>,
    pub content_type: Option<String>,
    pub close: bool,
    pub span: Span,
}

impl Reply {
    pub fn read<'a>(get: impl Fn(&'static str) -> Option<Node<'a>>, span: Span, report: &Report) -> Reply {
        let status = get("status").and_then(|node| {
            let status = node.integer(200..=599, report)?;
            if matches!(status, 204 | 304) {
                node.reject("a status that can carry a body, so neither 204 nor 304", report);
            }
            Some(status)
        });
        let body = get("body").and_then(|node| {
            let body = node.parse("text; put JSON in quotes", report, Some)?;
            if body.len() > limits::REPLY_BODY_BYTES {
                let message = format!("this body has {} bytes, and the limit is 4 KiB", body.len());
                report.add(Diagnostic::error(Code::LimitExceeded, &node.span(), message).help("shorten it"));
            }
            Some(body.to_owned())
        });
        let content_type = get("contentType").and_then(|node| node.line(report));
        let close = get("close").and_then(|node| node.boolean(report)).unwrap_or(false);
        Reply { status, body, content_type, close, span }
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [
            self.status.map(|status| format!("status {status}")),
            Some(self.body.as_ref().map_or_else(|| "the JSON error".into(), |body| format!("body {body:?}"))),
            self.content_type.clone(),
            self.close.then(|| "then close".into()),
        ];
        f.write_str(&parts.into_iter().flatten().collect::<Vec<_>>().join(", "))
    }
}
