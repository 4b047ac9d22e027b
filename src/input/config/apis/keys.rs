//! The keys that only some levels have: an API as a whole, or a table of config.toml.

use std::sync::LazyLock;

use super::selector::Request;
use crate::base::{Misplaced, Redactable, Spanned};
use crate::input::config::values::variables::has_variable;
use crate::input::config::{AccessRule, Cors, OrVariable, RouteSettings, route::cors, values::hosts};
use crate::input::reader::{BOOLEAN, Block, Entry, Key, Setting, TEXT, WORDS, declared_keys};

/// Where each key belongs, for the hint when it stands on the wrong level or outside its block. The keys of a level
/// come from its reader, so a new key needs no entry here.
pub static PLACES: LazyLock<Vec<Misplaced<'static>>> = LazyLock::new(|| {
    let in_config = declared_keys(|level| with_access_keys(RouteSettings::default(), level));
    let on_any_level = declared_keys(|level| RouteSettings::read(level, String::new()));
    let mut on_api = declared_keys(|level| ApiKeys::read(level, String::new()));
    on_api.retain(|key| !on_any_level.contains(key));
    let mut places = OTHER_PLACES.to_vec();
    // TOML reads `[apis.orders.yaml]` as a table `yaml` in a table `orders`.
    places.extend(
        ["yaml", "yml", "json", "zip"].map(|end| (end, "in the file's name, which needs quotes: [apis.\"FILE\"]")),
    );
    for (keys, place) in [
        (in_config, "under [apis.\"FILE\"] in config.toml, or one of its operations"),
        (on_any_level, "under [apis.\"FILE\"], one of its operations, or `x-hourgate`"),
        (on_api, "on the API as a whole"),
    ] {
        places.extend(keys.into_iter().map(|key| (key, place)));
    }
    places
});

/// Keys of the gateway and of inner blocks that people often put on an API's level.
const OTHER_PLACES: [Misplaced<'static>; 7] = [
    ("keystore", "under [router] for HTTPS, or under [adapter] for the xDS port"),
    ("headers", "under [router], or an API's table"),
    ("tracing", "at the top level of config.toml"),
    ("tls", "under [router.downstream] or [router.upstream]"),
    ("hedge", "under an API's `timeouts`"),
    ("perTry", "under an API's `timeouts`"),
    ("weight", "beside `url`, in an entry of `urls`"),
];

/// A list that is never empty. The setting's position is that of its key.
pub type List<T> = Setting<Vec<Spanned<T>>>;

/// The keys that decide where an API's routes are. Its other keys are in [`RouteSettings`].
#[derive(Clone, Default)]
pub struct ApiKeys {
    /// The hosts as written. Each environment fills in their variables.
    pub hosts: Option<List<Redactable>>,
    pub environments: Option<List<String>>,
    pub extra_operations: Option<Vec<Spanned<Request>>>,
}

impl ApiKeys {
    /// Reads an API's level, with the keys that every level has. They stand under `table`.
    pub fn read(level: &Block<'_>, table: String) -> (ApiKeys, RouteSettings) {
        let report = level.report();
        let cors = level.key("cors", "The API's CORS policy.").defined_as("cors").short_for(cors::OWN.enabled[0]);
        let routes = RouteSettings {
            base_path: level.key("basePath", "The start of every route's path.").setting(TEXT),
            http2: level.key("http2", "Speak HTTP/2 to the backends, as gRPC needs.").setting(OrVariable(BOOLEAN)),
            cors: cors.table().if_written().and_then(|block| Cors::read(block, &cors::OWN)),
            ..RouteSettings::read(level, table)
        };
        if let Some(cors) = &routes.cors {
            cors::report_idle_origins(cors, report);
        }
        let list = |key: Key<'_, '_>, item: &str| {
            let entry = key.raw(WORDS)?;
            let expected = format!("at least one {item}; to serve nothing, write `expose = false`");
            entry.value.require_items(&expected, report);
            Some(Setting::written(entry.value.listed(report), entry.spelling, entry.key.span()))
        };
        let hosts =
            list(level.key("hosts", "The only hosts that the API answers on. *.example.com is allowed."), "host");
        for host in hosts.iter().flat_map(|hosts| &hosts.value).filter(|host| !has_variable(host.value.expose())) {
            hosts::pattern(&host.value, &host.span, report);
        }
        let environments =
            list(level.key("environments", "The only environments that the API exists in."), "environment");
        // Messages name environments and paths, so these are no secrets.
        let exposed =
            |text: &Spanned<Redactable>| Spanned { value: text.value.expose().to_owned(), span: text.span.clone() };
        let extra = level.key("extraOperations", "Routes that the file leaves out, such as \"GET /ws\".");
        let request = |text: Spanned<Redactable>| {
            Some(Spanned { value: Request::read(&exposed(&text), report)?, span: text.span })
        };
        let requests = |entry: Entry<'_>| entry.value.listed(report).into_iter().filter_map(request).collect();
        let environments = environments.map(|names| names.with(names.value.iter().map(exposed).collect()));
        (ApiKeys { hosts, environments, extra_operations: extra.raw(WORDS).map(requests) }, routes)
    }
}

/// Adds the keys that an API file may not set for itself.
pub(super) fn with_access_keys(routes: RouteSettings, level: &Block<'_>) -> RouteSettings {
    let access = level.report().suspecting(|| AccessRule::read(level));
    let forward = level.key("forwardCredentials", "Leave the token or key on the request.");
    RouteSettings { access, forward_credentials: forward.setting(BOOLEAN), ..routes }
}
