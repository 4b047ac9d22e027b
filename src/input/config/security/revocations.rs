//! Revoking credentials by a config.toml that cannot serve as a whole.

use std::collections::HashSet;
use std::sync::Arc;

use super::{Client, Issuer, Security, SecurityMode, Trust};
use crate::base::Report;
use crate::input::config::Environment;

/// The names of the issuers, or of the clients, that have errors. A credential missing from them was not revoked.
#[derive(Clone, Default)]
pub(super) struct Unreadable(pub HashSet<String>);

impl Unreadable {
    /// Runs `read`, and notes `name` if that reports an error.
    pub fn watch<T>(&mut self, name: &str, report: &Report, read: impl FnOnce() -> T) -> T {
        let errors_before = report.errors();
        let value = read();
        if report.errors() > errors_before {
            self.0.insert(name.into());
        }
        value
    }
}

impl Security {
    pub fn has_unreadable_credentials(&self) -> bool {
        !self.unreadable_issuers.0.is_empty() || !self.unreadable_clients.0.is_empty()
    }

    /// Puts the issuers and clients of `last_good` in the place of those that could not be read.
    pub fn fill_in_unreadable(&mut self, last_good: &Security) {
        let (issuers, clients) = (&self.unreadable_issuers.0, &self.unreadable_clients.0);
        for (environment, trust) in &mut self.by_environment {
            let earlier = &last_good.by_environment;
            let Some(old) = earlier.get(environment).or(earlier.values().next()) else { continue };
            let read = trust.issuers.iter().filter(|issuer| !issuers.contains(&issuer.signer.name));
            let kept = old.issuers.iter().filter(|issuer| issuers.contains(&issuer.signer.name));
            trust.set_issuers(read.chain(kept).cloned().collect());
            trust.clients.retain(|client| !clients.contains(&*client.name));
            trust.clients.extend(old.clients.iter().filter(|client| clients.contains(&*client.name)).cloned());
            trust.clients.sort_by(|a, b| a.name.cmp(&b.name));
        }
    }

    /// Leaves `environment` only the credentials that `newer` has too.
    pub(in crate::input::config) fn restrict(&mut self, environment: &Environment, newer: &Trust) {
        let Some(trust) = self.by_environment.get_mut(&environment.name) else { return };
        if !trust.rules.enforces() && newer.rules.enforces() {
            // No route has checked a credential so far, so these let nobody new in. The newly protected routes need them.
            let mode = trust.rules.mode.clone();
            *trust = newer.clone();
            Arc::make_mut(&mut trust.rules).mode = mode;
            self.has_filters = true;
        } else if newer.rules.mode.value != SecurityMode::Passthrough {
            let issuers = trust.issuers.iter().filter_map(|old| {
                Some(narrower(old, newer.issuers.iter().find(|new| new.signer.name == old.signer.name)?))
            });
            trust.set_issuers(issuers.collect());
            trust.key_issuer =
                trust.key_issuer.as_ref().zip(newer.key_issuer.as_ref()).map(|(old, new)| narrower(old, new));
            Arc::make_mut(&mut trust.rules).key_signer = trust.key_issuer.as_ref().map(|issuer| issuer.signer.clone());
            trust.clients = Client::common(&trust.clients, &newer.clients);
        }
    }
}

impl Trust {
    fn set_issuers(&mut self, issuers: Vec<Issuer>) {
        Arc::make_mut(&mut self.rules).signers = issuers.iter().map(|issuer| issuer.signer.clone()).collect();
        self.issuers = issuers;
    }
}

/// `new` if it shuts out a token that `old` takes, and otherwise `old`.
fn narrower(old: &Issuer, new: &Issuer) -> Issuer {
    if old.takes_more_than(new) { new.clone() } else { old.clone() }
}
