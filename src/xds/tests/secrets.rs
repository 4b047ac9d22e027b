//! When a proxy is told to read its certificates.

use std::time::Duration;

use super::client::{Client, names};
use super::proxy::delta;
use crate::envoy::Kind;
use crate::envoy::connections::secret::KEYSTORE;
use crate::xds::{Protocol, Response};

/// Gives the first response with the key pair, whose key is at `key`.
fn asking_for_keys(key: &str) -> (Client, Response) {
    let mut client = Client::new(Protocol::Delta);
    let config = format!("[router.keystore]\ncertPath = '/tls/cert'\nkeyPath = '{key}'");
    client.session.set_target(client.files.set_config(&config));
    let response = client.delta(Kind::Secret, "", &[KEYSTORE], &[]).unwrap();
    (client, response)
}

fn answer(client: &mut Client, response: &Response, error: Option<&str>) -> Option<Response> {
    client.send(Kind::Secret, &response.nonce, delta(Vec::new(), Vec::new()), error)
}

#[test]
fn a_pair_is_sent_again_by_the_clock_only_if_it_is_in_two_folders() {
    for (key, pause) in [("/tls/key", None), ("/private/key", Some(Duration::from_secs(5)))] {
        let (mut client, first) = asking_for_keys(key);
        assert!(answer(&mut client, &first, None).is_none());
        assert_eq!(client.session.wake(), pause.map(|pause| client.now + pause));
        let again = client.session.next(client.now + Duration::from_secs(5));
        assert_eq!(again.as_ref().map(names), pause.map(|_| vec![KEYSTORE.to_owned()]));
    }
}

#[test]
fn a_folder_that_the_proxy_may_not_list_is_polled_and_is_no_error() {
    let (mut client, first) = asking_for_keys("/tls/key");
    let error = "unable to add filesystem watch for file /tls/: Permission denied";
    let second = answer(&mut client, &first, Some(error)).unwrap();
    assert!(answer(&mut client, &second, None).is_none() && client.session.nacks().is_empty());
    assert_eq!(client.session.wake(), Some(client.now + Duration::from_secs(5)));
}

#[test]
fn the_listener_that_a_nack_does_not_name_follows_an_edit_that_is_undone_meanwhile() {
    const HTTPS: &str = "[router.keystore]\ncertPath = '/tls/cert'\nkeyPath = '/tls/key'";
    for mut client in Client::both() {
        client.files.set_config(HTTPS);
        client.connect().settle();
        let before = client.proxy.held[Kind::Listener].clone();
        client.proxy.read_half_a_renewal();
        client.session.set_target(client.files.set_config(&format!("[router]\nhealthPath = '/up'\n{HTTPS}")));
        let both = client.next().unwrap();
        assert_eq!(names(&both), ["hourgate_http", "hourgate_https"]);
        client.session.set_target(client.files.set_config(HTTPS));
        client.deliver(both);
        client.settle();
        assert!(client.proxy.held[Kind::Listener] == before, "{:?}", client.proxy.protocol);
    }
}
