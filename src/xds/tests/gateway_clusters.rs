//! A cluster of the gateway, and the listener that uses it.

use std::time::Duration;

use super::client::{Client, names};
use crate::envoy::Kind;

const COLLECTOR: &str = "hourgate/collector";

impl Client {
    fn set_collector(&mut self, host: Option<&str>) -> &mut Client {
        self.session.set_target(self.files.set_collector(host));
        self
    }

    fn uses_collector(&self) -> bool {
        self.proxy.held[Kind::Listener].values().any(|listener| !listener.summary.clusters.is_empty())
    }
}

#[test]
fn the_listener_waits_for_the_ack_of_its_cluster() {
    for mut client in Client::both_in_sync() {
        let clusters = client.set_collector(Some("10.0.0.9")).next().unwrap();
        assert!(names(&clusters).contains(&COLLECTOR.into()));
        assert!(client.next().is_none());
        client.deliver(clusters);
        client.settle();
        assert!(client.uses_collector());
    }
}

#[test]
fn a_listener_that_waits_for_a_name_to_resolve_holds_up_no_edit_of_an_api() {
    for mut client in Client::both_in_sync() {
        let before = client.proxy.held[Kind::Table].clone();
        client.is_resolving = true;
        client.set_collector(Some("silent")).edit("a", "10.0.0.2", "1").settle();
        assert!(!client.uses_collector() && client.proxy.held[Kind::Table] != before);
    }
}

#[test]
fn a_new_backend_changes_the_cluster_and_not_the_listener() {
    for mut client in Client::both_in_sync() {
        let [first, second] = ["10.0.0.8", "10.0.0.9"].map(|host| {
            client.set_collector(Some(host)).settle();
            client.proxy.held.clone()
        });
        assert_ne!(first[Kind::Cluster][COLLECTOR], second[Kind::Cluster][COLLECTOR]);
        assert_eq!(first[Kind::Listener], second[Kind::Listener]);
    }
}

#[test]
fn the_cluster_stays_while_its_listener_drains_also_after_a_restart() {
    for restarts in [false, true] {
        for mut client in Client::both_in_sync() {
            client.set_collector(Some("10.0.0.9")).settle();
            client.set_collector(None);
            if restarts {
                client.files.restart(Vec::new());
                client.connect();
            }
            for (seconds, is_held) in [(0, true), (599, true), (1, false)] {
                client.now += Duration::from_secs(seconds);
                client.settle();
                assert!(!client.uses_collector());
                assert_eq!(client.proxy.held[Kind::Cluster].contains_key(COLLECTOR), is_held);
            }
        }
    }
}

#[test]
fn a_nacked_cluster_is_blamed_on_config_toml_and_leaves_what_the_proxy_had() {
    for earlier in [None, Some("10.0.0.9")] {
        for mut client in Client::both_in_sync() {
            client.set_collector(earlier).settle();
            let before = client.proxy.held.clone();
            client.set_collector(Some("poison")).settle();
            assert_eq!(client.session.nacks().iter().map(|nack| nack.file.clone()).collect::<Vec<_>>(), [None]);

            client.edit("a", "10.0.0.2", "1").settle();
            assert_ne!(client.proxy.held[Kind::Table], before[Kind::Table]);
            assert_eq!(client.proxy.held[Kind::Listener], before[Kind::Listener]);
            assert_eq!(client.proxy.held[Kind::Cluster].get(COLLECTOR), before[Kind::Cluster].get(COLLECTOR));
        }
    }
}

#[test]
fn a_nacked_new_version_holds_up_no_edit_of_the_listener() {
    for mut client in Client::both_in_sync() {
        for host in ["10.0.0.9", "poison"] {
            client.set_collector(Some(host)).settle();
        }
        let config = "[environments.Default]\nlistenerPort = 1\nvariables.collector = 'poison'";
        let target = client.files.set_config(config);
        client.session.set_target(target.clone());
        client.settle();
        assert!(client.proxy.held[Kind::Listener].values().eq(target.snapshot.resources(Kind::Listener).iter()));
    }
}
