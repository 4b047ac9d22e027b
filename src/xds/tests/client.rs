//! A session that a test drives one request at a time.

use std::time::Instant;

use super::proxy::{Proxy, delta, kind};
use super::{Files, api};
use crate::envoy::Kind;
use crate::xds::{Interest, Protocol, Request, Response, Session};

pub struct Client {
    pub files: Files,
    pub session: Session,
    pub proxy: Proxy,
    /// While this is set, the proxy answers no response with clusters, as if it were waiting for DNS.
    pub is_resolving: bool,
    pub now: Instant,
}

pub fn strings(names: &[&str]) -> Vec<String> {
    names.iter().map(|&name| name.into()).collect()
}

/// What a response names, with a minus before each removal.
pub fn names(response: &Response) -> Vec<String> {
    let removed = response.removed.iter().map(|name| format!("-{name}"));
    response.resources.iter().map(|resource| resource.name.to_string()).chain(removed).collect()
}

impl Client {
    /// With the tables `/a/` and `/b/`.
    pub fn new(protocol: Protocol) -> Client {
        let (mut files, now) = (Files::new(), Instant::now());
        for name in ["a", "b"] {
            files.set(name, Some(api(name, "10.0.0.1", "x", "1")));
        }
        let session = Session::new(protocol, files.target(), 0);
        Client { session, files, proxy: Proxy::new(protocol), is_resolving: false, now }
    }

    /// One for each variant of the protocol.
    pub fn both() -> [Client; 2] {
        [Protocol::Delta, Protocol::Sotw].map(Client::new)
    }

    pub fn both_in_sync() -> [Client; 2] {
        [Protocol::Delta, Protocol::Sotw].map(Client::in_sync)
    }

    pub fn in_sync(protocol: Protocol) -> Client {
        let mut client = Client::new(protocol);
        client.connect().settle();
        client
    }

    pub fn next(&mut self) -> Option<Response> {
        self.session.next(self.now)
    }

    pub fn send(&mut self, kind: Kind, nonce: &str, interest: Interest, error: Option<&str>) -> Option<Response> {
        let (type_url, error) = (kind.type_url().into(), error.map(Into::into));
        self.session.receive(Request { type_url, nonce: nonce.into(), error, interest }, self.now);
        self.next()
    }

    pub fn sotw(&mut self, kind: Kind, nonce: &str, names: &[&str]) -> Option<Response> {
        self.send(kind, nonce, Interest::Sotw { names: strings(names), version: String::new() }, None)
    }

    pub fn delta(&mut self, kind: Kind, nonce: &str, subscribe: &[&str], unsubscribe: &[&str]) -> Option<Response> {
        self.send(kind, nonce, delta(strings(subscribe), strings(unsubscribe)), None)
    }

    pub fn edit(&mut self, name: &str, host: &str, timeout: &str) -> &mut Client {
        self.session.set_target(self.files.set(name, Some(api(name, host, "x", timeout))));
        self
    }

    pub fn deliver(&mut self, response: Response) {
        let is_unanswered = self.is_resolving && kind(&response) == Kind::Cluster;
        let requests = self.proxy.take(response);
        if !is_unanswered {
            requests.into_iter().for_each(|request| self.session.receive(request, self.now));
        }
    }

    pub fn settle(&mut self) {
        while let Some(response) = self.next() {
            self.deliver(response);
        }
    }

    /// Starts a new session with the proxy's first requests.
    pub fn connect(&mut self) -> &mut Client {
        self.session = Session::new(self.proxy.protocol, self.files.target(), 100);
        self.proxy.connect().into_iter().for_each(|request| self.session.receive(request, self.now));
        self
    }
}
