//! A revocation waits for nothing for long.

use std::time::Duration;

use super::client::{Client, names};
use super::proxy::{FILTERS, kind, mentions};
use crate::envoy::Kind;

#[test]
fn a_key_goes_at_once_and_a_key_server_that_does_not_resolve_holds_it_up_for_half_a_second() {
    for mut client in Client::both() {
        client.files.set_security("first", "one");
        client.connect().settle();
        client.is_resolving = true;
        client.edit("a", "resolving", "1").settle();
        client.session.set_target(client.files.set_security("first", "two"));
        let keys = client.next().unwrap();
        assert_eq!(names(&keys), ["access"]);
        client.deliver(keys);
        client.settle();

        let before = client.proxy.held[Kind::FilterConfig].clone();
        client.session.set_target(client.files.set_security("second", "three"));
        client.settle();
        assert!(client.proxy.held[Kind::FilterConfig] == before);
        client.now += Duration::from_millis(500);
        assert_eq!(client.session.wake(), Some(client.now));
        assert_eq!(names(&client.next().unwrap()), ["access", "token"]);
    }
}

#[test]
fn a_proxy_that_reconnects_is_not_believed_about_its_keys() {
    for mut client in Client::both() {
        client.files.set_security("first", "one");
        client.connect().settle();
        client.proxy.held[Kind::FilterConfig].clear();
        client.connect().settle();
        assert!(client.proxy.held[Kind::FilterConfig].keys().map(|name| &**name).eq(FILTERS));
    }
}

#[test]
fn an_edit_of_keys_and_routes_revokes_before_the_routes_and_grants_after_them() {
    for mut client in Client::both() {
        let config = |keys: &str, access: &str| {
            format!("[security]\nmode = 'enforce'\nclients.a.keys = {keys}\n[apis.a]\naccess = '{access}'")
        };
        client.files.set_config(&config("['kept-key', 'old-key']", "open"));
        client.connect().settle();
        client.session.set_target(client.files.set_config(&config("['kept-key', 'new-key']", "closed")));
        let mut steps = Vec::new();
        while let Some(response) = client.next() {
            let digest = |key: &str| hex::encode(ring::digest::digest(&ring::digest::SHA256, key.as_bytes()));
            let has = |key: &&str| response.resources.iter().any(|resource| mentions(resource, &digest(key)));
            let keys: Vec<&str> = ["kept-key", "old-key", "new-key"].into_iter().filter(has).collect();
            steps.push((kind(&response), keys));
            client.deliver(response);
        }
        steps.retain(|(kind, _)| *kind != Kind::Cluster);
        let keys = |keys: &[&'static str]| (Kind::FilterConfig, keys.to_vec());
        assert_eq!(steps, [keys(&["kept-key"]), (Kind::Table, Vec::new()), keys(&["kept-key", "new-key"])]);
    }
}
