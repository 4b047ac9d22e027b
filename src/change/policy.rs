//! The fields in which two policies differ, and the harm that each difference does.
//!
//! A looser value is a harm. A stricter one is none, unless the route has it only because it lost a setting.

use std::collections::HashMap;
use std::hash::Hash;
use std::rc::Rc;
use std::sync::Arc;

use super::{Fingerprint, Harm};
use crate::base::{Redactable, Timeout};
use crate::input::config::{HeaderRules, Timer, values::hosts};
use crate::input::openapi::DOUBT;
use crate::model::{Policy, RateLimit, Resolved, Route, Source};

macro_rules! fields {
    ($($variant:ident = $name:literal, $field:ident: $judge:expr;)*) => {
        /// A value of a route's policy.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Field {
            Timeout(Timer),
            /// The clients whose keys the route takes, which follow from the name of its file.
            Clients,
            $($variant,)*
        }

        impl Field {
            /// The name that users know it by.
            pub fn name(self) -> &'static str {
                match self {
                    Field::Timeout(timer) => timer.key(),
                    Field::Clients => "clients",
                    $(Field::$variant => $name,)*
                }
            }
        }

        fn compare_fields(comparison: &mut Comparison<'_>) {
            let (old, new) = (&*comparison.old.policy, &*comparison.new.policy);
            // If this fails to compile, give the new field a line in `fields!` below.
            let _every_field = || Policy { timeouts: new.timeouts.clone(), $($field: new.$field.clone(),)* };
            for (timer, timeout) in &new.timeouts {
                comparison.field(Field::Timeout(timer), &old.timeouts[timer], timeout, longer_or_lost);
            }
            $(comparison.field(Field::$variant, &old.$field, &new.$field, $judge);)*
        }
    };
}

// Each line has the field's variant, its name for users, its name in `Policy`, and the function below that judges a
// change of it.
fields! {
    Urls = "urls", backend: any_change(Harm::Diverts);
    BasePath = "basePath", base_path: any_change(Harm::Diverts);
    Protocol = "protocol", protocol: any_change(Harm::Diverts);
    Mode = "mode", mode: if_lost(Harm::Removes);
    Response = "response", reply: if_lost(Harm::Weakens);
    Retries = "retries", retries: if_lost(Harm::Weakens);
    CircuitBreakers = "circuitBreakers", circuit_breakers: if_it_was_set(Harm::Weakens);
    Balance = "balance", balance: if_lost(Harm::Weakens);
    Health = "health", health: if_lost(Harm::Weakens);
    Headers = "headers", headers: lost_header_rule;
    PreserveHost = "preserveHost", preserve_host: any_change(Harm::Diverts);
    RewriteLocation = "rewriteLocation", rewrite_location: becoming(false, Harm::Weakens);
    EncodedSlashes = "encodedSlashes", encoded_slashes: becoming(true, Harm::Weakens);
    Expose = "expose", expose: who_gets_in;
    Access = "access", access: who_gets_in;
    RateLimit = "rateLimit", rate_limit: looser_limit;
    ApiRateLimit = "apiRateLimit", api_rate_limit: looser_limit;
    BackendLogin = "backendLogin", login: if_it_was_set(Harm::Diverts);
    Cors = "cors", cors: any_change(Harm::Weakens);
    Hosts = "hosts", hosts: other_hosts;
}

impl Field {
    /// Whether it says who reaches a route's backend.
    pub fn is_of_access(self) -> bool {
        matches!(self, Field::Expose | Field::Access | Field::Clients)
    }
}

/// One field of one route, before and after an edit. A judge is asked only if the two values differ.
pub struct Edit<'a, T> {
    pub old: &'a Resolved<T>,
    pub new: &'a Resolved<T>,
    pub old_route: &'a Route,
    pub new_route: &'a Route,
}

impl<T> Edit<'_, T> {
    /// Whether the key that gave the old value is gone, so that another key or a default has taken over.
    fn has_lost_its_key(&self) -> bool {
        let ((_, old), (_, new)) = (self.old.asked(), self.new.asked());
        old.at().is_some()
            && (new.distance() > old.distance() || (new.distance() == old.distance() && new.key() != old.key()))
    }

    /// Whether `expose` or `access` has its new value by a loss or a doubt, and not because a key asks for it.
    pub fn is_unasked(&self) -> bool {
        self.has_lost_its_key()
            || self.new_route.is_closed_by_security()
            || self.new.from.key() == Some(DOUBT)
            || self.new.from.source == Source::Placeholder
    }
}

fn any_change<T>(harm: Harm) -> impl Fn(Edit<'_, T>) -> Option<Harm> {
    move |_| Some(harm)
}

