//! A cluster of the gateway, and the listener that uses it.

use std::time::Duration;

use super::client::{Client, names};
use super::proxy::Proxy;
use crate::envoy::resource::Kind;
use crate::xds::protocol::Protocol;
use crate::xds::session::Session;

const COLLECTOR: &str = "hourgate/collector";

fn over_both(test: impl Fn(Client, Proxy)) {
    for protocol in [Protocol::Delta, Protocol::Sotw] {
        let mut client = Client::new(protocol);
        let proxy = client.connected();
        test(client, proxy);
    }
}

impl Client {
    fn set_collector(&mut self, host: Option<&str>) {
        self.session.set_target(self.files.set_collector(host));
    }

    fn settle(&mut self, proxy: &mut Proxy) {
        self.exchange(proxy, None, false);
    }
}

fn uses_collector(proxy: &Proxy) -> bool {
    proxy.held[Kind::Listener].values().any(|listener| !listener.summary.clusters.is_empty())
}

#[test]
fn the_listener_waits_for_the_ack_of_its_cluster() {
    over_both(|mut client, mut proxy| {
        client.set_collector(Some("10.0.0.9"));
        let clusters = client.session.next(client.now).unwrap();
        assert!(names(&clusters).contains(&COLLECTOR.into()));
        assert!(client.session.next(client.now).is_none());
        client.exchange(&mut proxy, Some(clusters), false);
        assert!(uses_collector(&proxy));
    });
}

#[test]
fn a_listener_that_waits_for_a_name_to_resolve_holds_up_no_edit_of_an_api() {
    over_both(|mut client, mut proxy| {
        let before = proxy.held[Kind::Table].clone();
        client.set_collector(Some("silent"));
        let first = client.edit("a", "10.0.0.2", "1");
        client.exchange(&mut proxy, first, true);
        assert!(!uses_collector(&proxy) && proxy.held[Kind::Table] != before);
    });
}

#[test]
fn a_new_backend_changes_the_cluster_and_not_the_listener() {
    over_both(|mut client, mut proxy| {
        let [first, second] = ["10.0.0.8", "10.0.0.9"].map(|host| {
            client.set_collector(Some(host));
            client.settle(&mut proxy);
            proxy.held.clone()
        });
        assert_ne!(first[Kind::Cluster][COLLECTOR], second[Kind::Cluster][COLLECTOR]);
        assert_eq!(first[Kind::Listener], second[Kind::Listener]);
    });
}

#[test]
fn the_cluster_stays_while_its_listener_drains_also_after_a_restart() {
    for restarts in [false, true] {
        over_both(|mut client, mut proxy| {
            client.set_collector(Some("10.0.0.9"));
            client.settle(&mut proxy);
            client.set_collector(None);
            if restarts {
                client.files.restart(Vec::new());
                client.session = Session::new(proxy.protocol, client.files.target(), 100);
                proxy.connect().into_iter().for_each(|request| client.session.receive(request, client.now));
            }
            for (seconds, is_held) in [(0, true), (599, true), (1, false)] {
                client.now += Duration::from_secs(seconds);
                client.settle(&mut proxy);
                assert_eq!(
                    (uses_collector(&proxy), proxy.held[Kind::Cluster].contains_key(COLLECTOR)),
                    (false, is_held)
                );
            }
        });
    }
}

#[test]
fn a_nacked_cluster_is_blamed_on_config_toml_and_leaves_what_the_proxy_had() {
    for earlier in [None, Some("10.0.0.9")] {
        over_both(|mut client, mut proxy| {
            client.set_collector(earlier);
            client.settle(&mut proxy);
            let before = proxy.held.clone();
            client.set_collector(Some("poison"));
            client.settle(&mut proxy);
            assert_eq!(client.session.nacks().iter().map(|nack| nack.file.clone()).collect::<Vec<_>>(), [None]);

            let first = client.edit("a", "10.0.0.2", "1");
            client.exchange(&mut proxy, first, false);
            assert_ne!(proxy.held[Kind::Table], before[Kind::Table]);
            assert_eq!(proxy.held[Kind::Listener], before[Kind::Listener]);
            assert_eq!(proxy.held[Kind::Cluster].get(COLLECTOR), before[Kind::Cluster].get(COLLECTOR));
        });
    }
}

#[test]
fn a_nacked_new_version_holds_up_no_edit_of_the_listener() {
    over_both(|mut client, mut proxy| {
        for host in ["10.0.0.9", "poison"] {
            client.set_collector(Some(host));
            client.settle(&mut proxy);
        }
        let target =
            client.files.set_config("[environments.Default]\nlistenerPort = 1\nvariables.collector = 'poison'");
        client.session.set_target(target.clone());
        client.settle(&mut proxy);
        assert!(proxy.held[Kind::Listener].values().eq(target.snapshot.resources(Kind::Listener).iter()));
    });
}
