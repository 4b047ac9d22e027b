//! The `[apis."file"]` tables that name no file. Such a table may wait for its file. But if it resembles a file that is
//! there, or was that file's until now, it is *misnamed*, and the file must not be served without its restrictions.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::base::{Code, Diagnostic, FileKey, Suspicion, is_near_miss, quoted, suggestion};
use crate::input::config::{ApiSettings, Config};
use crate::model::{self, Inputs};

/// Any two shorter names are near each other.
const SHORTEST_MISSPELT_STEM: usize = 4;

#[derive(Clone, Default)]
pub struct UnclaimedTables(Arc<[Unclaimed]>);

struct Unclaimed {
    table: Arc<ApiSettings>,
    /// Its file was deleted a moment ago, and may come back.
    is_leaving: bool,
    /// The files whose names resemble its own.
    resembled: Vec<FileKey>,
}

impl UnclaimedTables {
    /// `apis` are the files that are APIs, and `exists` knows the others too.
    pub fn find<'a>(
        config: &Config,
        apis: impl Iterator<Item = &'a FileKey> + Clone,
        exists: impl Fn(&str) -> bool,
        is_leaving: impl Fn(&str) -> bool,
    ) -> UnclaimedTables {
        let mut tables = Vec::new();
        for table in config.apis.values().filter(|table| !exists(&table.name) || is_leaving(&table.name)) {
            let file = model::files_of_table(&table.name).find(|file| exists(file));
            if file.as_ref().is_some_and(|file| !is_leaving(file)) {
                continue;
            }
            let resembled = apis.clone().filter(|api| file.is_none() && resembles(&table.name, api)).cloned().collect();
            tables.push(Unclaimed { table: table.clone(), is_leaving: file.is_some(), resembled });
        }
        UnclaimedTables(tables.into())
    }

    /// If the two differ, the files that either takes a table to be meant for by its name.
    pub fn difference(&self, other: &UnclaimedTables) -> Option<BTreeSet<FileKey>> {
        let is_same = |(a, b): (&Unclaimed, &Unclaimed)| Arc::ptr_eq(&a.table, &b.table) && a.resembled == b.resembled;
        if self.0.len() == other.0.len() && self.0.iter().zip(&*other.0).all(is_same) {
            return None;
        }
        Some(self.0.iter().chain(&*other.0).flat_map(|each| &each.resembled).cloned().collect())
    }

    /// The misnamed tables of `file`. `served` is what its last good version was built from.
    pub fn meant_for(&self, file: &str, served: Option<&Inputs>, config: &Config) -> Vec<&Arc<ApiSettings>> {
        let own = model::table_of(file, config);
        let was_its_table = |table: &ApiSettings| {
            let Some(Inputs { table: Some(former), config: former_config, .. }) = served else { return false };
            let is_lost = |selector| {
                former.operations.contains_key(selector) && own.is_none_or(|own| !own.operations.contains_key(selector))
            };
            let is_renamed = !former_config.apis.contains_key(&table.name)
                && ((own.is_none() && table.digest == former.digest) || table.operations.keys().any(is_lost));
            is_renamed || (own.is_none() && table.name == former.name)
        };
        let is_meant =
            |each: &&Unclaimed| each.resembled.iter().any(|name| **name == *file) || was_its_table(&each.table);
        self.0.iter().filter(is_meant).map(|each| &each.table).collect()
    }

    /// A warning for each table that resembles no file.
    pub fn warnings(&self) -> impl Iterator<Item = Diagnostic> {
        self.0.iter().filter(|each| !each.is_leaving && each.resembled.is_empty()).map(|Unclaimed { table, .. }| {
            let protects = if table.restricts() { " and protect nothing" } else { "" };
            let message =
                format!("the API folder has no file {}, so these settings do nothing{protects}", quoted(&table.name));
            Diagnostic::warning(Code::UnusedSettings, &table.span, message)
                .help("name the file by its path within the API folder, in quotes")
        })
    }
}

/// What there is to say of a misnamed `table`. It is an error for `file` if the table restricts.
pub fn diagnostic(table: &ApiSettings, file: &str) -> Diagnostic {
    let (name, meant) = (quoted(&table.name), model::table_name(file));
    let consequence = if table.restricts() {
        format!("{} would be served without these restrictions", quoted(meant))
    } else {
        "these settings do nothing".into()
    };
    let message = format!("the API folder has no file {name}, so {consequence}{}", suggestion(meant));
    let warning = Diagnostic::warning(Code::UnusedSettings, &table.span, message)
        .help("rename the table and those of its operations, or remove them")
        .suspect(Suspicion::DanglingName(table.name.as_str().into()));
    if table.restricts() { Diagnostic { is_recoverable: true, ..warning.into_error() } } else { warning }
}

/// Whether a table's `name` was likely meant for `file`: it has another folder, extension or letter case, or a typo.
/// Names that differ in their digits, such as those of two versions, are meant to differ.
pub fn resembles(name: &str, file: &str) -> bool {
    fn stem(path: &str) -> &str {
        let name = path.rsplit('/').next().unwrap_or(path);
        name.rsplit_once('.').map_or(name, |(stem, _)| stem)
    }
    let file = model::table_name(file);
    let folders = name.rsplit_once('/').zip(file.rsplit_once('/'));
    let is_elsewhere = folders.is_some_and(|((own, _), (its, _))| !is_near_miss(own, its));
    let (typed, known) = (stem(name), stem(file));
    let is_alike =
        typed.eq_ignore_ascii_case(known) || (known.len() >= SHORTEST_MISSPELT_STEM && is_near_miss(typed, known));
    let digits = |text: &str| text.chars().filter(char::is_ascii_digit).collect::<String>();
    is_alike && !is_elsewhere && digits(name) == digits(file)
}
