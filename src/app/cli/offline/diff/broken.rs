//! Finds the files that `serve` would not use. Their routes do not count as removed, as the last good version stays.

use std::collections::HashMap;
use std::path::Path;

use crate::app::cli::offline::Loaded;
use crate::app::cli::output;
use crate::base::{Code, FileKey, Origin, snippet};
use crate::catalog::{Catalog, State, View, config_file::judge_edit};
use crate::input::config::ProcessEnv;
use crate::input::source::{self, Change, Content};
use crate::report::diff::broken::{BrokenFile, Subject, Tree};
use crate::report::diff::changes::{Kind, RouteChange};

/// The config file of a tree that could not be loaded because of its errors.
pub fn config(loaded: &Loaded, path: &Path, tree: Tree) -> Option<BrokenFile> {
    if loaded.view.is_some() {
        return None;
    }
    let mut own = loaded.diagnostics.clone();
    own.retain(|each| each.span.text.origin != Origin::Api || path == Path::new(&each.span.text.name));
    BrokenFile::new(&path.to_string_lossy(), Subject::Config, tree, &own)
}

/// The API files that have errors in the new tree, and then those whose errors the edit has mended.
pub fn apis(old: &View, new: &View) -> Vec<BrokenFile> {
    let is_live = |key: &FileKey| new.files.get(key).is_some_and(|status| status.state == Some(State::Live));
    let mended = with_errors(old, Tree::Old).filter(|file| matches!(&file.subject, Subject::Api(key) if is_live(key)));
    with_errors(new, Tree::New).chain(mended).collect()
}

fn with_errors(view: &View, tree: Tree) -> impl Iterator<Item = BrokenFile> {
    view.files.iter().filter_map(move |(key, status)| {
        BrokenFile::new(&status.file, Subject::Api(key.clone()), tree, &status.diagnostics)
    })
}

/// Makes the edit to `running`, which serves the old tree. Prints the files that it refuses, and adds them to `broken`.
pub fn add_refused(broken: &mut Vec<BrokenFile>, mut running: Catalog, new: &View, folder: &Path, env: &ProcessEnv) {
    let old = running.view();
    let edited = Content::Text(new.config.text.clone());
    let (_, diagnostics) = judge_edit(&edited, &old, None, env);
    let config = BrokenFile::new(&new.config.text.name, Subject::Config, Tree::New, &diagnostics);
    let (mut changes, _) = source::read_folder(folder);
    changes.extend(old.files.keys().filter(|key| !new.files.contains_key(*key)).map(|key| (key.clone(), Change::Gone)));
    running.apply(Some(new.config.clone()), changes);
    let edited = running.view();
    // A conflict counts once, though a running gateway may blame the other file.
    let is_news = |file: &BrokenFile| {
        file.errors.iter().any(|error| error.code != Code::RouteConflict)
            && !broken.iter().any(|known| known.subject == file.subject)
    };
    let refused: Vec<BrokenFile> = config.into_iter().chain(with_errors(&edited, Tree::New).filter(is_news)).collect();
    for file in refused {
        output::remark(&snippet::render(&file.errors));
        broken.push(BrokenFile { refused_edit: true, ..file });
    }
}

/// Takes out of `routes` those that `new` lacks only because their file is broken, and counts them with that file.
pub fn set_routes_aside(broken: &mut [BrokenFile], routes: &mut Vec<RouteChange<'_>>, new: &View) {
    let in_new_tree = broken.iter_mut().filter(|file| file.tree == Tree::New);
    let mut files: HashMap<_, _> = in_new_tree.map(|file| (file.subject.clone(), file)).collect();
    routes.retain(|change| {
        let (key, environment) = (&change.api.inputs.file, &change.route.id.environment);
        let Some(file) = files.get_mut(&Subject::Api(key.clone())) else { return true };
        let is_missing = change.kind == Kind::Removed && !change.opens && new.config.environment(environment).is_some();
        // A file may be broken in some environments only.
        let is_at_risk = is_missing && (file.refused_edit || new.api(environment, key).is_none());
        file.routes_at_risk += usize::from(is_at_risk);
        !is_at_risk
    });
}

/// The API folder, if it has no files and a running gateway would keep its APIs. Takes their routes out of `routes`.
pub fn lost_folder(new: &Loaded, routes: &mut Vec<RouteChange<'_>>) -> Option<BrokenFile> {
    if routes.is_empty() || !new.view.as_ref()?.files.is_empty() {
        return None;
    }
    let cause = new.diagnostics.iter().find(|each| [Code::FolderEmpty, Code::Unreadable].contains(&each.code))?;
    let folder = BrokenFile::new(&cause.span.text.name, Subject::Folder, Tree::New, &[cause.clone().into_error()])?;
    Some(BrokenFile { refused_edit: true, routes_at_risk: std::mem::take(routes).len(), ..folder })
}
