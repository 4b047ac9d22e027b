//! `CC_` variables, each of which beats the key of config.toml that it is named after.

use std::cell::Cell;
use std::rc::Rc;

use super::ProcessEnv;
use crate::base::{Code, Diagnostic, Document, Node, Origin, Report, Span, Text, is_near_miss, near_miss::nearest};

const PREFIX: &str = "CC";

/// What the variables for hourgate's own tables start with. Such a variable that names no key is an error.
const STRICT_PREFIXES: [&str; 3] = ["CC_SECURITY_", "CC_ENVIRONMENTS_", "CC_APIS_"];
/// The same for Choreo Connect's tables, where it is a warning. Variables of other programs start with `CC_` too.
const LENIENT_PREFIXES: [&str; 3] = ["CC_TRACING_", "CC_ROUTER_", "CC_ADAPTER_"];

/// The name of a table of config.toml.
pub struct TablePath {
    /// Such as `router.upstream`, with `*` for a name that the user chose.
    pub dotted: Rc<str>,
    /// What its variables start with, for each spelling of the table. Prefixes that no variable has are left out.
    pub variable_prefixes: Vec<String>,
}

impl TablePath {
    pub fn root() -> TablePath {
        TablePath { dotted: "".into(), variable_prefixes: vec![PREFIX.into()] }
    }

    /// A table inside this one. `name` is its part of a variable's name, and `label` is its name in messages.
    pub fn child(&self, name: &str, label: &str, overrides: &Overrides) -> TablePath {
        let is_used = |prefix: &String| overrides.0.iter().any(|variable| variable.upper_name.starts_with(prefix));
        TablePath { dotted: self.join(label).into(), variable_prefixes: self.variables(name).filter(is_used).collect() }
    }

    pub fn join(&self, key: &str) -> String {
        if self.dotted.is_empty() { key.into() } else { [&self.dotted, ".", key].concat() }
    }

    fn variables(&self, key: &str) -> impl Iterator<Item = String> {
        self.variable_prefixes.iter().map(move |prefix| variable_name(prefix, key))
    }
}

fn variable_name(prefix: &str, key: &str) -> String {
    format!("{prefix}_{}", key.to_ascii_uppercase().replace(|c: char| !c.is_ascii_alphanumeric(), "_"))
}

struct Override {
    upper_name: String,
    value: Document,
    is_used: Cell<bool>,
}

#[derive(Default)]
pub struct Overrides(Vec<Override>);

impl Overrides {
    pub fn from_env(env: &ProcessEnv) -> Overrides {
        let ours = env.iter().filter(|(name, _)| name.to_ascii_uppercase().starts_with("CC_"));
        let read = |(name, value): (&String, &String)| Override {
            upper_name: name.to_ascii_uppercase(),
            value: Document::from_scalar(&Text::new(name, value, Origin::Variable)),
            is_used: Cell::new(false),
        };
        Overrides(ours.map(read).collect())
    }

    pub fn get(&self, table: &TablePath, key: &str) -> Option<Node<'_>> {
        let matching = self.0.iter().filter(|variable| table.variables(key).any(|name| name == variable.upper_name));
        matching.inspect(|variable| variable.is_used.set(true)).last().map(|variable| variable.value.root())
    }

    /// The first variable for any key of `table`.
    pub fn first_in(&self, table: &TablePath) -> Option<Span> {
        let is_inside =
            |variable: &&Override| table.variables("").any(|prefix| variable.upper_name.starts_with(&prefix));
        self.0.iter().find(is_inside).map(|variable| variable.value.root().span())
    }

    pub fn are_all_used(&self) -> bool {
        self.0.iter().all(|variable| variable.is_used.get())
    }

    /// Reports each variable that is meant for hourgate and names no key. `declared` has each key with its table.
    pub fn report_unused<'k>(&self, declared: impl Iterator<Item = (&'k str, &'k str)>, report: &Report) {
        let name = |(table, key): (&str, &str)| variable_name(PREFIX, format!("{table}.{key}").trim_start_matches('.'));
        let known: Vec<String> = declared.map(name).collect();
        for unused in self.0.iter().filter(|variable| !variable.is_used.get()) {
            let meant = known.iter().find(|key| is_near_miss(&unused.upper_name, key));
            let is_under = |prefixes: [&str; 3]| {
                prefixes.iter().any(|prefix| meant.unwrap_or(&unused.upper_name).starts_with(prefix))
            };
            let near = nearest(&unused.upper_name, known.iter().map(String::as_str));
            let advice = near.map(|near| format!("; did you mean {near}?")).unwrap_or_default();
            let message = format!("this variable names no key that hourgate uses{advice}");
            let warning = Diagnostic::warning(Code::UnknownKey, &unused.value.root().span(), message)
                .help("correct it, or take it out of the environment that hourgate starts in");
            if is_under(STRICT_PREFIXES) {
                report.add_recoverable(warning.into_error());
            } else if is_under(LENIENT_PREFIXES) || meant.is_some() {
                report.add(warning);
            }
        }
    }
}
