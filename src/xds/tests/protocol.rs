//! Clauses of Envoy's xDS protocol document that Envoy itself does not exercise.

use std::time::Duration;

use super::api;
use super::client::{Client, names, strings};
use super::proxy::kind;
use crate::envoy::{Kind, version_text};
use crate::xds::{Interest, Protocol, Session};

#[test]
fn an_ack_gets_no_reply_and_a_stale_nonce_is_no_ack() {
    let mut client = Client::new(Protocol::Sotw);
    let first = client.sotw(Kind::Table, "", &["/a/"]).unwrap();
    assert!(client.sotw(Kind::Table, &first.nonce, &["/a/"]).is_none());
    let second = client.edit("a", "10.0.0.1", "2").next().unwrap();
    assert!(client.sotw(Kind::Table, &first.nonce, &["/a/", "/b/"]).is_none());
    assert_ne!(client.session.channel(Kind::Table).acked.get("/a/"), second.resources.first());
    assert_eq!(names(&client.sotw(Kind::Table, &second.nonce, &["/a/", "/b/"]).unwrap()), ["/b/"]);
}

#[test]
fn in_state_of_the_world_no_names_is_a_wildcard_only_until_a_name_is_given() {
    let mut client = Client::new(Protocol::Sotw);
    let all = client.sotw(Kind::Scope, "", &[]).unwrap();
    assert_eq!(names(&all), ["/a/", "/b/"]);
    let named = client.sotw(Kind::Scope, &all.nonce, &["/a/"]).unwrap();
    assert_eq!(names(&named), ["/a/"]);
    assert!(client.sotw(Kind::Scope, &named.nonce, &[]).is_none());
    assert!(client.edit("c", "10.0.0.1", "1").next().is_none());
    assert_eq!(names(&client.sotw(Kind::Scope, &named.nonce, &["*"]).unwrap()), ["/a/", "/b/", "/c/"]);
}

#[test]
fn delta_answers_each_subscription_and_is_silent_after_an_unsubscription() {
    let mut client = Client::new(Protocol::Delta);
    let first = client.delta(Kind::Table, "", &["/a/", "/c/"], &[]).unwrap();
    assert_eq!(names(&first), ["/a/", "-/c/"]);
    let again = client.delta(Kind::Table, &first.nonce, &["/a/"], &[]).unwrap();
    assert_eq!(names(&again), ["/a/"]);
    assert!(client.delta(Kind::Table, &again.nonce, &[], &["/a/", "/never/"]).is_none());
    assert!(client.edit("a", "10.0.0.1", "2").next().is_none());
    assert_eq!(names(&client.edit("c", "10.0.0.1", "1").next().unwrap()), ["/c/"]);
}

#[test]
fn unsubscribing_from_a_name_under_a_wildcard_is_answered() {
    let mut client = Client::new(Protocol::Delta);
    let first = client.delta(Kind::Scope, "", &["*", "/a/", "/c/"], &[]).unwrap();
    assert_eq!(names(&client.delta(Kind::Scope, &first.nonce, &[], &["/a/", "/c/"]).unwrap()), ["/a/", "-/c/"]);
}

#[test]
fn initial_resource_versions_spare_what_is_current() {
    let mut client = Client::new(Protocol::Delta);
    let current = version_text(client.files.target().snapshot.resources(Kind::Table).get("/a/").unwrap().version);
    let subscribe = strings(&["/a/", "/b/", "/gone/"]);
    let held = subscribe.iter().cloned().zip(strings(&[&current, "old", "old"])).collect();
    let interest = Interest::Delta { subscribe, unsubscribe: Vec::new(), held };
    let response = client.send(Kind::Table, "", interest, None).or_else(|| client.session.next(client.session.wake()?));
    assert_eq!(names(&response.unwrap()), ["/b/", "-/gone/"]);
}

#[test]
fn an_empty_set_is_answered() {
    for mut client in Client::both() {
        client.session = Session::new(client.proxy.protocol, Default::default(), 0);
        client.proxy.connect().into_iter().for_each(|request| client.session.receive(request, client.now));
        let sizes: Vec<_> = std::iter::from_fn(|| client.next()).map(|each| each.resources.len()).collect();
        assert_eq!(sizes, [0, 0]);
    }
}

