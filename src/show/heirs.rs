//! The route that takes a removed route's requests, where that lets in callers whom the removed one refused.

use std::collections::HashMap;

use super::describe::Fingerprint;
use crate::catalog::view::View;
use crate::config::hosts;
use crate::model::index::Index;
use crate::model::path::{Ending, Template, Token};
use crate::model::{Api, Route, lookup};

/// What a template stands for in a sample request. No route is likely to name it.
const ANY_TEXT: &str = "0a0";

pub struct Heirs<'a> {
    view: &'a View,
    /// By environment, each made when it is first needed.
    indexes: HashMap<&'a str, Index<'a>>,
}

impl<'a> Heirs<'a> {
    pub fn new(view: &'a View) -> Heirs<'a> {
        Heirs { view, indexes: HashMap::new() }
    }

    /// `removed` was a route of `api`. One that leads to another service, as a catch-all for a web site does, opens nothing.
    pub fn more_open_than(&mut self, api: &'a Api, removed: &'a Route) -> Option<&'a Route> {
        let environment = self.view.config.environment(&removed.id.environment).filter(|_| !removed.is_open())?;
        let index = self.indexes.entry(&environment.name);
        let index = index.or_insert_with(|| Index::new(self.view.apis_in(&environment.name).map(|api| &**api)));
        let mut on_path = Vec::new();
        let ends_in_slash = index.on_path(&sample(&removed.id.path), &mut on_path);
        let methods: Vec<&str> = on_path
            .iter()
            .map(|(_, route)| &*route.id.method)
            .filter(|method| removed.id.takes_method(method))
            .collect();
        let near = on_path.iter().map(|(_, route)| *route).chain([removed]);
        let hosts = lookup::likely_hosts(environment.vhosts(), near).map(|host| host.expose().to_owned());
        let hosts = hosts.filter(|host| hosts::rank(removed.own_hosts(), host).is_some());
        let is_heir = |(other, route): &(&Api, &Route)| {
            let [own, its] = [removed, route].map(|route| route.policy.backend.value.fingerprint());
            (other.inputs.file == api.inputs.file || own == its) && !route.is_within(removed)
        };
        let mut takers = hosts.flat_map(|host| {
            let (host, on_path) = ((removed.id.side, host), &on_path);
            methods.iter().copied().chain([&*removed.id.method]).filter_map(move |method| {
                lookup::best(on_path, &host, method, ends_in_slash).filter(|(_, route)| route.id.takes_method(method))
            })
        });
        takers.find(is_heir).map(|(_, route)| route)
    }
}

/// A request's path that `template` matches.
fn sample(template: &Template) -> String {
    let text = template.tokens().map(|token| match token {
        Token::Byte(byte) => char::from(byte).to_string(),
        Token::Escaped(byte) => percent_encoding::percent_encode_byte(byte).into(),
        Token::Variable => ANY_TEXT.into(),
    });
    let path: String = text.collect();
    match template.ending {
        Ending::Rest => format!("{path}/{ANY_TEXT}"),
        Ending::Plain if !path.is_empty() => path,
        Ending::Plain | Ending::Slash => path + "/",
    }
}
