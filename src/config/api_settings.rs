//! `[apis."file"]`: settings for a file that the operator cannot edit.

use std::collections::BTreeMap;

use super::route_settings::RouteSettings;
use crate::base::redactable::Redactable;
use crate::base::text::{Span, Spanned};
use crate::reader::types::{ValueType, Words};
use crate::reader::{Block, Key, Setting};

/// As written: each environment fills in their variables.
pub type Urls = Setting<Vec<Spanned<Redactable>>>;

pub struct ApiSettings {
    pub span: Span,
    pub urls: Option<Urls>,
    pub sandbox_urls: Option<Urls>,
    pub routes: RouteSettings,
}

/// By the file's path within the API folder.
pub(super) fn read(root: &Block<'_>) -> BTreeMap<String, ApiSettings> {
    let apis = root.key("apis", "Settings for a file, by its path within the API folder.").unlisted().table();
    let tables = apis.named_tables().map(|(name, table)| {
        let urls = |key: Key<'_, '_>| {
            let entry = key.entry(|| Words.schema())?;
            if entry.value.one_or_many().next().is_none() {
                entry.value.reject("at least one URL", table.report());
            }
            let urls = entry.value.one_or_many().filter_map(|url| url.text(table.report())).collect();
            Some(Setting::written(urls, entry.spelling, entry.key.span()))
        };
        let settings = ApiSettings {
            span: name.span(),
            urls: urls(table.key("urls", "Replaces every production endpoint's URLs.")),
            sandbox_urls: urls(table.key("sandboxUrls", "Replaces every sandbox endpoint's URLs.")),
            routes: RouteSettings::read(&table),
        };
        (name.name().trim_start_matches("./").trim_end_matches('/').to_owned(), settings)
    });
    tables.collect()
}
