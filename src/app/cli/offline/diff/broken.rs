//! The files that `serve` would not use. Their routes do not count as removed, since the last good version stays.

use std::collections::HashMap;
use std::path::Path;

use serde::Serialize;

use crate::app::cli::offline::Loaded;
use crate::app::cli::output;
use crate::base::diagnostic::{Code, Diagnostic};
use crate::base::snippet;
use crate::base::text::{FileKey, Origin, counted};
use crate::catalog::config_file::judge_edit;
use crate::catalog::view::{State, View};
use crate::catalog::{Catalog, Locations};
use crate::input::config::ProcessEnv;
use crate::input::source::{self, Change, Content};
use crate::report::diff::changes::{Kind, RouteChange};

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Tree {
    Old,
    New,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct BrokenFile {
    pub file: String,
    tree: Tree,
    /// It has no errors by itself, but a running gateway takes the edit for a slip.
    refused_edit: bool,
    /// Those that it had, and that a gateway with no stored state would lack.
    routes_at_risk: usize,
    pub errors: Vec<Diagnostic>,
    #[serde(skip)]
    subject: Subject,
}

#[derive(Clone, PartialEq, Eq)]
enum Subject {
    Config,
    Api(FileKey),
    Folder,
}

impl BrokenFile {
    /// `None` if none of `diagnostics` is an error.
    fn new(file: &str, subject: Subject, tree: Tree, diagnostics: &[Diagnostic]) -> Option<BrokenFile> {
        let errors: Vec<Diagnostic> = diagnostics.iter().filter(|each| each.is_error()).cloned().collect();
        (!errors.is_empty()).then(|| BrokenFile {
            file: file.into(),
            tree,
            refused_edit: false,
            routes_at_risk: 0,
            errors,
            subject,
        })
    }

    fn key(&self) -> Option<&FileKey> {
        if let Subject::Api(key) = &self.subject { Some(key) } else { None }
    }

    pub fn is_in_new_tree(&self) -> bool {
        self.tree == Tree::New
    }

    /// The rest of a sentence that starts with the file's name.
    pub fn outcome(&self) -> String {
        let routes = counted(self.routes_at_risk, "route", "routes");
        let keeps = "A running gateway keeps its last good version";
        let refuses = "has an edit that looks like a slip. A running gateway refuses it, but a new one would take it";
        match (self.tree, &self.subject, self.refused_edit, self.routes_at_risk) {
            (_, Subject::Folder, ..) => format!(
                "is empty or missing. A running gateway keeps its APIs, and a new one would lack their {routes}."
            ),
            (Tree::Old, Subject::Config, ..) => "had errors before the change, so nothing is compared.".into(),
            (Tree::Old, Subject::Api(_), ..) => "had errors before the change, so its routes count as added.".into(),
            (Tree::New, _, true, 0) => format!("{refuses}."),
            (Tree::New, _, true, _) => format!("{refuses}, and lose {routes}."),
            (Tree::New, Subject::Config, ..) => {
                format!("has errors, so nothing is compared. {keeps}, and a new one does not start.")
            }
            (Tree::New, Subject::Api(_), _, 0) => "has errors, so it would not be used.".into(),
            (Tree::New, Subject::Api(_), ..) => format!("has errors. {keeps}, and a new one would lack its {routes}."),
        }
    }
}

/// Those that have errors in the new tree, and those of the old one whose errors limit the comparison.
pub fn with_errors([old, new]: [&Loaded; 2], [old_files, new_files]: [&Locations; 2]) -> Vec<BrokenFile> {
    let (Some(before), Some(after)) = (&old.view, &new.view) else {
        let of_config = |(loaded, files, tree): (&Loaded, &Locations, Tree)| {
            let mut own = loaded.diagnostics.clone();
            own.retain(|each| {
                loaded.view.is_none()
                    && (each.span.text.origin != Origin::Api || files.config == Path::new(&each.span.text.name))
            });
            BrokenFile::new(&files.config.to_string_lossy(), Subject::Config, tree, &own)
        };
        return [(new, new_files, Tree::New), (old, old_files, Tree::Old)].into_iter().filter_map(of_config).collect();
    };
    let mut broken: Vec<_> = of_apis(after, Tree::New).collect();
    let is_mended = |key: &FileKey| after.files.get(key).is_some_and(|status| status.state == Some(State::Live));
    broken.extend(of_apis(before, Tree::Old).filter(|file| file.key().is_some_and(is_mended)));
    broken
}

fn of_apis(view: &View, tree: Tree) -> impl Iterator<Item = BrokenFile> {
    view.files.iter().filter_map(move |(key, status)| {
        BrokenFile::new(&status.file, Subject::Api(key.clone()), tree, &status.diagnostics)
    })
}

/// Makes the edit to `running`, which serves the old tree, and adds and prints what that refuses.
pub fn add_refused(
    broken: &mut Vec<BrokenFile>,
    running: Option<Catalog>,
    new: &View,
    files: &Locations,
    env: &ProcessEnv,
) {
    let Some(mut running) = running else { return };
    let old = running.view();
    let edited = Content::Text(new.config.text.clone());
    let (_, diagnostics) = judge_edit(&edited, &old, None, env);
    let of_config = BrokenFile::new(&new.config.text.name, Subject::Config, Tree::New, &diagnostics);
    let (mut changes, _) = source::read_folder(&files.folder(&new.config));
    changes.extend(old.files.keys().filter(|key| !new.files.contains_key(*key)).map(|key| (key.clone(), Change::Gone)));
    running.apply(Some(new.config.clone()), changes);
    let edited = running.view();
    // A conflict counts once, though a running gateway may blame the other file.
    let is_news = |file: &BrokenFile| {
        file.errors.iter().any(|error| error.code != Code::RouteConflict)
            && !broken.iter().any(|known| known.subject == file.subject)
    };
    let refused: Vec<BrokenFile> = of_config.into_iter().chain(of_apis(&edited, Tree::New).filter(is_news)).collect();
    for file in refused {
        output::remark(&snippet::render(&file.errors));
        broken.push(BrokenFile { refused_edit: true, ..file });
    }
}

/// Counts the routes that are missing from `new` only because their file is broken, in the place of listing them.
pub fn set_routes_aside(broken: &mut [BrokenFile], routes: &mut Vec<RouteChange<'_>>, new: &View) {
    let of_new = broken.iter_mut().filter(|file| file.is_in_new_tree());
    let mut by_key: HashMap<FileKey, &mut BrokenFile> =
        of_new.filter_map(|file| Some((file.key()?.clone(), file))).collect();
    routes.retain(|change| {
        let (key, environment) = (&change.api.inputs.file, &change.route.id.environment);
        // A file may be broken in some environments only.
        let is_unused = |file: &&mut &mut BrokenFile| file.refused_edit || new.api(environment, key).is_none();
        let is_missing = change.kind == Kind::Removed && !change.opens && new.config.environment(environment).is_some();
        let Some(file) = by_key.get_mut(key).filter(|_| is_missing).filter(is_unused) else { return true };
        file.routes_at_risk += 1;
        false
    });
}

/// The API folder, if it has no files and a running gateway would keep its APIs. Takes their routes out of `routes`.
pub fn lost_folder(new: &Loaded, routes: &mut Vec<RouteChange<'_>>) -> Option<BrokenFile> {
    new.view.as_ref().filter(|view| view.files.is_empty() && !routes.is_empty())?;
    let cause = new.diagnostics.iter().find(|each| [Code::FolderEmpty, Code::Unreadable].contains(&each.code))?;
    let folder = BrokenFile::new(&cause.span.text.name, Subject::Folder, Tree::New, &[cause.clone().into_error()])?;
    Some(BrokenFile { refused_edit: true, routes_at_risk: std::mem::take(routes).len(), ..folder })
}
