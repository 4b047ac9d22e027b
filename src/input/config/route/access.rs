//! What one level says about who may call: an API file's switches, and `access` in config.toml.

use std::sync::Arc;

use serde_json::{Value, json};

use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::redactable::Redactable;
use crate::base::text::Spanned;
use crate::base::tree::Node;
use crate::input::config::values::variables::{OrVariable, Written};
use crate::input::reader::types::{OneOf, ValueType, Words};
use crate::input::reader::{Block, Setting};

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
    /// Open, but in a form that Choreo Connect passes over. There, the level says this, if anything.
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

/// The shorthand: `"open"` or `"closed"`.
struct Mode;

impl ValueType for Mode {
    type Value = Written<Switch>;

    fn read(&self, node: Node<'_>, key: &'static str, report: &Report) -> Option<Written<Switch>> {
        OrVariable(SWITCHES).read(node, key, report)
    }

    fn schema(&self) -> Value {
        json!({"anyOf": [SWITCHES.schema(), {"type": "string", "pattern": r"\$\{"}]})
    }

    fn to_json(&self, written: &Written<Switch>) -> Value {
        OrVariable(SWITCHES).to_json(written)
    }
}

impl AccessRule {
    pub fn read(level: &Block<'_>) -> Option<Setting<Arc<AccessRule>>> {
        let about = "Who may call, whatever the API file says: `open`, `closed`, or what a token must have.";
        let table = level.key(ACCESS, about).defined_as(ACCESS).short_for("mode").table();
        let (block, report) = (table.if_written()?, level.report());
        let mode = block.key("mode", "With `open`, the backend checks. With `closed`, requests get 401.").get(Mode);
        let list = |name, about| {
            let entry = block.key(name, about).entry(|| Words.schema())?;
            Some((entry, entry.value.listed(report)))
        };
        let scopes = list("scopes", "The token must have all of these.");
        let issuers = list("issuers", "The token must be from one of these, by their names under [security.issuers].");
        if let Some((entry, _)) = issuers.as_ref().filter(|(_, names)| names.is_empty()) {
            entry.value.reject("at least one issuer; to let nobody in, write `access = \"closed\"`", report);
        }
        if let Some((entry, _)) = scopes.as_ref().or(issuers.as_ref()).filter(|_| mode.is_some()) {
            let error =
                Diagnostic::error(Code::InvalidValue, &entry.key.span(), "this contradicts the `mode` beside it");
            report.add(error.help("keep one of the two"));
        }
        let [scopes, issuers] = [scopes, issuers].map(|list| list.map(|(_, items)| items).unwrap_or_default());
        block.setting(|| Arc::new(mode.map_or(AccessRule::Token { scopes, issuers }, AccessRule::Switch)))
    }

    /// In some environment.
    pub fn may_restrict(&self) -> bool {
        !matches!(self, AccessRule::Switch(Written::Fixed(Switch::Open)))
    }
}
