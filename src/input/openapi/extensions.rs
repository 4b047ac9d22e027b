//! Warnings about the keys that no reader took: misspelt keys, misplaced keys, and extensions that are not supported.

use std::cell::RefCell;
use std::collections::HashSet;

use super::endpoint::PLACES;
use crate::base::near_miss::is_near_extension;
use crate::base::{
    Code, Diagnostic, Fields, Misplaced, Node, Report, Severity, Suspicion, is_near_miss, quoted, unknown_key,
};
use crate::input::config::apis::selector;
use crate::input::config::route::settings::EXPOSE;
use crate::input::reader;

const API_ONLY: [Misplaced<'static>; 4] = [
    ("x-wso2-basePath", "at the top level"),
    ("x-wso2-cors", "at the top level"),
    ("x-wso2-endpoints", "at the top level"),
    ("x-wso2-http2-backend-enabled", "at the top level"),
];

/// Keys that are never reported: nearly every file has them, or they only resemble a key of hourgate's.
pub const DOCUMENTATION: [&str; 10] = [
    "summary",
    "description",
    "operationId",
    "parameters",
    "requestBody",
    "responses",
    "tags",
    "schema",
    "schemas",
    "port",
];

/// The prefixes of the extensions that change what Choreo Connect or its predecessor does.
const BEHAVIOURS: [&str; 6] =
    ["x-wso2-", "x-mgw-", "x-throttling-", "x-amzn-resource-", "x-mediation-script", "x-scope"];

/// AWS's operation for every method that its path does not declare.
pub const AWS_ANY_METHOD: &str = "x-amazon-apigateway-any-method";

/// Whether a key of a path is an operation.
pub fn is_method(key: Node<'_>) -> bool {
    selector::is_method(key.name()) || key.name().eq_ignore_ascii_case(AWS_ANY_METHOD)
}

#[derive(Default)]
pub struct Extensions {
    /// The unsupported keys that have been reported, in lower case.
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
            // A key such as `x-wso2-prod-endpoints` is a likely slip, though it is many edits away from the real key.
            let is_near_miss = key.name().to_ascii_lowercase().contains("endpoint");
            report.add(Diagnostic {
                suspicion: is_near_miss.then(|| Suspicion::NearMiss(key.name().into())),
                ..reader::not_supported(key.name(), &key.span()).help(help)
            });
        }
    }

    /// Most unread keys of an API, path or operation are documentation. This reports the others.
    pub fn report_unread(&self, fields: &Fields<'_>) {
        for (key, value) in fields.unread_entries().filter(|(key, _)| !DOCUMENTATION.contains(&key.name())) {
            let known = fields.asked();
            let name = key.name().to_ascii_lowercase();
            let misplaced = || API_ONLY.iter().chain(&PLACES[2..]).copied();
            // A near miss of a standard key that is present is no slip, except that a second `paths` would lose routes.
            let may_repeat = |ours: &str| ours.contains('-') || (ours == "paths" && value.is_map());
            let is_meant = |ours: &&str| {
                is_near_extension(&name, ours) && (!fields.has(ours) || (may_repeat(ours) && is_near_miss(&name, ours)))
            };
            let is_slip =
                known.iter().any(is_meant) || misplaced().any(|(ours, _)| ours.len() > 9 && is_near_miss(&name, ours));
            if name.starts_with('/') {
                fields.report.add(misindented(key, UNDER_PATHS));
            } else if is_method(key) {
                fields.report.add(misindented(key, UNDER_A_PATH));
            } else if name == EXPOSE {
                fields.report.add(misindented(key, "under `x-hourgate`"));
            } else if ["components", "definitions", "info"].contains(&&*name) {
                let paths = value.entries().into_iter().filter(|(key, _)| key.name().starts_with('/'));
                paths.for_each(|(key, _)| fields.report.add(misindented(key, UNDER_PATHS)));
            } else if is_slip && !name.starts_with("x-mgw-") {
                fields.report.add(unknown(key, &known, &misplaced().collect::<Vec<_>>()));
            } else if BEHAVIOURS.iter().any(|prefix| name.starts_with(prefix)) {
                self.not_supported(key, fields.report);
            }
        }
    }
}

const UNDER_PATHS: &str = "directly under `paths`";
pub const UNDER_A_PATH: &str = "directly under a path";

/// The warning for an unknown key, which suggests one of `known`, or says where the key belongs.
pub fn unknown(key: Node<'_>, known: &[&str], places: &[Misplaced<'_>]) -> Diagnostic {
    unknown_key(Severity::Warning, key.name(), &key.span(), known, places)
}

/// The warning for a known key at the wrong depth. `place` is where it belongs.
pub fn misindented(key: Node<'_>, place: &str) -> Diagnostic {
    let message = format!("{} is ignored here; it belongs {place}", quoted(key.name()));
    Diagnostic::warning(Code::UnknownKey, &key.span(), message)
        .help("check its indentation")
        .suspect(Suspicion::NearMiss(key.name().into()))
}

/// Warns of each key of a map that is a near miss of one of `wanted` that it lacks.
pub fn report_near_misses(map: Node<'_>, wanted: &[&str], report: &Report) {
    for (key, _) in map.entries() {
        if wanted.iter().any(|wanted| is_near_miss(key.name(), wanted) && map.get(wanted).is_none()) {
            report.add(unknown(key, wanted, &[]));
        }
    }
}

/// Reports a near miss of `paths` as an error, in an API that has no operations.
pub fn report_misspelt_paths(top_level: &Fields<'_>) {
    for (key, _) in top_level.take_where(|key| !key.eq_ignore_ascii_case("paths") && is_near_miss(key, "paths")) {
        top_level.report.add(unknown_key(Severity::Error, key.name(), &key.span(), &["paths"], &[]));
    }
}

/// Warns of each top-level extension that is indented into `info`.
pub fn report_under_info(info: Node<'_>, top_level: &Fields<'_>) {
    let extensions = top_level.asked().into_iter().filter(|name| name.starts_with("x-"));
    let places: Vec<Misplaced<'_>> = extensions.map(|name| (name, "at the top level")).collect();
    for (key, _) in info.entries() {
        if places.iter().any(|(name, _)| name.eq_ignore_ascii_case(key.name())) {
            top_level.report.add(unknown(key, &[], &places));
        }
    }
}
