//! A word about each extension that hourgate does not act on.

use std::cell::RefCell;
use std::collections::HashSet;

use super::endpoint::PLACES;
use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::fields::{Fields, Misplaced, unknown_key};
use crate::base::text::quoted;
use crate::base::tree::Node;

const API_ONLY: [Misplaced<'static>; 4] = [
    ("x-wso2-basePath", "at the top level"),
    ("x-wso2-cors", "at the top level"),
    ("x-wso2-endpoints", "at the top level"),
    ("x-wso2-http2-backend-enabled", "at the top level"),
];

/// Starts of the names of extensions that change what Choreo Connect or its predecessor does.
const BEHAVIOURS: [&str; 6] =
    ["x-wso2-", "x-mgw-", "x-throttling-", "x-amzn-resource-", "x-mediation-script", "x-scope"];

#[derive(Default)]
pub struct Extensions {
    named: RefCell<HashSet<String>>,
}

impl Extensions {
    /// Warns once for each name in a file.
    pub fn not_supported(&self, key: Node<'_>, report: &Report) {
        let name = key.name().to_ascii_lowercase();
        let help = match name.strip_prefix("x-mgw-") {
            Some(rest) => format!("this is the older name; Choreo Connect's is `x-wso2-{rest}`"),
            None => "requests are routed without it".to_owned(),
        };
        if self.named.borrow_mut().insert(name) {
            let message = format!("hourgate does not act on {}", quoted(key.name()));
            report.add(Diagnostic::warning(Code::NotSupported, &key.span(), message).help(help));
        }
    }

    /// Most unread keys of an API, path or operation are documentation. This reports the others.
    pub fn report_unread(&self, fields: &Fields<'_>) {
        for key in fields.unread() {
            let name = key.name().to_ascii_lowercase();
            if !name.contains(['-', '_']) && !name.contains("timeout") && !name.ends_with("config") {
                continue;
            }
            let known = fields.asked();
            let misplaced = [&API_ONLY[..], &PLACES[2..]].concat();
            let mut ours = known.iter().chain(misplaced.iter().map(|(name, _)| name)).filter(|name| name.len() > 9);
            let is_slip =
                ours.any(|ours| name.len() < 80 && strsim::osa_distance(&name, &ours.to_ascii_lowercase()) <= 2);
            if is_slip && !name.starts_with("x-mgw-") {
                fields.report.add(unknown_key(key.name(), &key.span(), &known, &misplaced));
            } else if BEHAVIOURS.iter().any(|prefix| name.starts_with(prefix)) {
                self.not_supported(key, fields.report);
            }
        }
    }
}

/// One step of indentation too many puts a key of the API under `info`.
pub fn report_under_info(info: Node<'_>, top_level: &Fields<'_>) {
    let extensions = top_level.asked().into_iter().filter(|name| name.starts_with("x-"));
    let places: Vec<Misplaced<'_>> = extensions.map(|name| (name, "at the top level")).collect();
    for (key, _) in info.entries() {
        if places.iter().any(|(name, _)| name.eq_ignore_ascii_case(key.name())) {
            top_level.report.add(unknown_key(key.name(), &key.span(), &[], &places));
        }
    }
}
