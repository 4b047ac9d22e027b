//! The kinds of resource that hourgate serves, and how Envoy treats each on an ADS stream.

use enum_map::{Enum, enum_len};

/// Where several kinds are due, the first goes first. It is their senders that wait for what a resource refers to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Enum)]
pub enum Kind {
    Secret,
    Cluster,
    FilterConfig,
    Listener,
    Scope,
    Table,
}

/// How Envoy and the session treat one kind.
#[derive(Clone, Copy)]
pub struct Behaviour {
    pub type_url: &'static str,
    /// Its key in the output of `translate`.
    pub json_key: &'static str,
    /// Envoy subscribes by name and never by wildcard. A state-of-the-world response then holds only what changed;
    /// otherwise it lists everything, and deletes what it leaves out.
    pub is_requested_by_name: bool,
    pub on_nack: OnNack,
    /// Delta removals go in a response of their own, as Envoy keeps reporting what a NACKed response removed.
    pub is_removed_separately: bool,
    /// Many of them go in several responses, as Envoy keeps the memory that it took to unpack the largest.
    pub is_sent_in_parts: bool,
    /// A proxy is in sync even while it holds more than the snapshot has.
    pub may_linger: bool,
    /// It may name clusters, which must then stay while a proxy holds it.
    pub uses_clusters: bool,
}

/// What Envoy has done with a response that it NACKs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnNack {
    /// It has applied every resource but those that its error names.
    NamesTheBadOnes,
    /// It has applied the resources before the bad one, and does not say which that is.
    StopsAtTheBadOne,
    /// The whole response counts as bad.
    RejectsAll,
}

impl Kind {
    pub fn all() -> impl Iterator<Item = Kind> {
        (0..enum_len::<Kind>()).map(Kind::from_usize)
    }

    pub const fn behaviour(self) -> Behaviour {
        const USUAL: Behaviour = Behaviour {
            type_url: "",
            json_key: "",
            is_requested_by_name: false,
            on_nack: OnNack::StopsAtTheBadOne,
            is_removed_separately: false,
            is_sent_in_parts: false,
            may_linger: false,
            uses_clusters: false,
        };
        match self {
            Kind::Secret => Behaviour {
                type_url: "type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.Secret",
                json_key: "secrets",
                is_requested_by_name: true,
                may_linger: true,
                ..USUAL
            },
            Kind::Cluster => Behaviour {
                type_url: "type.googleapis.com/envoy.config.cluster.v3.Cluster",
                json_key: "clusters",
                on_nack: OnNack::NamesTheBadOnes,
                is_removed_separately: true,
                may_linger: true,
                ..USUAL
            },
            Kind::FilterConfig => Behaviour {
                type_url: "type.googleapis.com/envoy.config.core.v3.TypedExtensionConfig",
                json_key: "filterConfigs",
                is_requested_by_name: true,
                may_linger: true,
                uses_clusters: true,
                ..USUAL
            },
            Kind::Listener => Behaviour {
                type_url: "type.googleapis.com/envoy.config.listener.v3.Listener",
                json_key: "listeners",
                on_nack: OnNack::NamesTheBadOnes,
                uses_clusters: true,
                ..USUAL
            },
            Kind::Scope => Behaviour {
                type_url: "type.googleapis.com/envoy.config.route.v3.ScopedRouteConfiguration",
                json_key: "scopedRoutes",
                on_nack: OnNack::RejectsAll,
                ..USUAL
            },
            Kind::Table => Behaviour {
                type_url: "type.googleapis.com/envoy.config.route.v3.RouteConfiguration",
                json_key: "routes",
                is_requested_by_name: true,
                is_sent_in_parts: true,
                uses_clusters: true,
                ..USUAL
            },
        }
    }

    pub fn type_url(self) -> &'static str {
        self.behaviour().type_url
    }

    pub fn from_type_url(type_url: &str) -> Option<Kind> {
        Kind::all().find(|kind| kind.type_url() == type_url)
    }
}
