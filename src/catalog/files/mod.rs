//! The API folder as it is on disk. Each file's content is parsed into a [`ParsedFile`], together with the files that
//! its `$ref`s lead to. So an edit of one file also has its *dependents* parsed again.

pub mod ahead;
pub mod fragments;
pub mod parsed;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use crate::base::FileKey;
use crate::input::openapi::Targets;
use crate::input::source::{Change, Content};
use fragments::Fragments;
use parsed::{Contents, ParsedFile};

#[derive(Default)]
pub struct Files {
    contents: Contents,
    parsed: HashMap<FileKey, Arc<ParsedFile>>,
    /// For each path, the other files that asked for it.
    dependents: HashMap<FileKey, BTreeSet<FileKey>>,
    /// Those that were deleted a moment ago, and may come back. They still have their content.
    pub leaving: HashSet<FileKey>,
    pub fragments: Fragments,
}

impl Files {
    pub fn content(&self, file: &str) -> Option<&Content> {
        self.contents.get(file)
    }

    pub fn parsed(&self, file: &str) -> Option<&Arc<ParsedFile>> {
        self.parsed.get(file)
    }

    /// The file and its dependents.
    fn concerned<'a>(&'a self, file: &'a FileKey) -> impl Iterator<Item = &'a FileKey> {
        [file].into_iter().chain(self.dependents.get(file).into_iter().flatten())
    }

    /// Takes new contents, and gives the files that must be [parsed](Files::parse) again.
    pub fn take(&mut self, changes: Vec<(FileKey, Change)>) -> BTreeSet<FileKey> {
        let mut outdated = BTreeSet::new();
        for (file, change) in changes {
            match change {
                Change::Leaving => {
                    self.leaving.insert(file);
                    continue;
                }
                Change::Written(content) => self.contents.insert(file.clone(), content),
                Change::Gone => self.contents.remove(&file),
            };
            self.leaving.remove(&file);
            outdated.extend(self.concerned(&file).cloned());
        }
        outdated
    }

    /// Parses `file`, unless one of `known` is already of its present content. `was_api` makes it an error for the
    /// file to be no API.
    pub fn parse<'a>(
        &mut self,
        file: &FileKey,
        mut known: impl Iterator<Item = &'a Arc<ParsedFile>>,
        was_api: bool,
        targets: &Targets,
    ) {
        let old = self.parsed.remove(file);
        let new = match known.find(|known| known.is_current(&self.contents)) {
            Some(known) => Some(known.clone()),
            None => ParsedFile::parse(file, &self.contents, was_api, targets).map(Arc::new),
        };
        self.fragments.update(file, old.as_deref(), new.as_deref());
        for path in old.iter().flat_map(|old| old.targets()) {
            if self.dependents.get_mut(path).is_some_and(|files| files.remove(file) && files.is_empty()) {
                self.dependents.remove(path);
            }
        }
        let Some(new) = new else { return };
        for path in new.targets() {
            self.dependents.entry(path.clone()).or_default().insert(file.clone());
        }
        self.parsed.insert(file.clone(), new);
    }
}
