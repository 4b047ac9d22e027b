//! `sharedPrefixes`: the path prefixes under which the next segment tells the APIs apart.

use std::cmp::Reverse;
use std::fmt;
use std::sync::Arc;

use serde_json::json;

use crate::base::{Code, Diagnostic, Node, Redactable, Report, Spanned, quoted, text::is_plain_path};
use crate::input::reader::Custom;

/// Envoy tests each prefix in turn for every request, so their number is limited.
pub const MOST_PREFIXES: usize = 16;
pub const MOST_SEGMENTS: usize = 8;
const MOST_BYTES: usize = 256;

const TEMPLATE: &str = "{}";

/// A prefix with no trailing slash, and no names in its templates: `/repos/{}/{}`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Prefix(Redactable);

/// The prefixes, longest first. For a request under several, the longest counts.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct SharedPrefixes(Arc<[Prefix]>);

impl Prefix {
    /// An error says what the prefix must be.
    pub fn parse(written: &Redactable) -> Result<Prefix, String> {
        let text = written.expose().trim();
        let Some(body) = text.strip_prefix('/') else { return Err("start with a slash".into()) };
        let body = body.strip_suffix("/*").or(body.strip_suffix('/')).unwrap_or(body);
        let mut outline = String::new();
        for segment in body.split('/') {
            let name = segment.strip_prefix('{').and_then(|rest| rest.strip_suffix('}'));
            let segment = match name {
                Some(name) if is_plain_path(name) => TEMPLATE,
                _ if is_plain_path(segment) && !["", ".", ".."].contains(&segment) => segment,
                _ => return Err("have segments that are each one {template}, or letters, digits and `-._~`".into()),
            };
            outline.extend(["/", segment]);
        }
        if outline.len() > MOST_BYTES || outline.matches('/').count() > MOST_SEGMENTS {
            return Err(format!("have at most {MOST_SEGMENTS} segments and {MOST_BYTES} bytes"));
        }
        Ok(Prefix(written.trim().respelled(&outline)))
    }

    /// A template is `None`.
    pub fn segments(&self) -> impl Iterator<Item = Option<&str>> {
        self.0.expose().trim_start_matches('/').split('/').map(|segment| (segment != TEMPLATE).then_some(segment))
    }

    pub fn depth(&self) -> usize {
        self.segments().count()
    }

    pub fn expose(&self) -> &str {
        self.0.expose()
    }

    /// Whether a request can be under both, while neither starts with the other.
    pub fn crosses(&self, other: &Prefix) -> bool {
        let pairs = || self.segments().zip(other.segments());
        pairs().all(|(a, b)| a.zip(b).is_none_or(|(a, b)| a == b)) && pairs().any(|(a, b)| a != b)
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl SharedPrefixes {
    pub fn iter(&self) -> std::slice::Iter<'_, Prefix> {
        self.0.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The number of segments in the longest prefix.
    pub fn depth(&self) -> usize {
        self.iter().map(Prefix::depth).max().unwrap_or(0)
    }

    /// The same text for all lists that route alike.
    pub fn expose(&self) -> String {
        self.iter().map(Prefix::expose).collect::<Vec<_>>().join(",")
    }

    /// The inverse of [`SharedPrefixes::expose`].
    pub fn parse(text: &str) -> Option<SharedPrefixes> {
        let texts = text.split_terminator(',').take(MOST_PREFIXES);
        texts.map(|each| Prefix::parse(&each.into()).ok()).collect()
    }
}

impl FromIterator<Prefix> for SharedPrefixes {
    fn from_iter<I: IntoIterator<Item = Prefix>>(prefixes: I) -> SharedPrefixes {
        let mut prefixes: Vec<Prefix> = prefixes.into_iter().collect();
        prefixes.sort_by(|a, b| (Reverse(a.depth()), a.expose()).cmp(&(Reverse(b.depth()), b.expose())));
        prefixes.dedup_by(|a, b| a.expose() == b.expose());
        SharedPrefixes(prefixes.into())
    }
}

pub const PREFIX_LIST: Custom<SharedPrefixes> = Custom {
    read: read_prefixes,
    schema: || {
        let prefix = json!({"type": "string", "pattern": r"^(/|$)|\$env\{"});
        json!({"type": ["array", "string"], "pattern": prefix["pattern"], "items": prefix})
    },
    to_json: |prefixes| prefixes.iter().map(|prefix| json!(prefix.0)).collect(),
};

fn read_prefixes(list: Node<'_>, report: &Report) -> Option<SharedPrefixes> {
    let mut prefixes: Vec<Prefix> = Vec::new();
    for Spanned { value: written, span } in list.listed(report) {
        let refuse = |message: String, help: &str| {
            report.add(Diagnostic::error(Code::InvalidValue, &span, message).help(help));
            None
        };
        let shown = quoted(written.shown());
        let prefix = match Prefix::parse(&written) {
            Ok(prefix) => prefix,
            Err(_) if written.expose().is_empty() => continue,
            Err(rule) => {
                let help = "write what your APIs' paths start with, such as \"/api/v1\" or \"/repos/{owner}/{repo}\"";
                return refuse(format!("the prefix {shown} must {rule}"), help);
            }
        };
        if let Some(other) = prefixes.iter().find(|other| other.crosses(&prefix)) {
            let message = format!("a request can be under both {} and {shown}", quoted(other.0.shown()));
            return refuse(message, "keep one of them; a template already stands for any segment");
        }
        if prefixes.len() == MOST_PREFIXES {
            let help = "name the busiest ones, or put a template in the place where they differ: \"/api/{version}\"";
            return refuse(format!("there can be at most {MOST_PREFIXES} shared prefixes"), help);
        }
        prefixes.push(prefix);
    }
    Some(prefixes.into_iter().collect())
}
