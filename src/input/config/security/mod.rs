//! `[security]`: the mode, and whose tokens and keys the gateway takes.
//!
//! An [`Issuer`] signs tokens, and a [`Client`] holds API keys. Each environment has a [`Trust`] with its issuers and
//! clients. [`Rules`] is the part of a trust that routes depend on, so it has each issuer's [`Signer`] and no keys.
//! `enforcer` reads the same from Choreo Connect's table. Start reading at `Security::read`.

mod clients;
mod enforcer;
mod issuers;
pub mod key_source;
mod revocations;
mod signer;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::environment::Environment;
use super::route::access::CLOSED;
use crate::base::{Code, Diagnostic};
use crate::input::reader::{BOOLEAN, Block, OneOf, Setting};
pub use clients::Client;
use clients::LiteralKeys;
use enforcer::Enforcer;
pub use enforcer::{AuthHeader, Barrier};
pub use issuers::Issuer;
use issuers::WrittenIssuer;
use revocations::Unreadable;
pub use signer::{Claim, ClaimRule, Signer};

pub(super) const KEY: &str = "security";
pub const AUTHORIZATION: &str = "authorization";
/// Gives the backend a key's client.
pub const CLIENT_ID: &str = "x-client-id";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SecurityMode {
    /// Nobody has said who checks credentials, so an operation whose file asks for any answers 401.
    Unset,
    /// Every request reaches its backend, with its credentials.
    Passthrough,
    /// Operations answer 401 unless their file opens them.
    Closed,
    /// The gateway checks what each operation's `security` asks for.
    Enforce,
}

impl SecurityMode {
    /// Whether an operation that says nothing may be closed.
    pub fn closes_by_default(self) -> bool {
        matches!(self, SecurityMode::Closed | SecurityMode::Enforce)
    }

    /// Whether a file's `security` counts.
    pub fn reads_security(self) -> bool {
        matches!(self, SecurityMode::Unset | SecurityMode::Enforce)
    }
}

/// What an operation with no `security` needs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Undeclared {
    Token,
    Open,
}

const MODES: OneOf<SecurityMode> = OneOf(&[
    ("passthrough", SecurityMode::Passthrough),
    (CLOSED, SecurityMode::Closed),
    ("enforce", SecurityMode::Enforce),
]);
const UNDECLARED: OneOf<Undeclared> = OneOf(&[("token", Undeclared::Token), ("open", Undeclared::Open)]);

#[derive(Clone)]
pub struct Security {
    pub mode: Setting<SecurityMode>,
    /// Whether the listeners can check credentials. They can as soon as there are any, so that they are ready when the
    /// mode becomes `enforce`.
    pub has_filters: bool,
    /// A digest of the table without its clients, on which no route or listener depends.
    pub(super) digest: u128,
    pub clients_digest: u128,
    literal_keys: LiteralKeys,
    unreadable_issuers: Unreadable,
    unreadable_clients: Unreadable,
    /// The headers in which this gateway has told backends who is calling, now or before an edit.
    pub vouched_headers: BTreeSet<String>,
    by_environment: BTreeMap<Arc<str>, Trust>,
}

/// Whom one environment trusts.
#[derive(Clone)]
pub struct Trust {
    pub rules: Arc<Rules>,
    pub issuers: Vec<Issuer>,
    /// Signs Choreo Connect's API keys.
    pub key_issuer: Option<Issuer>,
    /// In order of name.
    pub clients: Vec<Client>,
}

/// The part of a [`Trust`] that routes follow from.
#[derive(Clone, PartialEq)]
pub struct Rules {
    pub mode: Setting<SecurityMode>,
    /// config.toml has an `[enforcer]` table, so it comes from Choreo Connect.
    pub has_enforcer: bool,
    pub undeclared: Setting<Undeclared>,
    pub forwards_credentials: bool,
    pub signers: Arc<[Signer]>,
    pub key_signer: Option<Signer>,
    pub auth_header: AuthHeader,
    pub has_clients: bool,
    /// Where `[enforcer]` has filters of its own, which may refuse any request.
    pub custom_filters: Option<Barrier>,
    /// As [`Security::has_filters`].
    pub has_filters: bool,
    /// The headers that no caller may send, as backends take them to say who is calling.
    pub vouched_headers: BTreeSet<String>,
}

