//! `[apis."file"]`: settings for a file that the operator cannot edit, down to one operation.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::keys::{self, ApiKeys, List};
use super::selector::{Request, Selector};
use crate::base::diagnostic::{Code, Diagnostic};
use crate::base::text::Span;
use crate::input::config::Config;
use crate::input::config::environment::Environment;
use crate::input::config::route::access::AccessRule;
use crate::input::config::route::settings::RouteSettings;
use crate::input::reader::Block;
use crate::input::reader::types::Boolean;

pub const KEY: &str = "apis";

#[derive(Clone)]
pub struct ApiSettings {
    /// The file's path within the API folder.
    pub name: String,
    pub span: Span,
    /// Equal for tables that say the same, wherever they stand.
    pub digest: u128,
    pub keys: ApiKeys,
    pub routes: RouteSettings,
    pub operations: BTreeMap<Selector, Selected>,
}

/// One table under `operations`.
#[derive(Clone)]
pub struct Selected {
    pub span: Span,
    /// `None` for an `operationId`.
    pub request: Option<Request>,
    pub routes: RouteSettings,
}

pub fn read(root: &Block<'_>) -> BTreeMap<String, Arc<ApiSettings>> {
    let apis = root.key(KEY, "Settings for a file, by its path within the API folder.").unlisted().table();
    let tables = apis.named_tables().map(|(key, table)| {
        let name = key.name().trim_start_matches("./").trim_end_matches('/').to_owned();
        let (keys, routes) = ApiKeys::read(&table, format!("[apis.{name:?}]"));
        let routes = with_access_keys(routes, &table);
        let (digest, operations) = (table.fields.digest(&[]), read_operations(&table, &name));
        (name.clone(), Arc::new(ApiSettings { name, span: key.span(), digest, keys, routes, operations }))
    });
    tables.collect()
}

/// Adds the keys that an API file may not set for itself.
fn with_access_keys(routes: RouteSettings, level: &Block<'_>) -> RouteSettings {
    let access = AccessRule::read(level);
    level.vital(&["forwardCredentials"]);
    let forward = level.key("forwardCredentials", "Leave the token or key on the request.");
    RouteSettings { access, forward_credentials: forward.setting(Boolean), ..routes }
}

fn read_operations(table: &Block<'_>, file: &str) -> BTreeMap<Selector, Selected> {
    let about =
        "Settings for some operations: \"GET /path\" or \"/path\", with or without a final /*, or an operationId.";
    let (operations, report) = (table.key("operations", about).table(), table.report());
    let mut all = BTreeMap::<Selector, Selected>::new();
    for (key, level) in operations.named_tables() {
        let level = level.closed(Some(&keys::PLACES));
        let routes = RouteSettings::read(&level, format!("[apis.{file:?}.operations.{:?}]", key.name()));
        let routes = with_access_keys(routes, &level);
        let Some((selector, request)) = Selector::read(key.name(), &key.span(), report) else { continue };
        if let Some(first) = all.insert(selector, Selected { span: key.span(), request, routes }) {
            let message = format!("line {} already selects these operations", first.span.line());
            report.add(
                Diagnostic::error(Code::DuplicateKey, &key.span(), message)
                    .help("the names of templates do not count: join the two tables, or select by operationId"),
            );
        }
    }
    all
}

impl Selected {
    /// It is an `operationId`, or starts with a method.
    pub fn names_a_method(&self) -> bool {
        self.request.as_ref().is_none_or(|request| request.method.is_some())
    }
}

impl ApiSettings {
    /// Its own level, and those of its selectors.
    pub fn levels(&self) -> impl Iterator<Item = &RouteSettings> {
        std::iter::once(&self.routes).chain(self.operations.values().map(|selected| &selected.routes))
    }

    /// Whether it keeps some callers from some routes.
    pub fn restricts(&self) -> bool {
        self.keys.hosts.is_some() || self.keys.environments.is_some() || self.levels().any(RouteSettings::restricts)
    }

    /// Whether it says who may call some routes.
    pub fn has_access(&self) -> bool {
        self.levels().any(|level| level.access.is_some())
    }

    /// A table that says nothing, in the place of this one.
    pub fn emptied(&self) -> ApiSettings {
        let routes = blank(&self.routes);
        ApiSettings { digest: 0, keys: ApiKeys::default(), routes, operations: BTreeMap::new(), ..self.clone() }
    }

    /// `older`, with what this table says about `access`, `expose` and `environments`, and if asked about `hosts`. It belongs to
    /// `config`.
    pub fn restrict(
        &self,
        older: Option<&ApiSettings>,
        with_hosts: bool,
        config: &Config,
        environment: &Environment,
    ) -> ApiSettings {
        let mut table = older.cloned().unwrap_or_else(|| self.emptied());
        // What opened a route does not outlast its key.
        for level in table.operations.values_mut().map(|selected| &mut selected.routes).chain([&mut table.routes]) {
            level.access.take_if(|rule| rule.value.opens_in(environment));
        }
        // It is neither of the two.
        table.digest = !self.digest;
        take_restrictions(&mut table.routes, &self.routes);
        // A misspelt name would take the API down.
        let are_declared =
            |names: &List<String>| names.value.iter().all(|name| config.environment(&name.value).is_some());
        table.keys.environments = self.keys.environments.clone().filter(are_declared).or(table.keys.environments);
        table.keys.hosts = self.keys.hosts.clone().filter(|_| with_hosts).or(table.keys.hosts);
        let says_who = |level: &RouteSettings| level.expose.is_some() || level.access.is_some();
        for (selector, newer) in self.operations.iter().filter(|(_, newer)| says_who(&newer.routes)) {
            let new = || Selected { routes: blank(&newer.routes), ..newer.clone() };
            take_restrictions(&mut table.operations.entry(selector.clone()).or_insert_with(new).routes, &newer.routes);
        }
        table
    }
}

fn blank(level: &RouteSettings) -> RouteSettings {
    RouteSettings { table: level.table.clone(), ..RouteSettings::default() }
}

fn take_restrictions(older: &mut RouteSettings, newer: &RouteSettings) {
    older.expose = newer.expose.clone().or(older.expose.take());
    older.access = newer.access.clone().or(older.access.take());
}
