//! What one level says about who may call: an API file's switches, and `access` in config.toml.

use std::sync::Arc;

use serde_json::json;

use crate::base::{Code, Diagnostic, Redactable, Spanned};
use crate::input::config::{OrVariable, Written};
use crate::input::reader::{Block, OneOf, Setting, ValueType, WORDS};

pub const ACCESS: &str = "access";
pub const CLOSED: &str = "closed";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Switch {
    Open,
    Closed,
}

pub const SWITCHES: OneOf<Switch> = OneOf(&[("open", Switch::Open), (CLOSED, Switch::Closed)]);

/// What `x-wso2-disable-security` and `x-auth-type` say on one level of an API file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WrittenSwitch {
    Plain(Switch),
    /// Open, but in a form that Choreo Connect ignores. Under its rules, the level says the inner switch, if any.
    LooselyOpen(Option<Switch>),
    /// `x-auth-type: None` beside `x-wso2-disable-security: false`.
    Contradictory,
    /// Closed, because a key that may have closed it is misspelt, or a `$ref` is broken.
    InDoubt,
}

/// `access`, which replaces what the API file says.
pub enum AccessRule {
    Switch(Written<Switch>),
    /// A token with all the scopes. With no issuers, it may be from any.
    Token {
        scopes: Vec<Spanned<Redactable>>,
        issuers: Vec<Spanned<Redactable>>,
    },
}

impl AccessRule {
    pub fn read(level: &Block<'_>) -> Option<Setting<Arc<AccessRule>>> {
        let about = "Who may call, whatever the API file says: `open`, `closed`, or what a token must have.";
        let table = level.key(ACCESS, about).defined_as(ACCESS).short_for("mode").table();
        let (block, report) = (table.if_written()?, level.report());
        let mode = block.key("mode", "With `open`, the backend checks. With `closed`, requests get 401.");
        let mode = mode.entry(|| json!({"anyOf": [SWITCHES.schema(), {"type": "string", "pattern": r"\$\{"}]}));
        let mode = mode.and_then(|entry| OrVariable(SWITCHES).read(entry.value, entry.spelling, report));
        let list = |name, about| {
            let entry = block.key(name, about).raw(WORDS)?;
            Some((entry, entry.value.listed(report)))
        };
        let scopes = list("scopes", "The token must have all of these.");
        let issuers = list("issuers", "The token must be from one of these, by their names under [security.issuers].");
        if let Some((entry, _)) = issuers.as_ref().filter(|(_, names)| names.is_empty()) {
            entry.value.reject("at least one issuer; to let nobody in, write `access = \"closed\"`", report);
        }
        if let (Some(_), Some((entry, _))) = (&mode, scopes.as_ref().or(issuers.as_ref())) {
            let message = "this contradicts the `mode` beside it";
            report.add(Diagnostic::error(Code::InvalidValue, &entry.key.span(), message).help("keep one of the two"));
        }
        let [scopes, issuers] = [scopes, issuers].map(|list| list.map(|(_, items)| items).unwrap_or_default());
        block.setting(|| Arc::new(mode.map_or(AccessRule::Token { scopes, issuers }, AccessRule::Switch)))
    }

    /// Whether the rule keeps some callers out, in some environment.
    pub fn may_restrict(&self) -> bool {
        !matches!(self, AccessRule::Switch(Written::Fixed(Switch::Open)))
    }
}