fn becoming<T: PartialEq>(value: T, harm: Harm) -> impl Fn(Edit<'_, T>) -> Option<Harm> {
    move |edit| (edit.new.value == value).then_some(harm)
}

/// For a setting of which no value is looser than another.
fn if_lost<T>(harm: Harm) -> impl Fn(Edit<'_, T>) -> Option<Harm> {
    move |edit| edit.has_lost_its_key().then_some(harm)
}

fn if_it_was_set<T>(harm: Harm) -> impl Fn(Edit<'_, Option<T>>) -> Option<Harm> {
    move |edit| edit.old.value.is_some().then_some(harm)
}

fn longer_or_lost(edit: Edit<'_, Timeout>) -> Option<Harm> {
    if edit.new.value > edit.old.value { Some(Harm::Weakens) } else { if_lost(Harm::Removes)(edit) }
}

fn who_gets_in<T>(edit: Edit<'_, T>) -> Option<Harm> {
    if !edit.new_route.is_within(edit.old_route) {
        Some(Harm::Opens)
    } else if !edit.old_route.is_within(edit.new_route) && edit.is_unasked() {
        Some(Harm::Removes)
    } else {
        None
    }
}

fn looser_limit(edit: Edit<'_, Option<RateLimit>>) -> Option<Harm> {
    let old = edit.old.value.as_ref()?;
    let is_stricter = edit.new.value.as_ref().is_some_and(|new| new.rate.is_below(old.rate) && new.per == old.per);
    (!is_stricter).then_some(Harm::Weakens)
}

fn lost_header_rule(edit: Edit<'_, Option<Arc<HeaderRules>>>) -> Option<Harm> {
    let kept = edit.new.value.as_ref().map_or(&[][..], |rules| &rules.0);
    let is_lost = edit.old.value.as_ref()?.0.iter().any(|old| kept.iter().all(|new| new.effect() != old.effect()));
    is_lost.then_some(Harm::Weakens)
}

fn other_hosts(edit: Edit<'_, Arc<[Redactable]>>) -> Option<Harm> {
    let (old, new) = (&edit.old.value, &edit.new.value);
    if !hosts::includes(old, new) {
        Some(Harm::Weakens)
    } else if !hosts::includes(new, old) {
        Some(Harm::Removes)
    } else {
        None
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct FieldChange {
    pub field: Field,
    pub harm: Option<Harm>,
}

/// Compares the policies of routes. Most routes share their policy with others, and most policies their values, so
/// each pair is compared once.
#[derive(Default)]
pub struct Comparer {
    by_policies: HashMap<(*const Policy, *const Policy), Rc<[FieldChange]>>,
    latest: Vec<Outcome>,
}

/// The two values of a field that were compared last, by their addresses, and whether they differ.
#[derive(Clone, Copy, Default)]
struct Outcome {
    addresses: (usize, usize),
    differs: bool,
}

impl Comparer {
    pub fn compare(&mut self, old: &Route, new: &Route) -> Rc<[FieldChange]> {
        let policies = (Arc::as_ptr(&old.policy), Arc::as_ptr(&new.policy));
        let compare = || {
            let mut comparison = Comparison { old, new, latest: &mut self.latest, next: 0, changes: Vec::new() };
            compare_fields(&mut comparison);
            comparison.changes.into()
        };
        self.by_policies.entry(policies).or_insert_with(compare).clone()
    }
}

/// The comparison of one route's two policies, field by field.
struct Comparison<'a> {
    old: &'a Route,
    new: &'a Route,
    latest: &'a mut Vec<Outcome>,
    /// The place of the next field in `latest`.
    next: usize,
    changes: Vec<FieldChange>,
}

impl Comparison<'_> {
    fn field<T: Hash>(
        &mut self,
        field: Field,
        old: &Resolved<T>,
        new: &Resolved<T>,
        judge: impl Fn(Edit<'_, T>) -> Option<Harm>,
    ) {
        self.latest.resize(self.latest.len().max(self.next + 1), Outcome::default());
        let (latest, addresses) =
            (&mut self.latest[self.next], (std::ptr::from_ref(old).addr(), std::ptr::from_ref(new).addr()));
        self.next += 1;
        if latest.addresses != addresses {
            let differs = addresses.0 != addresses.1 && old.value.fingerprint() != new.value.fingerprint();
            *latest = Outcome { addresses, differs };
        }
        if !latest.differs {
            return;
        }
        // Nothing else of a route counts while the gateway answers its requests itself.
        let counts = field.is_of_access() || (self.old.has_backend() && self.new.has_backend());
        let harm = if counts { judge(Edit { old, new, old_route: self.old, new_route: self.new }) } else { None };
        self.changes.push(FieldChange { field, harm });
    }
}
