//! A renamed file takes its last good version along, in case it has errors under the new name.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Catalog;
use super::candidates::{Settings, build};
use super::files::parsed::{Contents, Reading};
use super::version::Version;
use crate::base::diagnostic::Report;
use crate::base::text::{FileKey, Origin};
use crate::input::source::{Change, Content};

/// Each new name, with the one before it.
pub type Renames = HashMap<FileKey, FileKey>;

impl Catalog {
    /// A new file with the very bytes of an API that has just left is taken for that file.
    pub(super) fn renames<'a>(&'a self, changes: &'a [(FileKey, Change)]) -> Renames {
        let mut leaving: BTreeSet<&FileKey> = self.leaving.iter().collect();
        let mut arrivals: BTreeMap<&FileKey, &Content> = BTreeMap::new();
        for (file, change) in changes {
            match change {
                Change::Leaving => drop(leaving.insert(file)),
                Change::Written(content) => {
                    // One that is renamed back has a status still, and has yielded its routes.
                    let is_new = leaving.remove(file) || !self.statuses.contains_key(file);
                    arrivals.extend((is_new && !self.has_routes(file)).then_some((file, content)));
                }
                Change::Gone => {}
            }
        }
        if arrivals.is_empty() {
            return Renames::new();
        }
        // In order, so that equal files in a renamed folder find their own.
        let mut departures: HashMap<&[u8], VecDeque<&FileKey>> = HashMap::new();
        for file in leaving.into_iter().filter(|file| self.has_routes(file)) {
            let Some(content) = self.contents.get(file) else { continue };
            departures.entry(content.bytes()).or_default().push_back(file);
        }
        let with_former_name = |(file, content): (&FileKey, &'a Content)| {
            Some((file.clone(), departures.get_mut(content.bytes())?.pop_front()?.clone()))
        };
        arrivals.into_iter().filter_map(with_former_name).collect()
    }

    fn has_routes(&self, file: &str) -> bool {
        self.versions(file).any(|version| !version.api.routes.is_empty())
    }

    /// What serves for a file, as it would have been under the name `file`.
    pub(super) fn inherit(&self, former: &Version, file: &FileKey) -> Option<Version> {
        let folder = Path::new(self.contents.get(file)?.name().strip_suffix(&**file)?);
        let mut contents = Contents::new();
        for (path, content) in &former.reading.sources {
            let Some(content) = content else { continue };
            contents.entry(path.clone()).or_insert_with(|| content.clone());
            // The files that it refers to may have moved with it.
            if let Some(path) = moved(path, &former.reading.file, file) {
                let content = Content::new(&folder.join(&path), content.bytes().into(), Origin::Api);
                contents.insert(path.into(), content);
            }
        }
        let (reading, inputs) =
            (Arc::new(Reading::of(file, &contents, false, &Default::default())?), &former.api.inputs);
        build(&reading, Settings::like(inputs), None, &Report::default())
    }
}

/// Where `path` is after the move that made `from` into `to`, if that took it along.
fn moved(path: &str, from: &str, to: &str) -> Option<String> {
    let shared = from.rsplit('/').zip(to.rsplit('/')).take_while(|(a, b)| a == b).count();
    let [from, to] = [from, to].map(|name| Path::new(name).ancestors().nth(shared));
    let rest = Path::new(path).strip_prefix(from?).ok()?;
    Some(to?.iter().chain(rest).collect::<PathBuf>().to_str()?.to_owned())
}
