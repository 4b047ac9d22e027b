//! `[check]`: what `hourgate check` lets pass.

use serde_json::json;

use crate::base::{Code, Diagnostic, Spanned, did_you_mean, quoted};
use crate::input::reader::{Custom, GatewayTable, Risk, ValueType, WORDS};

pub fn read_allowed(root: &GatewayTable<'_>) -> Vec<Code> {
    let table = root.table("check", "For `hourgate check` alone.");
    table.key("allow", "Codes of warnings and infos that `check` leaves out.", Risk::Harmless).or(CODES, Vec::new())
}

/// The message for a name that is no [`Code`].
pub fn unknown_code(name: &str) -> String {
    format!("no diagnostic has the code {}{}", quoted(name), did_you_mean(name, Code::names()))
}

/// An unknown code is no error, since that would keep the whole file from serving.
const CODES: Custom<Vec<Code>> = Custom {
    read: |node, report| {
        let mut codes = Vec::new();
        for Spanned { value, span } in node.listed(report) {
            if let Some(code) = Code::named(value.expose()) {
                codes.push(code);
            } else if !value.expose().is_empty() {
                let help = "write a code as `check` prints it in brackets, such as timeout-clamped";
                report.add(Diagnostic::warning(Code::InvalidValue, &span, unknown_code(value.shown())).help(help));
            }
        }
        Some(codes)
    },
    schema: || {
        let mut schema = WORDS.schema();
        schema["items"]["examples"] = Code::names().collect();
        schema
    },
    to_json: |codes| json!(codes.iter().map(|code| code.name()).collect::<Vec<_>>()),
};
