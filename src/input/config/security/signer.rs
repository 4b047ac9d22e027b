//! What a token's claims must be, once its signature is known to be an issuer's.

use std::fmt;

use crate::base::{Redactable, joined};

/// The claim that Envoy itself reads as the audience.
pub const AUDIENCE: &str = "aud";

/// The part of an issuer that routes depend on, which is all but its keys.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Signer {
    pub name: String,
    /// Each spelling of the claim `iss`. There is none if that is not checked.
    pub iss: Vec<Redactable>,
    /// `None` takes every audience.
    pub audience: Option<ClaimRule>,
    pub required: Vec<ClaimRule>,
    /// A token has the scopes of all these together.
    pub scope_claims: Vec<Claim>,
    /// The start of a scope that API files write and tokens leave out.
    pub scope_prefix: Redactable,
    /// Choreo Connect's `validateSubscription`.
    pub validates_subscription: bool,
}

/// The name of a claim, in which a dot leads into an object, unless the name is a URL.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Claim(pub Redactable);

/// A claim that must be one of some values, or be a list that has one of them.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ClaimRule {
    pub claim: Claim,
    /// `true` and `7` stand for that text, and for the boolean or number too.
    pub any_of: Vec<Redactable>,
}

impl Claim {
    /// The key at each depth of the token's payload.
    pub fn path(&self) -> Vec<Redactable> {
        if self.0.expose().contains("://") { vec![self.0.clone()] } else { self.0.split('.') }
    }
}

impl ClaimRule {
    /// Whether each token that meets this rule meets `other`.
    fn implies(&self, other: &ClaimRule) -> bool {
        self.claim == other.claim && self.any_of.iter().all(|value| other.any_of.contains(value))
    }
}

impl Signer {
    /// The audience, and then the required claims.
    pub fn claim_rules(&self) -> impl Iterator<Item = &ClaimRule> {
        self.audience.iter().chain(&self.required)
    }

    /// The values of which Envoy can demand one in `aud`, though it does not compare them exactly.
    pub fn standard_audiences(&self) -> &[Redactable] {
        match &self.audience {
            Some(rule) if rule.claim.0.expose() == AUDIENCE => &rule.any_of,
            _ => &[],
        }
    }

    /// A scope of an API file, as this issuer's tokens have it.
    pub fn scope_in_token(&self, scope: &Redactable) -> Redactable {
        match scope.expose().strip_prefix(self.scope_prefix.expose()) {
            Some(rest) if !rest.is_empty() => scope.respelled(rest),
            _ => scope.clone(),
        }
    }

    /// Whether `url` is this issuer, or its discovery document.
    pub fn is_at(&self, url: &str) -> bool {
        let url = url.split("/.well-known/").next().unwrap_or(url);
        self.iss.iter().any(|iss| iss.expose().trim_end_matches('/') == url.trim_end_matches('/'))
    }

    /// Whether both take tokens with the same `iss`.
    pub fn is_twin_of(&self, other: &Signer) -> bool {
        self.name != other.name && self.iss.iter().any(|own| other.iss.iter().any(|its| own.expose() == its.expose()))
    }

    /// Whether some token may pass here, or have a scope here, that does not for `other`.
    pub fn takes_more_than(&self, other: &Signer) -> bool {
        let Signer { name: _, iss, audience: _, required: _, scope_claims, scope_prefix, validates_subscription } =
            self;
        iss.iter().any(|spelling| !other.iss.contains(spelling))
            || other.claim_rules().any(|theirs| !self.claim_rules().any(|own| own.implies(theirs)))
            || scope_claims.iter().any(|claim| !other.scope_claims.contains(claim))
            || *scope_prefix != other.scope_prefix
            || (other.validates_subscription && !validates_subscription)
    }
}

impl fmt::Display for Claim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for ClaimRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} = {}", self.claim, joined(&self.any_of, " or "))
    }
}
