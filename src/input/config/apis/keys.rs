//! The keys that only an API as a whole has, under `[apis."file"]` or in its `x-hourgate`.

use super::selector::Request;
use crate::base::near_miss::Misplaced;
use crate::base::redactable::Redactable;
use crate::base::text::Spanned;
use crate::input::config::route::cors::{self, Cors};
use crate::input::config::route::settings::RouteSettings;
use crate::input::config::values::hosts;
use crate::input::config::values::variables::{OrVariable, has_variable};
use crate::input::reader::types::{AnyText, Boolean, ValueType, Words};
use crate::input::reader::{Block, Key, Setting};

const PLACE: &str = "on the API as a whole";

/// For a key that stands on the wrong level, or outside its block.
pub const PLACES: [Misplaced<'static>; 16] = [
    ("access", "under [apis.\"FILE\"] in config.toml, or one of its operations"),
    ("rateLimit", "under [apis.\"FILE\"], one of its operations, or `x-hourgate`"),
    ("basePath", PLACE),
    ("http2", PLACE),
    ("cors", PLACE),
    ("hosts", PLACE),
    ("environments", PLACE),
    ("extraOperations", PLACE),
    ("keystore", "under [router] for HTTPS, or under [adapter] for the xDS port"),
    ("headers", "under [router], or an API's table"),
    ("sandboxHeaders", "under [apis.\"FILE\"], one of its operations, or `x-hourgate`"),
    ("tracing", "at the top level of config.toml"),
    ("tls", "under [router.downstream] or [router.upstream]"),
    ("hedge", "under an API's `timeouts`"),
    ("perTry", "under an API's `timeouts`"),
    ("weight", "beside `url`, in an entry of `urls`"),
];

/// A list that is never empty. The setting's position is that of its key.
pub type List<T> = Setting<Vec<Spanned<T>>>;

/// Those that decide where an API's routes are. The others are in [`RouteSettings`].
#[derive(Clone, Default)]
pub struct ApiKeys {
    /// As written: each environment fills in their variables.
    pub hosts: Option<List<Redactable>>,
    pub environments: Option<List<String>>,
    pub extra_operations: Option<Vec<Spanned<Request>>>,
}

impl ApiKeys {
    /// Also reads the keys that every level has.
    pub fn read(level: &Block<'_>, table: String) -> (ApiKeys, RouteSettings) {
        let report = level.report();
        let cors = level.key("cors", "The API's CORS policy.").defined_as("cors").short_for(cors::OWN.enabled.0);
        let routes = RouteSettings {
            base_path: level.key("basePath", "The start of every route's path.").setting(AnyText),
            http2: level.key("http2", "Speak HTTP/2 to the backends, as gRPC needs.").setting(OrVariable(Boolean)),
            cors: cors.table().if_written().and_then(|block| Cors::read(block, &cors::OWN)),
            ..RouteSettings::read(level, table)
        };
        routes.cors.iter().for_each(|cors| cors::report_idle_origins(cors, report));
        let list = |key: Key<'_, '_>, item: &str| {
            let entry = key.entry(|| Words.schema())?;
            if entry.value.one_or_many().next().is_none() {
                entry.value.reject(&format!("at least one {item}; to serve nothing, write `expose = false`"), report);
            }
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
        let keys = ApiKeys {
            hosts,
            environments: environments.map(|names| names.with(names.value.iter().map(exposed).collect())),
            extra_operations: extra
                .entry(|| Words.schema())
                .map(|entry| entry.value.listed(report).into_iter().filter_map(request).collect()),
        };
        (keys, routes)
    }
}
