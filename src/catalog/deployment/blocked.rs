//! Files whose first candidate is in conflict. Each tries again only when one of its rivals changes.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::base::diagnostic::Diagnostic;
use crate::base::text::FileKey;
use crate::catalog::version::Version;
use crate::model::Route;

/// A file while it is being given one of its candidates.
pub struct Contender {
    pub candidates: Vec<Version>,
    /// Past the end, nothing of the file serves.
    pub chosen: usize,
    /// For each candidate before the chosen one, the first file that it conflicts with.
    pub rivals: Vec<FileKey>,
    /// About the first candidate.
    pub diagnostics: Vec<Diagnostic>,
}

impl Contender {
    pub fn new(candidates: Vec<Version>) -> Contender {
        Contender { candidates, chosen: 0, rivals: Vec::new(), diagnostics: Vec::new() }
    }

    pub fn routes(&self) -> &[Route] {
        self.candidates.get(self.chosen).map_or(&[], |version| &version.api.routes)
    }
}

#[derive(Default)]
pub struct Blocked {
    files: HashMap<FileKey, Contender>,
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

    /// Forgets the `changed` files. Takes out and gives those that wait for one of them, or for one that does.
    pub fn wake<'a>(&mut self, changed: impl Iterator<Item = &'a FileKey>) -> BTreeMap<FileKey, Vec<Version>> {
        let (mut rivals, mut woken): (Vec<FileKey>, _) = (changed.cloned().collect(), BTreeMap::new());
        rivals.iter().for_each(|file| drop(self.remove(file)));
        while let Some(rival) = rivals.pop() {
            for file in self.waiters.remove(&rival).unwrap_or_default() {
                woken.extend(self.remove(&file).map(|candidates| (file.clone(), candidates)));
                rivals.push(file);
            }
        }
        woken
    }

    pub fn diagnostics(&self, file: &str) -> impl Iterator<Item = &Diagnostic> {
        self.files.get(file).into_iter().flat_map(|contender| &contender.diagnostics)
    }
}
