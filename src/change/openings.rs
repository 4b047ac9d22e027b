//! Whether a route that comes or goes lets in callers who were refused before.

use std::collections::HashMap;

use super::routes::Found;
use super::{Fingerprint, Gateway};
use crate::input::config::values::hosts;
use crate::input::openapi::Side;
use crate::model::{Ending, Index, Route, Template, Token, routing::lookup};

/// An operation's file, side, method and path in that file, which outlast a new base path or environment.
type OperationKey<'a> = (&'a str, Side, &'a str, &'a str);

/// What a template stands for in a sample request. No route is likely to name it.
const ANY_TEXT: &str = "0a0";

pub struct Openings<'g, 'a> {
    old: Routing<'g, 'a>,
    new: Routing<'g, 'a>,
    removed: HashMap<OperationKey<'a>, Vec<&'a Route>>,
}

impl<'g, 'a> Openings<'g, 'a> {
    pub fn new(old: &'g Gateway<'a>, new: &'g Gateway<'a>, removed: impl Iterator<Item = Found<'a>>) -> Self {
        let [old, new] = [old, new].map(|gateway| Routing { gateway, indexes: HashMap::new() });
        let mut openings = Openings { old, new, removed: HashMap::new() };
        for found @ (_, route) in removed {
            openings.removed.entry(operation_key(found)).or_default().push(route);
        }
        openings
    }

    /// The more open route that now takes the requests of a removed one.
    pub fn heir(&mut self, removed @ (_, route): Found<'a>) -> Option<&'a Route> {
        if route.is_open() {
            return None;
        }
        self.new.takers(removed).into_iter().find(|heir| !heir.is_within(route))
    }

    pub fn is_opened_by(&mut self, added @ (_, route): Found<'a>) -> bool {
        // Where being open is the rule, one more open route is no news.
        let is_checked =
            [&self.old, &self.new].iter().any(|each| each.gateway.config.security.mode.value.closes_by_default());
        let is_wider = |earlier: &&Route| !route.is_within(earlier);
        (route.is_open() && is_checked)
            || self.removed.get(&operation_key(added)).is_some_and(|earlier| earlier.iter().all(is_wider))
            || (route.has_backend() && self.old.takers(added).iter().any(is_wider))
    }
}

fn operation_key((api, route): Found<'_>) -> OperationKey<'_> {
    (&api.inputs.file, route.id.side, &route.id.method, api.operation(route).path.value.trim_end_matches('/'))
}

struct Routing<'g, 'a> {
    gateway: &'g Gateway<'a>,
    /// By environment, each made when it is first needed.
    indexes: HashMap<&'a str, Index<'a>>,
}

impl<'a> Routing<'_, 'a> {
    /// The routes of this gateway that take the requests for a route of the other gateway. One that leads to another
    /// service, as a catch-all for a web site does, is left out.
    fn takers(&mut self, (api, absent): Found<'a>) -> Vec<&'a Route> {
        let Some(environment) = self.gateway.config.environment(&absent.id.environment) else { return Vec::new() };
        let index = self.indexes.entry(&environment.name);
        let apis = self.gateway.apis.iter().copied().filter(|api| api.inputs.environment.name == environment.name);
        let index = index.or_insert_with(|| Index::new(apis));
        let mut on_path = Vec::new();
        let ends_in_slash = index.on_path(&sample(&absent.id.path), &mut on_path);
        let near = || on_path.iter().map(|(_, route)| *route).chain([absent]);
        let methods: Vec<&str> =
            near().map(|route| &*route.id.method).filter(|method| absent.id.takes_method(method)).collect();
        let hosts = lookup::likely_hosts(environment.vhosts(), near()).map(|host| host.expose().to_owned());
        let hosts = hosts.filter(|host| hosts::rank(absent.own_hosts(), host).is_some());
        let is_same_service = |(other, route): &Found<'_>| {
            let [own, its] = [absent, route].map(|route| route.policy.backend.value.fingerprint());
            other.inputs.file == api.inputs.file || own == its
        };
        let takers = hosts.flat_map(|host| {
            let (host, on_path) = ((absent.id.side, host), &on_path);
            methods.iter().filter_map(move |method| {
                lookup::best(on_path, &host, method, ends_in_slash).filter(|(_, route)| route.id.takes_method(method))
            })
        });
        takers.filter(is_same_service).map(|(_, route)| route).collect()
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
