//! `[check]`: what `hourgate check` lets pass.

use serde_json::{Value, json};

use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::near_miss::did_you_mean;
use crate::base::redactable::Redactable;
use crate::base::text::{Spanned, quoted};
use crate::base::tree::Node;
use crate::input::reader::types::{ValueType, Words};
use crate::input::reader::{GatewayTable, Risk};

pub fn read_allowed(root: &GatewayTable<'_>) -> Vec<Code> {
    let table = root.table("check", "For `hourgate check` alone.");
    table.key("allow", "Codes of warnings and infos that `check` leaves out.", Risk::Harmless).or(Codes, Vec::new())
}

/// The message for a name that is no [`Code`].
pub fn unknown_code(name: &str) -> String {
    format!("no diagnostic has the code {}{}", quoted(name), did_you_mean(name, Code::names()))
}

/// An unknown code is no error, since that would keep the whole file from serving.
struct Codes;

impl ValueType for Codes {
    type Value = Vec<Code>;

    fn read(&self, node: Node<'_>, _: &'static str, report: &Report) -> Option<Vec<Code>> {
        let code = |Spanned { value, span }: Spanned<Redactable>| {
            Code::named(value.expose()).or_else(|| {
                let help = "write a code as `check` prints it in brackets, such as timeout-clamped";
                report.add(Diagnostic::warning(Code::InvalidValue, &span, unknown_code(value.shown())).help(help));
                None
            })
        };
        Some(node.listed(report).into_iter().filter(|name| !name.value.expose().is_empty()).filter_map(code).collect())
    }

    fn schema(&self) -> Value {
        let mut schema = Words.schema();
        schema["items"]["examples"] = Code::names().collect();
        schema
    }

    fn to_json(&self, codes: &Vec<Code>) -> Value {
        json!(codes.iter().map(|code| code.name()).collect::<Vec<_>>())
    }
}
