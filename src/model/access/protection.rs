//! Who may call a route, and whether one route's callers are among another's.

use std::sync::Arc;

use crate::base::{FileKey, Redactable};
use crate::input::config::{Client, KeyPlace, Signer};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Access {
    /// The gateway checks nothing.
    Open,
    /// Every request gets 401.
    Closed,
    /// Every request gets 401, because the file asks for credentials and config.toml sets no mode.
    AwaitingMode,
    Protected(Arc<Protection>),
}

/// The credentials that a route needs.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Protection {
    /// A request must meet one of these. The list is never empty. If the last asks nothing, anyone gets in, and the others
    /// only tell who is calling.
    pub any_of: Vec<Requirement>,
    /// How many issuers there are, whether or not it takes their tokens.
    pub known_issuers: usize,
    /// The header that carries the token, in lower case.
    pub token_header: String,
    pub forwards_token: bool,
    pub forwards_keys: bool,
    /// The API that a key's client must be allowed to call.
    pub api: FileKey,
    /// Present under Choreo Connect's rules, where the credential also picks the side.
    pub choreo: Option<Subscription>,
}

/// One way to get in. A request must have the token and all the keys.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Requirement {
    pub token: Option<TokenDemand>,
    /// Those in different places must be different keys.
    pub keys: Vec<KeyDemand>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TokenDemand {
    /// The token must be from one of these.
    pub issuers: Arc<[Signer]>,
    /// It must have a scope from each of these lists.
    pub scopes: Vec<Vec<Redactable>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct KeyDemand {
    pub place: KeyPlace,
    /// The key must be of one of these, by name. `None` takes any client that may call the API.
    pub clients: Option<Vec<Redactable>>,
    /// Its client must have all of these.
    pub roles: Vec<Redactable>,
}

/// The API as the claim `subscribedAPIs` names it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Subscription {
    pub name: String,
    pub version: String,
    /// The signer of the API keys that are JWTs.
    pub key_signer: Option<Signer>,
}

impl Access {
    /// Whether every request gets 401.
    pub fn is_closed(&self) -> bool {
        matches!(self, Access::Closed | Access::AwaitingMode)
    }

    /// Whether a request with no credentials gets through.
    pub fn admits_anyone(&self) -> bool {
        *self == Access::Open || self.protection().is_some_and(|it| it.any_of.iter().any(Requirement::asks_nothing))
    }

    /// The same protection, with no way in for a request that has no credentials.
    pub fn without_anonymous(&self) -> Option<Access> {
        let mut protection = self.protection()?.clone();
        protection.any_of.retain(|requirement| !requirement.asks_nothing());
        Some(Access::Protected(protection.into()))
    }

    pub fn protection(&self) -> Option<&Protection> {
        match self {
            Access::Protected(protection) => Some(protection),
            Access::Open | Access::Closed | Access::AwaitingMode => None,
        }
    }

    /// Whether both ask for the same credentials, apart from the API file that they belong to.
    pub fn is_same_but_for_file(&self, other: &Access) -> bool {
        let (Some(own), Some(other)) = (self.protection(), other.protection()) else { return self == other };
        Protection { api: other.api.clone(), ..own.clone() } == *other
    }

    /// Whether it is certain that whoever gets through here also gets through `other`.
    pub fn is_within(&self, other: &Access) -> bool {
        match (self, other) {
            _ if self.is_closed() || other.admits_anyone() => true,
            (Access::Protected(own), Access::Protected(other)) => Arc::ptr_eq(own, other) || own.is_within(other),
            _ => false,
        }
    }
}

impl Requirement {
    pub fn asks_nothing(&self) -> bool {
        self.token.is_none() && self.keys.is_empty()
    }
}

impl KeyDemand {
    /// Whether the client's keys will do, if it may call the API at all.
    pub fn admits(&self, client: &Client) -> bool {
        self.clients
            .as_ref()
            .is_none_or(|names| !client.is_renamed && names.iter().any(|it| it.expose() == &*client.name))
            && self.roles.iter().all(|role| client.has_role(role.expose()))
    }

    fn is_within(&self, other: &KeyDemand) -> bool {
        let has_no_other_client = match (&self.clients, &other.clients) {
            (Some(own), Some(theirs)) => own.iter().all(|name| theirs.contains(name)),
            (_, theirs) => theirs.is_none(),
        };
        self.place == other.place && has_no_other_client && other.roles.iter().all(|role| self.roles.contains(role))
    }
}

impl Protection {
    pub fn tokens(&self) -> impl Iterator<Item = &TokenDemand> {
        self.any_of.iter().filter_map(|requirement| requirement.token.as_ref())
    }

    pub fn takes_tokens(&self) -> bool {
        self.tokens().next().is_some()
    }

    pub fn keys(&self) -> impl Iterator<Item = &KeyDemand> {
        self.any_of.iter().flat_map(|requirement| &requirement.keys)
    }

    /// Each issuer that some requirement takes, once.
    pub fn issuers(&self) -> Vec<&Signer> {
        let mut all: Vec<&Signer> = self.tokens().flat_map(|token| &*token.issuers).collect();
        all.sort_by_key(|signer| &signer.name);
        all.dedup_by_key(|signer| &signer.name);
        all
    }

    fn is_within(&self, other: &Protection) -> bool {
        let is_trusted_by = |own: &Signer, theirs: &Signer| {
            own.name == theirs.name
                && (!theirs.validates_subscription || (own.validates_subscription && self.choreo == other.choreo))
        };
        // Whether a token from `issuer` that meets `own` also meets `theirs`.
        let has_token_for = |own: &Requirement, issuer: Option<&Signer>, theirs: &Requirement| {
            let Some(theirs) = &theirs.token else { return true };
            let Some(own) = &own.token else { return false };
            let is_certain =
                |choice: &Vec<Redactable>| own.scopes.iter().any(|own| own.iter().all(|scope| choice.contains(scope)));
            theirs.scopes.iter().all(is_certain)
                && issuer.is_none_or(|issuer| theirs.issuers.iter().any(|its| is_trusted_by(issuer, its)))
        };
        let has_keys_for = |own: &Requirement, theirs: &Requirement| {
            theirs.keys.iter().all(|its| self.api == other.api && own.keys.iter().any(|key| key.is_within(its)))
        };
        let gets_in_there = |own: &Requirement, issuer: Option<&Signer>| {
            other.any_of.iter().any(|theirs| has_token_for(own, issuer, theirs) && has_keys_for(own, theirs))
        };
        self.any_of.iter().all(|own| match own.token.as_ref().map_or(&[][..], |token| &token.issuers) {
            [] => gets_in_there(own, None),
            issuers => issuers.iter().all(|issuer| gets_in_there(own, Some(issuer))),
        })
    }
}
