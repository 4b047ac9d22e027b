//! A session that a test drives one request at a time.

use std::time::Instant;

use super::proxy::Proxy;
use super::{Files, api};
use crate::envoy::resource::Kind;
use crate::xds::protocol::{Interest, Protocol, Request, Response};
use crate::xds::session::Session;

pub struct Client {
    pub files: Files,
    pub session: Session,
    protocol: Protocol,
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
        Client { session: Session::new(protocol, files.target(), 0), files, protocol, now }
    }

    pub fn send(&mut self, kind: Kind, nonce: &str, interest: Interest, error: Option<&str>) -> Option<Response> {
        let request =
            Request { type_url: kind.type_url().into(), nonce: nonce.into(), error: error.map(Into::into), interest };
        self.session.receive(request, self.now);
        self.session.next(self.now)
    }

    pub fn sotw(&mut self, kind: Kind, nonce: &str, names: &[&str]) -> Option<Response> {
        self.send(kind, nonce, Interest::Sotw { names: strings(names), version: String::new() }, None)
    }

    pub fn delta(&mut self, kind: Kind, nonce: &str, subscribe: &[&str], unsubscribe: &[&str]) -> Option<Response> {
        let interest =
            Interest::Delta { subscribe: strings(subscribe), unsubscribe: strings(unsubscribe), held: [].into() };
        self.send(kind, nonce, interest, None)
    }

    pub fn edit(&mut self, name: &str, host: &str, timeout: &str) -> Option<Response> {
        self.session.set_target(self.files.set(name, Some(api(name, host, "x", timeout))));
        self.session.next(self.now)
    }

    /// Runs `proxy` until nothing more comes, except that it never answers clusters if `is_resolving`.
    pub fn exchange(&mut self, proxy: &mut Proxy, mut next: Option<Response>, is_resolving: bool) {
        while let Some(response) = next.take().or_else(|| self.session.next(self.now)) {
            let is_held_back = is_resolving && *response.type_url == *Kind::Cluster.type_url();
            let requests = proxy.take(response).into_iter().filter(|_| !is_held_back);
            requests.for_each(|request| self.session.receive(request, self.now));
        }
    }

    pub fn connected(&mut self) -> Proxy {
        let mut proxy = Proxy::new(self.protocol);
        proxy.connect().into_iter().for_each(|request| self.session.receive(request, self.now));
        self.exchange(&mut proxy, None, false);
        proxy
    }
}
