//! A revocation waits for nothing for long.

use std::time::Duration;

use super::client::{Client, names};
use super::proxy::{FILTERS, mentions};
use crate::envoy::resource::Kind;
use crate::xds::protocol::Protocol;
use crate::xds::session::Session;

#[test]
fn a_key_goes_at_once_and_a_key_server_that_does_not_resolve_holds_it_up_for_half_a_second() {
    for protocol in [Protocol::Delta, Protocol::Sotw] {
        let mut client = Client::new(protocol);
        client.session.set_target(client.files.set_security(Some(["first", "one"])));
        let mut proxy = client.connected();
        let next = client.edit("a", "resolving", "1");
        client.exchange(&mut proxy, next, true);
        client.session.set_target(client.files.set_security(Some(["first", "two"])));
        let keys = client.session.next(client.now);
        assert_eq!(keys.as_ref().map(names), Some(vec!["access".into()]));
        client.exchange(&mut proxy, keys, true);

        let before = proxy.held[Kind::FilterConfig].clone();
        client.session.set_target(client.files.set_security(Some(["second", "three"])));
        client.exchange(&mut proxy, None, true);
        assert!(proxy.held[Kind::FilterConfig] == before);
        client.now += Duration::from_millis(500);
        assert_eq!(client.session.wake(), Some(client.now));
        assert_eq!(client.session.next(client.now).as_ref().map(names), Some(vec!["access".into(), "token".into()]));
    }
}

#[test]
fn a_proxy_that_reconnects_is_not_believed_about_its_keys() {
    for protocol in [Protocol::Delta, Protocol::Sotw] {
        let mut client = Client::new(protocol);
        client.session.set_target(client.files.set_security(Some(["first", "one"])));
        let mut proxy = client.connected();
        proxy.held[Kind::FilterConfig].clear();
        client.session = Session::new(protocol, client.files.target(), 100);
        proxy.connect().into_iter().for_each(|request| client.session.receive(request, client.now));
        client.exchange(&mut proxy, None, false);
        assert!(proxy.held[Kind::FilterConfig].keys().map(|name| &**name).eq(FILTERS));
    }
}

#[test]
fn an_edit_of_keys_and_routes_revokes_before_the_routes_and_grants_after_them() {
    for protocol in [Protocol::Delta, Protocol::Sotw] {
        let config = |keys: &str, access: &str| {
            format!("[security]\nmode = 'enforce'\nclients.a.keys = {keys}\n[apis.a]\naccess = '{access}'")
        };
        let mut client = Client::new(protocol);
        client.session.set_target(client.files.set_config(&config("['kept-key', 'old-key']", "open")));
        let mut proxy = client.connected();
        client.session.set_target(client.files.set_config(&config("['kept-key', 'new-key']", "closed")));
        let mut steps = Vec::new();
        while let Some(response) = client.session.next(client.now) {
            let digest = |key: &str| hex::encode(ring::digest::digest(&ring::digest::SHA256, key.as_bytes()));
            let has = |key: &&str| response.resources.iter().any(|resource| mentions(resource, &digest(key)));
            let keys: Vec<&str> = ["kept-key", "old-key", "new-key"].into_iter().filter(has).collect();
            steps.extend(Kind::of(&response.type_url).filter(|kind| *kind != Kind::Cluster).map(|kind| (kind, keys)));
            proxy.take(response).into_iter().for_each(|request| client.session.receive(request, client.now));
        }
        let keys = |keys: &[&'static str]| (Kind::FilterConfig, keys.to_vec());
        assert_eq!(steps, [keys(&["kept-key"]), (Kind::Table, Vec::new()), keys(&["kept-key", "new-key"])]);
    }
}
