//! Who may call a route, and whether one route's callers are among another's.

use std::sync::Arc;

use crate::base::{FileKey, Redactable};
use crate::input::config::Signer;
use crate::input::openapi::KeyPlace;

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
    /// A request must meet one of these. The list is never empty.
    pub any_of: Vec<Requirement>,
    /// The issuers whose tokens are accepted.
    pub issuers: Arc<[Signer]>,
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
    /// Present if a token is needed. The token must have a scope from each of these lists.
    pub token: Option<Vec<Vec<Redactable>>>,
    pub keys: Vec<KeyPlace>,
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
            (Access::Closed | Access::AwaitingMode, _) | (_, Access::Open) => true,
            (Access::Open, _) | (_, Access::Closed | Access::AwaitingMode) => false,
            (Access::Protected(own), Access::Protected(other)) => Arc::ptr_eq(own, other) || own.is_within(other),
        }
    }
}

impl Protection {
    pub fn takes_tokens(&self) -> bool {
        self.any_of.iter().any(|requirement| requirement.token.is_some())
    }

    pub fn key_places(&self) -> impl Iterator<Item = &KeyPlace> {
        self.any_of.iter().flat_map(|requirement| &requirement.keys)
    }

    fn is_within(&self, other: &Protection) -> bool {
        let is_trusted_by = |own: &Signer, theirs: &Signer| {
            own.name == theirs.name
                && (!theirs.validates_subscription || (own.validates_subscription && self.choreo == other.choreo))
        };
        let is_trusted_there = |own: &Signer| other.issuers.iter().any(|theirs| is_trusted_by(own, theirs));
        let has_token_for = |own: &Requirement, theirs: &Requirement| match (&own.token, &theirs.token) {
            (_, None) => true,
            (None, Some(_)) => false,
            (Some(own), Some(theirs)) => {
                let is_certain =
                    |choice: &Vec<Redactable>| own.iter().any(|own| own.iter().all(|scope| choice.contains(scope)));
                theirs.iter().all(is_certain) && self.issuers.iter().all(is_trusted_there)
            }
        };
        let has_keys_for = |own: &Requirement, theirs: &Requirement| {
            theirs.keys.iter().all(|place| own.keys.contains(place) && self.api == other.api)
        };
        let implies = |own, theirs| has_token_for(own, theirs) && has_keys_for(own, theirs);
        self.any_of.iter().all(|own| other.any_of.iter().any(|theirs| implies(own, theirs)))
    }
}