impl Security {
    pub(super) fn read(root: &Block<'_>, environments: &[Arc<Environment>]) -> Security {
        let report = root.report();
        let table = report.suspecting(|| root.key(KEY, "Who may call the APIs.").table());
        let (mode, has_enforcer) = (report.suspecting(|| read_mode(root, &table)), root.fields.has(enforcer::KEY));
        let about = "What an operation with no `security` needs: a valid `token`, or nothing if `open`.";
        let undeclared = report.suspecting(|| table.key("undeclared", about).setting_or(UNDECLARED, Undeclared::Token));
        let about = "Leave the credentials that the gateway has checked on the request.";
        let forwards_credentials = table.key("forwardCredentials", about).or(BOOLEAN, false);
        let (mut unreadable_issuers, mut unreadable_clients) = Default::default();
        let is_choreo = has_enforcer && mode.value == SecurityMode::Enforce;
        let mut issuers = WrittenIssuer::read_all(&table, is_choreo, &mut unreadable_issuers);
        let clients = clients::read(&table, &mut unreadable_clients);
        let has_filters = mode.value == SecurityMode::Enforce || !issuers.is_empty() || !clients.is_empty();
        let Enforcer { services, key_service, auth_header, backend_token_header, custom_filters } =
            report.suspecting(|| Enforcer::read(root, mode.value));
        issuers.extend(services);
        issuers::report_namesakes(&issuers, root.report());
        let claim_headers =
            issuers.iter().flat_map(|issuer| &issuer.claims.forwarded).map(|(_, header)| header.clone());
        let (mut vouched_headers, mut dropped_headers) = (BTreeSet::new(), BTreeSet::new());
        if mode.value == SecurityMode::Enforce {
            vouched_headers.extend(claim_headers);
            if !clients.is_empty() {
                vouched_headers.insert(CLIENT_ID.into());
            }
            dropped_headers
                .extend(vouched_headers.iter().cloned().chain([CLIENT_ID.into()]).chain(backend_token_header));
        }
        let mut literal_keys = LiteralKeys::new();
        let trust = |environment: &Arc<Environment>| {
            let evaluate = |issuer: &WrittenIssuer| {
                unreadable_issuers.watch(&issuer.name.value, report, || issuer.evaluate(environment, report))
            };
            let issuers: Vec<Issuer> =
                issuers.iter().filter(|it| it.serves(environment)).filter_map(evaluate).collect();
            issuers::report_twins_that_forward_apart(&issuers, report);
            let key_service = key_service.as_ref().filter(|service| service.serves(environment));
            let key_issuer = key_service.and_then(|service| service.for_api_keys(environment, report));
            let rules = Arc::new(Rules {
                vouched_headers: dropped_headers.clone(),
                has_filters,
                mode: mode.clone(),
                has_enforcer,
                undeclared: undeclared.clone(),
                forwards_credentials,
                signers: issuers.iter().map(|issuer| issuer.signer.clone()).collect(),
                key_signer: key_issuer.as_ref().map(|issuer| issuer.signer.clone()),
                auth_header: auth_header.clone(),
                has_clients: !clients.is_empty(),
                custom_filters: custom_filters.clone(),
            });
            let clients = clients::evaluate(&clients, environment, &mut literal_keys, &mut unreadable_clients, report);
            (environment.name.clone(), Trust { rules, issuers, key_issuer, clients })
        };
        Security {
            by_environment: environments.iter().map(trust).collect(),
            digest: table.fields.digest(&[clients::KEY]) ^ u128::from(clients.is_empty()),
            clients_digest: table.fields.digest(&[]),
            literal_keys,
            unreadable_issuers,
            unreadable_clients,
            vouched_headers,
            has_filters,
            mode,
        }
    }

