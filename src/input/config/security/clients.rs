//! `[security.clients.NAME]`: the holders of API keys. Only a key's SHA-256 digest leaves this module.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, LazyLock};

use ring::digest::{SHA256, digest};

use super::Unreadable;
use crate::base::{Code, Diagnostic, Node, Origin, Redactable, Report, Span, Spanned, quoted};
use crate::input::config::Environment;
use crate::input::config::values::variables::has_variable;
use crate::input::reader::{Block, WORDS};

pub(super) const KEY: &str = "clients";
/// Starts a key that is written as its digest.
pub const DIGEST: &str = "sha256:";

#[derive(Clone)]
pub struct Client {
    pub name: Arc<str>,
    /// The digests, in lower-case hex. They are secrets too, since a short key can be found from its digest.
    pub keys: Vec<Redactable>,
    /// The files that it may call, as `[apis."name"]` would name them. `None` allows all.
    pub apis: Option<Arc<[Spanned<String>]>>,
    /// What a requirement may list for a key.
    pub roles: Vec<Redactable>,
    /// Its keys were another client's before an edit that has applied only in part. So no list of clients admits it yet.
    pub is_renamed: bool,
}

pub(super) struct WrittenClient {
    name: Arc<str>,
    /// Each is a key or its digest, and may have `${variables}`.
    keys: Vec<Spanned<Redactable>>,
    apis: Option<Arc<[Spanned<String>]>>,
    roles: Vec<Redactable>,
    /// The position of the word `keys`. A diagnostic quotes what it points at, so it must not point at a key.
    keys_at: Span,
}

const NO_KEYS_HELP: &str = "write `keys = [\"$env{NAME}\"]`, or `keys = []` to lock it out";

/// A key that is written out in config.toml, by its place there, with its digest.
pub type LiteralKeys = BTreeMap<(usize, usize), String>;

/// Reads the clients, in order of name.
pub(super) fn read(security: &Block<'_>, unreadable: &mut Unreadable) -> Vec<WrittenClient> {
    let report = security.report();
    let table = report.suspecting(|| security.key(KEY, "The holders of API keys, by name.").table());
    let refuse = |name: Node<'_>, message: &str, help: &str| {
        report.add(Diagnostic::error(Code::InvalidValue, &name.span(), message).help(help));
    };
    let read_client = |name: Node<'_>, client: &Block<'_>| {
        let about = "Its API keys, each as it is or as sha256:HEX. Several allow for rotation.";
        let keys = client.key("keys", about).raw(WORDS);
        let apis = client.key("apis", "The only API files that it may call.").raw(WORDS);
        let roles = client.key("roles", "What a `security` requirement may list for a key.").get(WORDS);
        client.describe_required(&["keys"]);
        if name.name().is_empty() || !name.name().bytes().all(|byte| byte.is_ascii_graphic()) {
            let help = "use ASCII letters, digits and punctuation, with no spaces";
            refuse(name, "a client's name is sent in a header", help);
        }
        let keys = keys?;
        let file = |Spanned { value, span }: Spanned<Redactable>| Spanned {
            value: value.expose().trim_start_matches("./").trim_end_matches('/').to_owned(),
            span,
        };
        Some(WrittenClient {
            name: name.name().into(),
            keys: read_keys(keys.value, report),
            apis: apis.map(|entry| entry.value.listed(report).into_iter().map(file).collect()),
            roles: roles.unwrap_or_default(),
            keys_at: if keys.key.id() == keys.value.id() { name.span() } else { keys.key.span() },
        })
    };
    let mut clients = Vec::new();
    for (name, block) in table.named_tables() {
        match unreadable.watch(name.name(), report, || read_client(name, &block)) {
            Some(client) => clients.push(client),
            // It is not unreadable: taking away its keys is a revocation.
            None => refuse(name, "this client has no `keys`", NO_KEYS_HELP),
        }
    }
    clients.sort_by(|a, b| a.name.cmp(&b.name));
    clients
}

/// A key may have a comma, so only a `CC_` variable is split at one.
fn read_keys(value: Node<'_>, report: &Report) -> Vec<Spanned<Redactable>> {
    let keys = match value.span().text.origin {
        Origin::Variable => value.listed(report),
        _ => value.one_or_many().filter_map(|key| key.text(report)).collect(),
    };
    keys.into_iter().map(|key| Spanned { value: key.value.trim(), ..key }).collect()
}

/// As `$NAME`, `$env(NAME)` and `{{ name }}` do.
fn looks_like_a_placeholder(key: &str) -> bool {
    let is_name = |name: &str| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_:(){}".contains(&byte));
    key.strip_prefix('$').is_some_and(is_name) || (key.starts_with("{{") && key.ends_with("}}"))
}

fn hashed(key: &str) -> String {
    hex::encode(digest(&SHA256, key.as_bytes()))
}

