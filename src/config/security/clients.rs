//! `[security.clients.NAME]`: the holders of API keys.

use std::collections::HashMap;
use std::sync::Arc;

use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::redactable::Redactable;
use crate::base::text::{Origin, Span, Spanned, quoted};
use crate::base::tree::Node;
use crate::config::environment::Environment;
use crate::config::variables::has_variable;
use crate::reader::Block;
use crate::reader::types::{ValueType, Words};

pub(super) const KEY: &str = "clients";

#[derive(Clone)]
pub struct Client {
    pub name: Arc<str>,
    pub keys: Vec<Redactable>,
    /// As `[apis."name"]` would name them. `None` for all.
    pub apis: Option<Arc<[Spanned<String>]>>,
    /// Of the word `keys`, since a diagnostic quotes what it points at.
    keys_at: Span,
}

/// In order of name. The keys may still have `${variables}`.
pub(super) fn read(security: &Block<'_>) -> Vec<Client> {
    let (table, report) =
        (security.key(KEY, "The holders of API keys, by name.").unlisted().table(), security.report());
    let client = |(name, client): (Node<'_>, Block<'_>)| {
        let keys = client.key("keys", "Its API keys. Several allow for rotation.").entry(|| Words.schema());
        let apis = client.key("apis", "The only API files that it may call.").entry(|| Words.schema());
        client.describe_required(&["keys"]);
        let refuse = |message: &str, help: &str| {
            report.add(Diagnostic::error(Code::InvalidValue, &name.span(), message).help(help));
        };
        if name.name().is_empty() || !name.name().bytes().all(|byte| byte.is_ascii_graphic()) {
            refuse("a client's name is sent in a header", "use ASCII letters, digits and punctuation, with no spaces");
        }
        let Some(keys) = keys else {
            refuse("this client has no `keys`", "write `keys = [\"$env{NAME}\"]`, or `keys = []` to lock it out");
            return None;
        };
        let file = |Spanned { value, span }: Spanned<Redactable>| Spanned {
            value: value.expose().trim_start_matches("./").trim_end_matches('/').to_owned(),
            span,
        };
        Some(Client {
            name: name.name().into(),
            keys: read_keys(keys.value, report),
            apis: apis.map(|entry| entry.value.listed(report).into_iter().map(file).collect()),
            keys_at: if keys.key.id() == keys.value.id() { name.span() } else { keys.key.span() },
        })
    };
    let mut clients: Vec<Client> = table.named_tables().filter_map(client).collect();
    clients.sort_by(|a, b| a.name.cmp(&b.name));
    clients
}

/// A key may have a comma, so only a `CC_` variable is split at one.
fn read_keys(value: Node<'_>, report: &Report) -> Vec<Redactable> {
    let keys = match value.span().text.origin {
        Origin::Variable => value.listed(report),
        _ => value.one_or_many().filter_map(|key| key.text(report)).collect(),
    };
    keys.into_iter().map(|key| key.value.trim()).collect()
}

pub(super) fn evaluate(written: &[Client], environment: &Environment, report: &Report) -> Vec<Client> {
    let mut holders: HashMap<String, &str> = HashMap::new();
    let mut clients = Vec::with_capacity(written.len());
    for client in written {
        let refuse = |code: Code, message: &str, help: &str| {
            report.add(Diagnostic::error(code, &client.keys_at, message).help(help));
        };
        let fill = |key: &Redactable| match has_variable(key.expose()) {
            true => Some(environment.substitute(key, &client.keys_at, report)?.0.trim().concealed()),
            false => Some(key.concealed()),
        };
        let keys: Vec<Redactable> = client.keys.iter().filter_map(fill).collect();
        for key in keys.iter().map(Redactable::expose) {
            if key.is_empty() || key.contains(char::is_control) {
                let message = "one of these keys is empty, or has a line break or other control character";
                refuse(Code::InvalidValue, message, "check the value of its variable");
            } else if let Some(other) = holders.insert(key.into(), &client.name).filter(|other| **other != *client.name)
            {
                let message = format!("client {} has one of these keys too", quoted(other));
                refuse(Code::DuplicateKey, &message, "give each client keys of its own");
            }
        }
        clients.push(Client { keys, ..client.clone() });
    }
    clients
}

impl Client {
    /// Each of `new`, with only the keys and APIs that `old` has too.
    pub fn common(old: &[Client], new: &[Client]) -> Vec<Client> {
        let holders: HashMap<&str, &Client> =
            old.iter().flat_map(|client| client.keys.iter().map(move |key| (key.expose(), client))).collect();
        let narrowed = |client: &Client| {
            let mut client = client.clone();
            client.keys.retain(|key| holders.contains_key(key.expose()));
            let before = holders[client.keys.first()?.expose()];
            let kept = |apis: &Arc<[Spanned<String>]>| {
                apis.iter().filter(|api| before.may_call([&*api.value].into_iter())).cloned().collect()
            };
            client.apis = client.apis.as_ref().map(kept).or(before.apis.clone());
            Some(client)
        };
        new.iter().filter_map(narrowed).collect()
    }

    /// `names` are those that the API goes by.
    pub fn may_call<'a>(&self, mut names: impl Iterator<Item = &'a str>) -> bool {
        self.apis.as_ref().is_none_or(|apis| names.any(|name| apis.iter().any(|api| api.value == name)))
    }
}
