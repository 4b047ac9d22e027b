//! The files that `serve` would not use. Their routes do not count as removed, since the last good version stays.

use std::collections::HashMap;
use std::path::Path;

use crate::app::cli::offline::Loaded;
use crate::app::cli::output;
use crate::base::diagnostic::Code;
use crate::base::snippet;
use crate::base::text::{FileKey, Origin};
use crate::catalog::config_file::judge_edit;
use crate::catalog::view::{State, View};
use crate::catalog::{Catalog, Locations};
use crate::input::config::ProcessEnv;
use crate::input::source::{self, Change, Content};
use crate::report::diff::broken::{BrokenFile, Subject, Tree};
use crate::report::diff::changes::{Kind, RouteChange};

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
