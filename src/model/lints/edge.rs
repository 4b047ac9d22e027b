//! Warnings about routes that the listener's settings keep requests from.

use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::input::config::gateway::edge::Edge;
use crate::input::openapi::Operation;
use crate::model::routing::path::Template;

/// The usual ones among those that Envoy takes without `allowCustomMethods`.
const KNOWN_METHODS: [&str; 9] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "CONNECT"];

pub fn for_route(edge: &Edge, operation: &Operation, path: &Template, report: &Report) {
    if edge.health_path.value.as_ref().is_some_and(|health| *health.shown() == *path.text.to_string()) {
        let message = "this is the gateway's `healthPath`, so the gateway answers it, and the backend is not asked";
        let help = "choose another `healthPath` under [router], or set `expose = false` for this path";
        report.add(Diagnostic::warning(Code::SettingDefeated, &operation.path.span, message).help(help));
    }
    let method = &operation.method;
    if !edge.allow_custom_methods.value && !KNOWN_METHODS.contains(&&*method.value) {
        let message = "Envoy answers 400 to a method that it does not know, and this may be one";
        let help = "set `allowCustomMethods = true` under [router] in config.toml";
        report.add(Diagnostic::warning(Code::SettingDefeated, &method.span, message).help(help));
    }
}