#[test]
fn a_name_that_does_not_resolve_delays_its_own_move_by_under_5_s_and_no_other_edit() {
    for mut client in Client::both_in_sync() {
        client.is_resolving = true;
        let is_current = |Client { proxy, files, .. }: &Client, table: &str| {
            proxy.held[Kind::Table].get(table) == files.target().snapshot.resources(Kind::Table).get(table)
        };
        let edits = [("a", "silent", "1", false), ("b", "10.0.0.1", "2", true), ("b", "10.0.0.2", "2", true)];
        for (name, host, timeout, arrives) in edits {
            client.edit(name, host, timeout).settle();
            assert_eq!(is_current(&client, &format!("/{name}/")), arrives, "{name} {host}");
        }
        let due = client.session.wake().unwrap();
        assert!(due < client.now + Duration::from_secs(5));
        client.now = due;
        client.settle();
        assert!(is_current(&client, "/a/"));
    }
}

#[test]
fn a_cluster_outlasts_the_calls_that_may_still_need_it() {
    let mut client = Client::in_sync(Protocol::Delta);
    for host in ["10.0.0.2", "10.0.0.3"] {
        client.edit("a", host, "{route: 9, async: true}").settle();
    }
    assert_eq!(client.proxy.held[Kind::Cluster].len(), 3);
    client.now += Duration::from_secs(9);
    client.settle();
    assert_eq!(client.proxy.held[Kind::Cluster].len(), 2);
}

#[test]
fn it_does_so_when_it_gained_such_calls_while_another_lingered() {
    let mut client = Client::in_sync(Protocol::Delta);
    for (name, host) in [("a", "10.0.0.1"), ("a", "10.0.0.2"), ("b", "10.0.0.1"), ("b", "10.0.0.2")] {
        client.edit(name, host, "{route: 9, async: true}").settle();
    }
    assert_eq!(client.proxy.held[Kind::Cluster].len(), 4);
}

#[test]
fn a_table_whose_scope_is_not_asked_for_is_sent_once() {
    let mut client = Client::new(Protocol::Delta);
    let scopes = client.delta(Kind::Scope, "", &["/a/"], &[]).unwrap();
    assert!(client.delta(Kind::Scope, &scopes.nonce, &[], &[]).is_none());
    let tables = client.delta(Kind::Table, "", &["/a/", "/b/"], &[]).unwrap();
    assert!(client.delta(Kind::Table, &tables.nonce, &[], &[]).is_none());
}

#[test]
fn names_that_pile_up_unanswered_are_too_much() {
    let mut client = Client::new(Protocol::Delta);
    let is_too_much = |round: &usize| {
        client.delta(Kind::Table, "", &[&format!("{round}{}", "x".repeat(1 << 20))], &[]);
        client.session.asks_too_much()
    };
    assert_eq!((1..40).find(is_too_much), Some(32));
}

#[test]
fn no_route_moves_to_a_cluster_that_a_returning_proxy_is_only_guessed_to_hold() {
    let mut client = Client::in_sync(Protocol::Sotw);
    for host in ["missed.test", "10.0.0.2"] {
        client.files.set("a", Some(api("a", host, "x", "1")));
    }
    client.connect();
    // Before the first response, which the proxy then takes a while to acknowledge.
    let first = client.edit("a", "missed.test", "1").next().unwrap();
    assert_eq!(kind(&first), Kind::Cluster);
    assert!(!std::iter::from_fn(|| client.next()).any(|response| kind(&response) == Kind::Table));
    client.deliver(first);
    assert!(std::iter::from_fn(|| client.next()).any(|response| kind(&response) == Kind::Table));
}

#[test]
fn an_edit_that_sends_nothing_frees_the_apis_that_it_replaces() {
    for mut client in Client::both_in_sync() {
        let replaced = std::sync::Arc::downgrade(client.files.catalog.view().apis().next().unwrap());
        client.session.set_target(client.files.set_config("# Only a comment"));
        assert!(client.next().is_none());
        assert_eq!(replaced.strong_count(), 0);
    }
}
