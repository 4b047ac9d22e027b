//! Parsing ahead of an edit, which another thread can do while the catalog takes other edits.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::Files;
use super::parsed::{Contents, ParsedFile};
use crate::base::FileKey;
use crate::input::openapi::Targets;
use crate::input::source::Change;

/// The files that some changes concern, with all the texts as they will be.
pub struct Unparsed {
    contents: Contents,
    /// Each with whether it is an API now.
    files: BTreeMap<FileKey, bool>,
}

/// Each file as it was parsed, with whether it was taken to have been an API.
#[derive(Default)]
pub struct ParsedAhead(HashMap<FileKey, (Arc<ParsedFile>, bool)>);

impl Unparsed {
    pub fn new(files: &Files, changes: &[(FileKey, Change)], is_api: impl Fn(&str) -> bool) -> Unparsed {
        let mut contents = files.contents.clone();
        for (file, change) in changes {
            match change {
                Change::Written(content) => contents.insert(file.clone(), content.clone()),
                Change::Gone => contents.remove(file),
                Change::Leaving => continue,
            };
        }
        let concerned = changes.iter().flat_map(|(file, _)| files.concerned(file));
        Unparsed { contents, files: concerned.map(|file| (file.clone(), is_api(file))).collect() }
    }

    pub fn parse(self) -> ParsedAhead {
        let targets = Targets::default();
        let parse = |(file, was_api): (FileKey, bool)| {
            let parsed = ParsedFile::parse(&file, &self.contents, was_api, &targets)?;
            Some((file, (Arc::new(parsed), was_api)))
        };
        ParsedAhead(self.files.into_iter().filter_map(parse).collect())
    }
}

impl ParsedAhead {
    /// The file as it was parsed, unless that went by another `was_api`. An edit may have come since.
    pub fn get(&self, file: &str, was_api: bool) -> Option<&Arc<ParsedFile>> {
        let (parsed, assumed_api) = self.0.get(file)?;
        (parsed.spec.is_some() || *assumed_api == was_api).then_some(parsed)
    }
}

/// The size of the largest text that `change` has parsed again, as far as is known beforehand.
pub fn largest_text(files: &Files, file: &FileKey, change: &Change) -> usize {
    let own = match change {
        Change::Leaving => return 0,
        Change::Written(content) => content.bytes().len(),
        Change::Gone => 0,
    };
    let readers = files.concerned(file).filter(|each| *each != file || own > 0);
    readers.filter_map(|each| files.parsed(each)).map(|parsed| parsed.largest_source).fold(own, usize::max)
}
