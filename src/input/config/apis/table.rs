//! `[apis."file"]`: settings for a file that the operator cannot edit, down to one operation.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::keys::{self, ApiKeys, with_access_keys};
use super::schemes::{self, Binding};
use super::selector::{Request, Selector};
use crate::base::{Code, Diagnostic, Span};
use crate::input::config::RouteSettings;
use crate::input::reader::Block;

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
    pub schemes: BTreeMap<String, Binding>,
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
    let apis = root.key(KEY, "Settings for a file, by its path within the API folder.").table();
    let tables = apis.named_tables().map(|(key, table)| {
        let name = key.name().trim_start_matches("./").trim_end_matches('/').to_owned();
        let (keys, routes) = ApiKeys::read(&table, format!("[apis.{name:?}]"));
        let routes = with_access_keys(routes, &table);
        let schemes = table.report().suspecting(|| schemes::read(&table));
        let (digest, operations) = (table.fields.digest(&[]), read_operations(&table, &name));
        (name.clone(), Arc::new(ApiSettings { name, span: key.span(), digest, keys, routes, schemes, operations }))
    });
    tables.collect()
}

fn read_operations(table: &Block<'_>, file: &str) -> BTreeMap<Selector, Selected> {
    let about =
        "Settings for some operations: \"GET /path\" or \"/path\", with or without a final /*, or an operationId.";
    let (operations, report) = (table.key("operations", about).table(), table.report());
    let mut all = BTreeMap::<Selector, Selected>::new();
    for (key, level) in operations.named_tables() {
        let level = level.with_hints(&keys::PLACES);
        let routes = RouteSettings::read(&level, format!("[apis.{file:?}.operations.{:?}]", key.name()));
        let routes = with_access_keys(routes, &level);
        let Some((selector, request)) = Selector::read(key.name(), &key.span(), report) else { continue };
        if let Some(first) = all.insert(selector, Selected { span: key.span(), request, routes }) {
            let message = format!("line {} already selects these operations", first.span.line());
            let help = "the names of templates do not count: join the two tables, or select by operationId";
            report.add(Diagnostic::error(Code::DuplicateKey, &key.span(), message).help(help));
        }
    }
    all
}

impl Selected {
    /// Whether the selector is an `operationId`, or starts with a method.
    pub fn names_a_method(&self) -> bool {
        self.request.as_ref().is_none_or(|request| request.method.is_some())
    }
}

impl ApiSettings {
    /// The table's own level, and those of its selectors.
    pub fn levels(&self) -> impl Iterator<Item = &RouteSettings> {
        std::iter::once(&self.routes).chain(self.operations.values().map(|selected| &selected.routes))
    }

    /// Whether it keeps some callers from some routes.
    pub fn restricts(&self) -> bool {
        let is_placed = self.keys.hosts.is_some() || self.keys.environments.is_some();
        is_placed || !self.schemes.is_empty() || self.levels().any(RouteSettings::restricts)
    }

    /// This table with the selectors and schemes of `other`, and with what `other` says about `access` and `expose`.
    pub fn with_restrictions_of(&self, other: &ApiSettings) -> ApiSettings {
        let mut table = self.clone();
        table.routes.expose = other.routes.expose.clone().or(table.routes.expose);
        table.routes.access = other.routes.access.clone().or(table.routes.access);
        table.schemes.extend(other.schemes.clone());
        table.operations.extend(other.operations.clone());
        table
    }

    /// A table that says only where the API is served, as `keys` do, and otherwise what `older` says.
    pub fn with_placement(&self, keys: ApiKeys, older: Option<&ApiSettings>) -> ApiSettings {
        let routes = RouteSettings { table: self.routes.table.clone(), ..RouteSettings::default() };
        let (no_keys, schemes, operations) = Default::default();
        let blank = || ApiSettings { keys: no_keys, routes, schemes, operations, ..self.clone() };
        let mut table = older.cloned().unwrap_or_else(blank);
        table.keys.environments = keys.environments.or(table.keys.environments);
        table.keys.hosts = keys.hosts.or(table.keys.hosts);
        // The result is neither of the two tables.
        table.digest = !self.digest;
        table
    }
}
