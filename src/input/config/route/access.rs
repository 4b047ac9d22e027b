//! What one level says about who may call: an API file's switches, and `access` in config.toml.

use std::sync::Arc;

use serde_json::json;

use crate::base::{Code, Diagnostic, Redactable, Spanned};
use crate::input::config::{KeyPlace, OrVariable, Written};
use crate::input::reader::{Block, Entry, OneOf, Setting, TEXT, ValueType, WORDS};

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
    /// A caller needs whichever of the two is present, or both.
    Credentials {
        token: Option<TokenRule>,
        key: Option<KeyRule>,
    },
}

/// Text that may have `${variables}`.
type Word = Spanned<Redactable>;

/// A token with all the scopes. With no issuers, it may be from any.
pub struct TokenRule {
    pub scopes: Vec<Word>,
    pub issuers: Vec<Word>,
}

/// The key of a client with all the roles. With no clients, it may be any client's.
pub struct KeyRule {
    pub place: KeyPlace,
    pub clients: Vec<Word>,
    pub roles: Vec<Word>,
}

impl AccessRule {
    pub fn read(level: &Block<'_>) -> Option<Setting<Arc<AccessRule>>> {
        let about = "Who may call, whatever the API file says: `open`, `closed`, or the token or key that is needed.";
        let table = level.key(ACCESS, about).defined_as(ACCESS).short_for("mode").table();
        let (block, report) = (table.if_written()?, level.report());
        let refuse = |entry: &Entry<'_>, message: &str, help: &str| {
            report.add(Diagnostic::error(Code::InvalidValue, &entry.key.span(), message).help(help));
        };
        let mode = block.key("mode", "With `open`, the backend checks. With `closed`, requests get 401.");
        let mode = mode.entry(|| json!({"anyOf": [SWITCHES.schema(), {"type": "string", "pattern": r"\$\{"}]}));
        let mode = mode.and_then(|entry| OrVariable(SWITCHES).read(entry.value, entry.spelling, report));
        let list = |name, about| block.key(name, about).raw(WORDS);
        let scopes = list("scopes", "The token must have all of these.");
        let issuers = list("issuers", "The token must be from one of these, by their names under [security.issuers].");
        let key =
            block.key("key", "Where an API key must be: header:NAME, query:NAME, cookie:NAME or bearer.").raw(TEXT);
        let clients = list("clients", "The key must be of one of these, by their names under [security.clients].");
        let roles = list("roles", "The key's client must have all of these.");
        for names in issuers.iter().chain(&clients) {
            names.value.require_items("at least one name; to let nobody in, write `access = \"closed\"`", report);
        }
        if let (Some(_), Some(entry)) = (&mode, scopes.or(issuers).or(key)) {
            refuse(&entry, "this contradicts the `mode` beside it", "keep one of the two");
        }
        if let (None, Some(entry)) = (key, clients.or(roles)) {
            let help = "add `key = \"header:X-API-Key\"`; for a scheme that the file declares, use `schemes` instead";
            refuse(&entry, "this is about a key, and nothing says where the key is", help);
        }
        let words = |list: Option<Entry<'_>>| list.map(|entry| entry.value.listed(report)).unwrap_or_default();
        let needs_token = key.is_none() || scopes.or(issuers).is_some();
        let token = needs_token.then(|| TokenRule { scopes: words(scopes), issuers: words(issuers) });
        let expected = "`header:NAME`, `query:NAME`, `cookie:NAME` or `bearer`, and no header that the gateway sets";
        let place = key.and_then(|entry| entry.value.parse(expected, report, KeyPlace::parse));
        let key = place.map(|place| KeyRule { place, clients: words(clients), roles: words(roles) });
        let rule = match mode {
            Some(mode) => AccessRule::Switch(mode),
            None if token.is_none() && key.is_none() => AccessRule::Switch(Written::Fixed(Switch::Closed)),
            None => AccessRule::Credentials { token, key },
        };
        block.setting(|| Arc::new(rule))
    }

    /// Whether the rule keeps some callers out, in some environment.
    pub fn may_restrict(&self) -> bool {
        !matches!(self, AccessRule::Switch(Written::Fixed(Switch::Open)))
    }
}