/// The digest of a key, or what is wrong with it and what to do.
fn digest_of(key: &str) -> Result<String, (&'static str, &'static str)> {
    static OF_EMPTY_KEY: LazyLock<String> = LazyLock::new(|| hashed(""));
    let hex = match key.split_at_checked(DIGEST.len()) {
        Some((start, hex)) if start.eq_ignore_ascii_case(DIGEST) => hex.to_ascii_lowercase(),
        _ => hashed(key),
    };
    if hex.len() != 64 || !hex.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        let message = "one of these keys starts with `sha256:`, and does not go on with 64 hex digits";
        return Err((message, "write the digits that `printf %s KEY | sha256sum` prints"));
    }
    if hex == *OF_EMPTY_KEY || key.contains(char::is_control) {
        let message = "one of these keys is empty, or has a line break or other control character";
        return Err((message, "check the value of its variable"));
    }
    Ok(hex)
}

/// Hashes the clients' keys. Adds each key that is written out to `literals`, and each client with an invalid key to
/// `unreadable`.
pub(super) fn evaluate(
    written: &[WrittenClient],
    environment: &Environment,
    literals: &mut LiteralKeys,
    unreadable: &mut Unreadable,
    report: &Report,
) -> Vec<Client> {
    let mut holders: HashMap<String, &str> = HashMap::new();
    let mut clients = Vec::with_capacity(written.len());
    for WrittenClient { name, keys, apis, roles, keys_at } in written {
        let refuse =
            |code: Code, message: &str, help: &str| report.add(Diagnostic::error(code, keys_at, message).help(help));
        let mut digests = Vec::with_capacity(keys.len());
        for key in keys {
            let Some((key, at)) = filled(key, keys_at, environment, report) else { continue };
            if !key.is_secret() && looks_like_a_placeholder(key.expose()) {
                let message = "one of these keys looks like a variable, and would work as it is written";
                let help = "write `$env{NAME}`; if it is the key itself, write its digest after `sha256:`";
                report.add_recoverable(Diagnostic::error(Code::InvalidValue, keys_at, message).help(help));
            }
            let Ok(hex) = digest_of(key.expose()).map_err(|(message, help)| refuse(Code::InvalidValue, message, help))
            else {
                continue;
            };
            if let Some(at) = at.filter(|at| at.text.origin == Origin::Config && !key.is_secret()) {
                literals.insert((at.range().start, at.range().end), hex.clone());
            }
            if let Some(other) = holders.insert(hex.clone(), name).filter(|other| **other != **name) {
                let message = format!("client {} has one of these keys too", quoted(other));
                refuse(Code::DuplicateKey, &message, "give each client keys of its own");
            }
            digests.push(key.concealed().respelled(&hex));
        }
        if digests.len() < keys.len() {
            unreadable.0.insert(name.to_string());
        }
        let (name, apis, roles) = (name.clone(), apis.clone(), roles.clone());
        clients.push(Client { name, keys: digests, apis, roles, is_renamed: false });
    }
    clients
}

/// Fills in a key's variables. Also gives the position of the whole key, if it is written in one piece.
fn filled<'a>(
    key: &'a Spanned<Redactable>,
    keys_at: &Span,
    environment: &'a Environment,
    report: &Report,
) -> Option<(Redactable, Option<&'a Span>)> {
    let written = key.value.expose();
    if !has_variable(written) {
        return Some((key.value.clone(), Some(&key.span)));
    }
    let (text, variable) = environment.substitute(&key.value, keys_at, report)?;
    let whole = variable.filter(|(name, _)| written == format!("${{{name}}}"));
    Some((text.trim(), whole.map(|(_, at)| at)))
}

impl Client {
    /// Each of `new`, with only the keys, APIs and roles that `old` has too.
    pub fn common(old: &[Client], new: &[Client]) -> Vec<Client> {
        let holders: HashMap<&str, &Client> =
            old.iter().flat_map(|client| client.keys.iter().map(move |key| (key.expose(), client))).collect();
        let narrowed = |client: &Client| {
            let mut client = client.clone();
            let holder = |key: &Redactable| holders.get(key.expose()).copied();
            let before = client.keys.iter().filter_map(holder).min_by_key(|before| before.name != client.name)?;
            client.keys.retain(|key| holder(key).is_some_and(|holder| holder.name == before.name));
            client.roles.retain(|role| before.has_role(role.expose()));
            client.is_renamed = before.name != client.name;
            let kept = |apis: &Arc<[Spanned<String>]>| {
                apis.iter().filter(|api| before.may_call([&*api.value].into_iter())).cloned().collect()
            };
            client.apis = client.apis.as_ref().map(kept).or(before.apis.clone());
            Some(client)
        };
        new.iter().filter_map(narrowed).collect()
    }

    pub fn has_role(&self, role: &str) -> bool {
        self.roles.iter().any(|own| own.expose() == role)
    }

    /// Whether the client may call the API that goes by `names`.
    pub fn may_call<'a>(&self, mut names: impl Iterator<Item = &'a str>) -> bool {
        self.apis.as_ref().is_none_or(|apis| names.any(|name| apis.iter().any(|api| api.value == name)))
    }
}
