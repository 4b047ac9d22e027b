//! What an edit of config.toml takes away. With a slip in the same edit, that is most likely not meant.

use std::collections::HashSet;

use super::Config;
use super::apis::selector::Selector;
use super::apis::table::ApiSettings;
use super::route::settings::RouteSettings;
use super::security::{SecurityMode, Trust};
use crate::base::redactable::expose_all;
use crate::base::text::quoted;
use crate::input::reader::Setting;

/// As the end of a sentence that starts with "this edit".
pub fn of_protection(old: &Config, new: &Config) -> Option<String> {
    if old.security.mode.value.closes_by_default() && new.security.mode.value == SecurityMode::Unset {
        return Some("opens every operation that asks for no credentials".into());
    }
    let mut trusts =
        new.security.all().filter_map(|(name, after)| Some((old.security.of(old.environment(name)?), after)));
    trusts.find_map(|(before, after)| of_credentials(before, after)).or_else(|| of_access(old, new))
}

/// What makes a credential good for more than it was.
fn of_credentials(before: &Trust, after: &Trust) -> Option<String> {
    if before.rules.is_choreo() && after.rules.enforces() && !after.rules.has_enforcer {
        return Some("ends Choreo Connect's rules".into());
    }
    let is_lax = |name: &str| after.all_issuers().any(|is| is.signer.name == name && !is.signer.validates_subscription);
    if let Some(was) = before.all_issuers().find(|was| was.signer.validates_subscription && is_lax(&was.signer.name)) {
        return Some(format!("takes `validateSubscription` from {}", quoted(&was.signer.name)));
    }
    let unlimited = after.clients.iter().filter(|client| client.apis.is_none());
    let client = unlimited.filter_map(|client| before.client(&client.name)).find(|was| was.apis.is_some());
    let unlimited = |name: &str| after.issuers.iter().any(|is| is.signer.name == name && is.audiences.is_empty());
    let issuer = before.issuers.iter().find(|was| !was.audiences.is_empty() && unlimited(&was.signer.name));
    let of_client = client.map(|client| format!("lets client {} call every API", quoted(&client.name)));
    of_client.or(issuer.map(|issuer| format!("takes `audiences` from issuer {}", quoted(&issuer.signer.name))))
}

fn of_access(old: &Config, new: &Config) -> Option<String> {
    let restricts = |level: &RouteSettings| level.access.as_ref().is_some_and(|rule| rule.value.may_restrict());
    let is_lost =
        |was: &RouteSettings, is: Option<&RouteSettings>| restricts(was) && is.is_none_or(|is| is.access.is_none());
    let (name, _) = old.apis.iter().find(|(name, before)| {
        let after = new.apis.get(*name);
        is_lost(&before.routes, after.map(|table| &table.routes))
            || before.operations.iter().any(|(selector, selected)| {
                is_lost(&selected.routes, after.and_then(|table| Some(&table.operations.get(selector)?.routes)))
            })
    })?;
    Some(format!("takes `access` from {}", quoted(name)))
}

/// The first loss of protection, a listener or routes, in the same form.
pub fn first(old: &Config, new: &Config) -> Option<String> {
    let of_gateway = [
        (old.xds_tls.is_some() && new.xds_tls.is_none(), "takes mutual TLS off the xDS port"),
        (old.router.keystore.is_some() && new.router.keystore.is_none(), "closes the HTTPS port"),
        (loses(&old.router.edge.trusted_hops, &new.router.edge.trusted_hops), "unsets trustedHops"),
        (loses(&old.router.edge.pass_headers, &new.router.edge.pass_headers), "unsets passHeaders"),
        (loses(&old.security.mode, &new.security.mode), "unsets the security mode"),
        (loses(&old.router.edge.redirect_to_https, &new.router.edge.redirect_to_https), "unsets redirectToHttps"),
        (loses(&old.router.edge.health_path, &new.router.edge.health_path), "takes the health path away"),
        (loses_rules(&old.routes, Some(&new.routes)), "takes header rules away"),
        (old.artifacts_directory.is_some() && new.artifacts_directory.is_none(), "leaves the API folder"),
    ];
    let of_gateway = of_gateway.into_iter().find_map(|(is_lost, loss)| is_lost.then(|| loss.to_owned()));
    of_protection(old, new).or(of_gateway).or_else(|| of_environments(old, new)).or_else(|| of_apis(old, new))
}

fn loses<T>(old: &Setting<T>, new: &Setting<T>) -> bool {
    old.at().is_some() && new.at().is_none()
}

fn loses_rules(old: &RouteSettings, new: Option<&RouteSettings>) -> bool {
    let kept = new.and_then(|level| level.headers.as_ref());
    let mut rules = old.headers.iter().flat_map(|rules| &rules.value.0);
    rules.any(|rule| kept.is_none_or(|kept| kept.value.find(rule.direction, rule.name.expose()).is_none()))
}

fn of_environments(old: &Config, new: &Config) -> Option<String> {
    old.environments.iter().find_map(|before| {
        let name = quoted(&before.name);
        let Some(after) = new.environment(&before.name) else { return Some(format!("removes environment {name}")) };
        if !before.listens_within(after) {
            return Some(format!("moves a listener of environment {name}"));
        }
        (expose_all(before.vhosts()) != expose_all(after.vhosts()))
            .then(|| format!("changes the hosts of environment {name}"))
    })
}

fn of_apis(old: &Config, new: &Config) -> Option<String> {
    old.apis.iter().find_map(|(name, before)| {
        let after = new.apis.get(name);
        let kept: HashSet<_> = after.into_iter().flat_map(|table| vital_keys(table)).collect();
        let loses_rules = loses_rules(&before.routes, after.map(|table| &table.routes))
            || before.operations.iter().any(|(selector, selected)| {
                loses_rules(&selected.routes, after.and_then(|table| Some(&table.operations.get(selector)?.routes)))
            });
        let lost = vital_keys(before).find(|key| !kept.contains(key)).map(|(_, key)| key);
        let key = lost.or(loses_rules.then_some("headers"))?;
        Some(format!("takes `{key}` from {}", quoted(name)))
    })
}

/// The keys that a table has, each with its selector, whose loss takes routes or protection away.
fn vital_keys(table: &ApiSettings) -> impl Iterator<Item = (Option<&Selector>, &'static str)> {
    let of_api = [
        ("basePath", table.routes.base_path.is_some()),
        ("http2", table.routes.http2.is_some()),
        ("hosts", table.keys.hosts.is_some()),
        ("environments", table.keys.environments.is_some()),
        ("extraOperations", table.keys.extra_operations.is_some()),
    ];
    let selected = table.operations.iter().map(|(selector, selected)| (Some(selector), &selected.routes));
    let of_levels = [(None, &table.routes)].into_iter().chain(selected).flat_map(|(selector, level)| {
        [
            ("expose", level.expose.is_some()),
            ("access", level.access.is_some()),
            ("rateLimit", level.rate_limit.is_some()),
            ("urls", level.urls[0].is_some()),
            ("sandboxUrls", level.urls[1].is_some()),
        ]
        .map(|key| (selector, key))
    });
    let all = of_api.map(|key| (None, key)).into_iter().chain(of_levels);
    all.filter_map(|(selector, (key, is_written))| is_written.then_some((selector, key)))
}
