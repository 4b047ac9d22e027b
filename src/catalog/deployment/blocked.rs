//! Files whose first candidate is in conflict. Each tries again only when one of its rivals changes.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::base::{Diagnostic, FileKey};
use crate::catalog::version::Version;

/// A file that is being given one of its candidates.
pub struct Contender {
    pub candidates: Vec<Version>,
    /// For each candidate that has been turned down, the first file that it conflicts with.
    pub rivals: Vec<FileKey>,
    /// The conflicts of the first candidate.
    pub diagnostics: Vec<Diagnostic>,
}

impl Contender {
    pub fn new(candidates: Vec<Version>) -> Contender {
        Contender { candidates, rivals: Vec::new(), diagnostics: Vec::new() }
    }

    /// The first candidate that has not been turned down. With `None`, nothing of the file serves.
    pub fn choice(&self) -> Option<&Version> {
        self.candidates.get(self.rivals.len())
    }
}

#[derive(Default)]
pub struct Blocked {
    pub files: HashMap<FileKey, Contender>,
    /// For each rival, the files that it blocks.
    waiters: HashMap<FileKey, BTreeSet<FileKey>>,
}

impl Blocked {
    pub fn insert(&mut self, file: FileKey, contender: Contender) {
        for rival in &contender.rivals {
            self.waiters.entry(rival.clone()).or_default().insert(file.clone());
        }
        self.files.insert(file, contender);
    }

    fn remove(&mut self, file: &FileKey) -> Option<Vec<Version>> {
        let Contender { candidates, rivals, .. } = self.files.remove(file)?;
        for rival in rivals {
            if self.waiters.get_mut(&rival).is_some_and(|files| files.remove(file) && files.is_empty()) {
                self.waiters.remove(&rival);
            }
        }
        Some(candidates)
    }

    /// Forgets the `changed` files. Removes and returns the files that they block, directly or through other files.
    pub fn wake<'a>(&mut self, changed: impl Iterator<Item = &'a FileKey>) -> BTreeMap<FileKey, Vec<Version>> {
        let mut rivals: Vec<FileKey> = changed.cloned().collect();
        for file in &rivals {
            self.remove(file);
        }
        let mut woken = BTreeMap::new();
        while let Some(rival) = rivals.pop() {
            for file in self.waiters.remove(&rival).unwrap_or_default() {
                woken.extend(self.remove(&file).map(|candidates| (file.clone(), candidates)));
                rivals.push(file);
            }
        }
        woken
    }
}
