//! Parsing ahead of an edit, which another thread can do while the catalog takes other edits.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::parsed::{Contents, Reading};
use crate::base::text::FileKey;
use crate::catalog::Catalog;
use crate::input::openapi::Targets;
use crate::input::source::Change;

/// The files that some changes concern, with all the texts as they will be.
pub struct Unparsed {
    contents: Contents,
    /// Each with whether it is an API now.
    files: BTreeMap<FileKey, bool>,
}

#[derive(Default)]
pub struct Parsed(HashMap<FileKey, (Arc<Reading>, bool)>);

impl Unparsed {
    pub fn parse(self) -> Parsed {
        let targets = Targets::default();
        let read = |(file, was_api): (FileKey, bool)| {
            let reading = Reading::of(&file, &self.contents, was_api, &targets)?;
            Some((file, (Arc::new(reading), was_api)))
        };
        Parsed(self.files.into_iter().filter_map(read).collect())
    }
}

impl Parsed {
    /// What [`Reading::of`] would give, unless an edit has come between.
    pub fn get(&self, file: &str, contents: &Contents, was_api: bool) -> Option<Arc<Reading>> {
        let (reading, assumed_api) = self.0.get(file)?;
        (reading.is_current(contents) && (reading.spec.is_some() || *assumed_api == was_api)).then(|| reading.clone())
    }
}

impl Catalog {
    fn concerned<'a>(&'a self, file: &'a FileKey) -> impl Iterator<Item = &'a FileKey> {
        [file].into_iter().chain(self.dependents.get(file).into_iter().flatten())
    }

    /// The size of the largest text that the change has parsed again, as far as is known beforehand.
    pub fn largest_text_for(&self, file: &FileKey, change: &Change) -> usize {
        let own = match change {
            Change::Leaving => return 0,
            Change::Written(content) => content.bytes().len(),
            Change::Gone => 0,
        };
        let readers = self.concerned(file).filter(|each| *each != file || own > 0);
        readers.filter_map(|each| self.units.get(each)).map(|unit| unit.reading.largest_source).fold(own, usize::max)
    }

    pub fn unparsed(&self, changes: &[(FileKey, Change)]) -> Unparsed {
        let mut contents = self.contents.clone();
        for (file, change) in changes {
            match change {
                Change::Written(content) => drop(contents.insert(file.clone(), content.clone())),
                Change::Gone => drop(contents.remove(file)),
                Change::Leaving => {}
            }
        }
        let files = changes.iter().flat_map(|(file, _)| self.concerned(file));
        Unparsed { contents, files: files.map(|file| (file.clone(), self.versions(file).next().is_some())).collect() }
    }
}
