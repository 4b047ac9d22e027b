//! What a reconnecting proxy brings from an earlier stream, which may have gone to another process.
//!
//! A delta proxy lists the version of each resource. A SotW proxy gives one version for each kind, so the session must
//! guess unless that is the published one. A resource of which only the name and version are known is *unknown*.

use std::time::{Duration, Instant};

use crate::envoy::{Kind, Resource, ResourceSet, parse_version, routing::scope};
use crate::xds::{Channel, Channels, Clock, Interest, Target};

/// How long the rest of a reconnecting proxy's first requests are waited for.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Resumption {
    /// `None` unless the proxy has brought resources.
    wait_ends: Option<Instant>,
    /// The clusters that the proxy brought or may have brought, which are all that its unknown tables can use.
    pub inherited_clusters: ResourceSet,
    /// The proxy has NACKed every listener so far, and with them dropped the scopes that it still reports.
    came_without_listener: bool,
    /// The proxy has brought a listener, and has yet to report the tables that tell that listener's prefixes.
    pub has_unknown_prefixes: bool,
    // Each of these says that a SotW proxy's version of the kind is not the published one.
    has_unknown_clusters: bool,
    pub has_unknown_listeners: bool,
    pub has_unknown_scopes: bool,
}

impl Resumption {
    /// Records what the first request for `kind` says that the proxy holds. Returns whether it holds anything.
    pub fn read(&mut self, kind: Kind, first: &Interest, channel: &mut Channel, target: &Target, now: Instant) -> bool {
        // These two are always sent again. A proxy that has NACKed a secret still reports the version before it, and a
        // revoked key must not live on because of a wrong report.
        if matches!(kind, Kind::Secret | Kind::FilterConfig) {
            return false;
        }
        let published = target.snapshot.resources(kind);
        match first {
            Interest::Delta { held, .. } if held.is_empty() => {
                self.came_without_listener |= kind == Kind::Listener;
                return false;
            }
            Interest::Sotw { version, .. } if version.is_empty() => return false,
            Interest::Delta { held, .. } => {
                channel.assume_versions(held, published);
                // Envoy counts even an empty response as a reload of its scopes.
                channel.must_respond &= kind != Kind::Scope;
            }
            Interest::Sotw { version, .. } if parse_version(version) == published.digest() => {
                channel.assume(published.clone());
                channel.forget_unsubscribed();
                // Only a wildcard may go unanswered. Names are answered all the same.
                channel.must_respond &= !channel.subscription.is_wildcard;
            }
            Interest::Sotw { version, names } => match kind {
                Kind::Cluster => self.guess_clusters(parse_version(version), channel, target),
                Kind::Secret | Kind::FilterConfig => {}
                Kind::Listener => self.has_unknown_listeners = true,
                Kind::Scope => self.has_unknown_scopes = true,
                Kind::Table => channel.assume(names.iter().map(|name| Resource::unknown((**name).into(), 0)).collect()),
            },
        }
        self.wait_ends.get_or_insert(now + LONGEST_WAIT);
        match kind {
            Kind::Cluster if !self.has_unknown_clusters => self.inherited_clusters = channel.acked.clone(),
            Kind::Scope if self.came_without_listener => channel.resend_all(),
            _ => {}
        }
        true
    }

    /// Looks for a SotW proxy's `version` among the earlier sets of clusters. The proxy holds that set, and may hold
    /// parts of any newer set that it NACKed. If no set matches, it may hold any recent cluster.
    fn guess_clusters(&mut self, version: u64, clusters: &mut Channel, target: &Target) {
        let (published, earlier) = (target.snapshot.resources(Kind::Cluster), &target.earlier_clusters);
        let found = earlier.iter().position(|set| set.digest() == version);
        let newer = &earlier[..found.unwrap_or(earlier.len())];
        let mut possible: Vec<_> = newer.iter().flat_map(|set| set.changes_to(published).1).collect();
        match found {
            Some(position) => clusters.assume(earlier[position].clone()),
            None => possible.extend(target.recent_clusters.iter().cloned()),
        }
        clusters.forget_unsubscribed();
        let likely = published.iter().chain(clusters.acked.iter()).cloned();
        self.inherited_clusters = possible.into_iter().chain(likely).collect();
        self.has_unknown_clusters = true;
    }

    /// Counts the guessed clusters outside `desired` as sent, since the first SotW response deletes any that it leaves
    /// out. None counts as ACKed. This runs just before that response, as `desired` may change after the request.
    pub fn assume_guessed_clusters(&mut self, clusters: &mut Channel, desired: &ResourceSet) {
        if std::mem::take(&mut self.has_unknown_clusters) {
            let (_, surplus) = self.inherited_clusters.changes_to(desired);
            surplus.into_iter().for_each(|cluster| clusters.sent.insert(cluster));
            clusters.forget_unsubscribed();
        }
    }

    /// Takes each table that a SotW proxy asks for as a sign that it holds the table's scope.
    pub fn assume_scopes_of_tables(&mut self, channels: &mut Channels) {
        if std::mem::take(&mut self.has_unknown_scopes) {
            let scopes = channels[Kind::Table].acked.iter().filter_map(|table| scope::for_table(&table.name)).collect();
            channels[Kind::Scope].assume(scopes);
        }
    }

    /// Whether the wait is over for a reconnecting proxy to say what it holds of `kind`. It may also have timed out.
    pub fn is_settled(&self, kind: Kind, channels: &Channels, clock: &mut Clock) -> bool {
        match self.wait_ends {
            None => true,
            Some(_) if channels[kind].is_open() => true,
            // Envoy does not ask for clusters while one is warming, however long that takes.
            Some(_) if kind == Kind::Cluster && channels[Kind::Listener].is_open() => false,
            Some(ends) => !clock.wake_at(ends),
        }
    }

    /// A listener from an earlier stream counts too.
    pub fn holds_listener(&self, channels: &Channels) -> bool {
        !channels[Kind::Listener].sent.is_empty() || self.has_unknown_listeners
    }
}
