//! A renamed file takes its last good version along, in case it cannot serve under its new name.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::files::Files;
use super::files::parsed::{Contents, ParsedFile};
use super::version::Version;
use super::view::View;
use crate::base::{FileKey, Origin};
use crate::input::config::{ApiSettings, Config};
use crate::input::openapi::Spec;
use crate::input::source::{Change, Content};

/// Each new name, with the one before it.
pub type Renames = HashMap<FileKey, FileKey>;

/// The new files among `changes` that have the very bytes of an API that has just left.
pub fn find(changes: &[(FileKey, Change)], files: &Files, view: &View) -> Renames {
    let has_routes = |file: &str| view.apis_of(file).any(|api| !api.routes.is_empty());
    let mut leaving: BTreeSet<&FileKey> = files.leaving.iter().collect();
    let mut arrivals: BTreeMap<&FileKey, &Content> = BTreeMap::new();
    for (file, change) in changes {
        match change {
            Change::Leaving => drop(leaving.insert(file)),
            Change::Written(content) => {
                // A file that is renamed back has a status still, and has yielded its routes.
                if (leaving.remove(file) || !view.files.contains_key(file)) && !has_routes(file) {
                    arrivals.insert(file, content);
                }
            }
            Change::Gone => {}
        }
    }
    if arrivals.is_empty() {
        return Renames::new();
    }
    // In order, so that equal files in a renamed folder find their own.
    let mut departures: HashMap<&[u8], VecDeque<&FileKey>> = HashMap::new();
    for file in leaving.into_iter().filter(|file| has_routes(file)) {
        let Some(content) = files.content(file) else { continue };
        departures.entry(content.bytes()).or_default().push_back(file);
    }
    let mut renames = Renames::new();
    for (file, content) in arrivals {
        if let Some(former) = departures.get_mut(content.bytes()).and_then(VecDeque::pop_front) {
            renames.insert(file.clone(), former.clone());
        }
    }
    renames
}

/// The last versions of the deleted files whose tables restrict, and are still in config.toml. A new file with most of
/// such a file's operations is taken for it, though it was edited too.
#[derive(Default)]
pub struct Departed(BTreeMap<FileKey, Vec<Version>>);

impl Departed {
    pub fn note(&mut self, file: &FileKey, change: &Change, view: &View) {
        if matches!(change, Change::Written(_)) {
            self.0.remove(file);
            return;
        }
        let restricts = |it: &&Version| it.api.inputs.table.as_ref().is_some_and(|table| table.restricts());
        let versions: Vec<Version> = view.versions(file).filter(restricts).cloned().collect();
        if !versions.is_empty() {
            self.0.entry(file.clone()).or_insert(versions);
        }
    }

    /// Forgets those whose tables `config` lacks.
    pub fn follow(&mut self, config: &Config) {
        let is_there = |table: &Arc<ApiSettings>| config.apis.contains_key(&table.name);
        self.0.retain(|_, versions| versions.iter().filter_map(|it| it.api.inputs.table.as_ref()).any(is_there));
    }

    pub fn predecessor(&self, spec: &Spec, environment: &str) -> Option<&Version> {
        let mut versions =
            self.0.values().flatten().filter(|version| *version.api.inputs.environment.name == *environment);
        versions.find(|version| has_most_operations(spec, &version.api.inputs.spec))
    }
}

/// Whether `new` has at least half of the operations of `old`, by their paths or their ids.
fn has_most_operations(new: &Spec, old: &Spec) -> bool {
    let paths: HashSet<&str> = new.operations.iter().map(|operation| &*operation.path.value).collect();
    let ids: HashSet<&str> = new.operations.iter().filter_map(|operation| operation.id.as_deref()).collect();
    let has_id = |id: &str| ids.contains(id);
    let kept =
        old.operations.iter().filter(|it| paths.contains(&*it.path.value) || it.id.as_deref().is_some_and(has_id));
    kept.count() * 2 >= old.operations.len().max(1)
}

/// `former` as it would have been under the name `file`.
pub fn inherit(former: &Version, file: &FileKey, files: &Files) -> Option<Version> {
    let folder = Path::new(files.content(file)?.name().strip_suffix(&**file)?);
    let parse_there = |parsed: &ParsedFile| {
        let mut contents = Contents::new();
        for (path, content) in &parsed.sources {
            let Some(content) = content else { continue };
            contents.entry(path.clone()).or_insert_with(|| content.clone());
            // The files that it refers to may have moved with it.
            if let Some(path) = moved(path, &parsed.file, file) {
                let content = Content::new(&folder.join(&path), content.bytes().into(), Origin::Api);
                contents.insert(path.into(), content);
            }
        }
        ParsedFile::parse(file, &contents, false, &Default::default()).map(Arc::new)
    };
    let version = Version::build(&parse_there(&former.parsed)?, former.settings(), None).filter(Version::can_serve)?;
    Some(Version { restricted_by: former.restricted_by.as_deref().and_then(parse_there), ..version })
}

/// Where `path` is after the move that made `from` into `to`, if that took it along.
fn moved(path: &str, from: &str, to: &str) -> Option<String> {
    let shared = from.rsplit('/').zip(to.rsplit('/')).take_while(|(a, b)| a == b).count();
    let [from, to] = [from, to].map(|name| Path::new(name).ancestors().nth(shared));
    let rest = Path::new(path).strip_prefix(from?).ok()?;
    Some(to?.iter().chain(rest).collect::<PathBuf>().to_str()?.to_owned())
}
