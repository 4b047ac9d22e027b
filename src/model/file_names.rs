//! The names that an API file goes by: in `[apis."name"]`, and in Envoy's statistics.

use std::sync::Arc;

use crate::input::config::{ApiSettings, Config};
use crate::input::openapi;

/// The names that `[apis."name"]` may give a file: its own, or its project's folder.
pub fn settings_names(file: &str) -> impl Iterator<Item = &str> {
    std::iter::once(file).chain(openapi::project_of(file).map(|folder| folder.trim_end_matches('/')))
}

/// The name to suggest for a file's table.
pub fn table_name(file: &str) -> &str {
    settings_names(file).last().filter(|name| !name.is_empty()).unwrap_or(file)
}

/// The files that `[apis."name"]` may stand for: a project's definition, or the file of that name.
pub fn files_of_table(name: &str) -> impl Iterator<Item = String> + use<> {
    openapi::definitions_in(&format!("{name}/")).chain([name.to_owned()])
}

/// The file's name as a part of a statistic's name, where a dot would end it.
pub fn slug(file: &str) -> String {
    let name = table_name(file);
    let stem = name.rsplit_once('.').filter(|_| name == file).map_or(name, |(stem, _)| stem);
    stem.chars().map(|c| if c.is_ascii_alphanumeric() || c == '_' { c } else { '-' }).take(100).collect()
}

/// The file's `[apis."file"]`.
pub fn table_of<'a>(file: &str, config: &'a Config) -> Option<&'a Arc<ApiSettings>> {
    settings_names(file).find_map(|name| config.apis.get(name))
}