    /// The text of its config.toml, with a digest in the place of each key that is written out.
    pub(super) fn without_keys(&self, text: &str) -> String {
        let (mut kept, mut at) = (String::with_capacity(text.len()), 0);
        for (&(start, end), hex) in &self.literal_keys {
            kept.extend([&text[at..start], "\"", clients::DIGEST, hex, "\""]);
            at = end;
        }
        kept + &text[at..]
    }

    /// Goes on dropping `headers`, which an earlier config.toml vouched for. Gives those that it would not have dropped.
    pub(super) fn keep_dropping(&mut self, headers: BTreeSet<String>) -> BTreeSet<String> {
        let mut added = BTreeSet::new();
        for trust in self.by_environment.values_mut() {
            added = &headers - &trust.rules.vouched_headers;
            if !added.is_empty() {
                let rules = Arc::make_mut(&mut trust.rules);
                rules.vouched_headers.extend(added.clone());
                (rules.has_filters, self.has_filters) = (true, true);
            }
        }
        self.vouched_headers.extend(headers);
        added
    }

    pub fn trust(&self, environment: &Environment) -> &Trust {
        &self.by_environment[&environment.name]
    }

    /// Each environment's name and trust.
    pub fn all(&self) -> impl Iterator<Item = (&Arc<str>, &Trust)> {
        self.by_environment.iter()
    }
}

fn read_mode(root: &Block<'_>, security: &Block<'_>) -> Setting<SecurityMode> {
    let about = "`enforce` checks what each file's `security` asks for, and `passthrough` leaves that to the backend. \
                 `closed` answers 401 unless a file opens the operation. Unset, an operation that asks for \
                 credentials gets 401.";
    let written = security.key("mode", about).spanned(MODES);
    let mode = match (written, root.fields.all(&[enforcer::KEY]).first()) {
        (Some(mode), _) => Setting::written(mode.value, "security.mode", mode.span),
        (None, Some((enforcer, _))) if !security.has_values() => {
            Setting::written(SecurityMode::Closed, "[enforcer]", enforcer.span())
        }
        (None, _) => Setting::by_default(SecurityMode::Unset, "security.mode"),
    };
    if let (SecurityMode::Closed, Some(at)) = (mode.value, mode.at()) {
        let message = "security mode is `closed`: operations answer 401 unless `x-wso2-disable-security: true` \
                       opens them; set `mode = \"enforce\"` under [security] to check credentials, or \
                       `mode = \"passthrough\"` to let the backends authenticate";
        root.report().add(Diagnostic::warning(Code::SecurityClosed, at, message));
    }
    let needs_mode = ["issuers", clients::KEY, "undeclared", "forwardCredentials"];
    let first =
        security.fields.unread().find(|key| needs_mode.iter().any(|name| name.eq_ignore_ascii_case(key.name())));
    if let (Some(key), None, false) = (first, mode.at(), security.has_values()) {
        let message = "with no `mode`, this would not be used";
        let help = "write `mode = \"enforce\"` under [security], or `\"passthrough\"` if that is meant";
        root.report().add(Diagnostic::error(Code::InvalidValue, &key.span(), message).help(help));
    }
    mode
}

impl Trust {
    pub fn client(&self, name: &str) -> Option<&Client> {
        self.clients.binary_search_by(|client| (*client.name).cmp(name)).ok().map(|at| &self.clients[at])
    }

    /// The issuers of tokens, and the issuer of Choreo Connect's API keys.
    pub fn all_issuers(&self) -> impl Iterator<Item = &Issuer> {
        self.issuers.iter().chain(&self.key_issuer)
    }
}

impl Rules {
    pub fn enforces(&self) -> bool {
        self.mode.value == SecurityMode::Enforce
    }

    /// Whether Choreo Connect's rules replace OpenAPI's.
    pub fn is_choreo(&self) -> bool {
        self.enforces() && self.has_enforcer
    }
}
