//! One file as it was parsed, with the files that went into it.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use crate::base::{Code, Diagnostic, FileKey, Report, Severity};
use crate::input::openapi::{self, Outcome, Spec, Targets};
use crate::input::source::Content;

pub type Contents = HashMap<FileKey, Content>;

pub struct ParsedFile {
    pub file: FileKey,
    pub shown_file: Arc<str>,
    /// Present even with errors, so that all of them can be reported at once.
    pub spec: Option<Arc<Spec>>,
    pub diagnostics: Vec<Diagnostic>,
    /// The file itself and each file that it asked for, in order of path. A missing file has no content.
    pub sources: Vec<(FileKey, Option<Content>)>,
    /// The size of the largest source, in bytes.
    pub largest_source: usize,
    /// The files that its `$ref`s name, whether or not routing needs them.
    pub mentions: Vec<FileKey>,
    /// Says that the file is no API. It is shown unless a `$ref` names the file.
    pub remark: Option<Box<Diagnostic>>,
}

impl ParsedFile {
    /// Returns `None` if `contents` lacks the file. With `was_api`, it is an error if the file is no API.
    pub fn parse(file: &FileKey, contents: &Contents, was_api: bool, targets: &Targets) -> Option<ParsedFile> {
        let content = contents.get(file)?;
        let report = Report::default();
        let sources = RefCell::new(BTreeMap::from([(file.clone(), Some(content.clone()))]));
        let lookup = |path: &str| {
            sources.borrow_mut().insert(path.into(), contents.get(path).cloned());
            match contents.get(path)? {
                Content::Text(text) => return Some(text.clone()),
                Content::Unreadable(problem) => report.add(Diagnostic::clone(problem)),
                Content::Zip { .. } => {}
            }
            None
        };
        let (outcome, mentions) = match content {
            Content::Text(text) => openapi::read(file, text, &lookup, targets, &report),
            Content::Zip { name, bytes } => (openapi::read_zip(name, bytes, &report), Vec::new()),
            Content::Unreadable(problem) => {
                report.add(Diagnostic::clone(problem));
                (Outcome::Broken, Vec::new())
            }
        };
        let (mut spec, mut remark) = (None, None);
        match outcome {
            Outcome::Api(api) => spec = Some(api.into()),
            Outcome::NotAnApi(notice) if was_api => {
                let message = "this file was an API, and now has no `openapi` or `swagger` key";
                report
                    .add(Diagnostic::error(notice.code, &notice.span, message).help("restore it, or delete the file"));
            }
            Outcome::NotAnApi(notice) if !is_meant_as_api(&notice) && is_in_project(file, &lookup) => {}
            Outcome::NotAnApi(notice) if notice.code == Code::NotAnApi && matches!(content, Content::Text(_)) => {
                remark = Some(notice.into())
            }
            Outcome::NotAnApi(notice) => report.add(notice),
            Outcome::Broken => {}
        }
        let sources = sources.into_inner();
        let largest_source = sources.values().flatten().map(|content| content.bytes().len()).max().unwrap_or(0);
        Some(ParsedFile {
            file: file.clone(),
            shown_file: content.name().into(),
            spec,
            diagnostics: report.finish(),
            sources: sources.into_iter().collect(),
            largest_source,
            mentions,
            remark,
        })
    }

    /// The other files that it asked for.
    pub fn targets(&self) -> impl Iterator<Item = &FileKey> {
        self.sources.iter().map(|(path, _)| path).filter(|path| **path != self.file)
    }

    pub fn source(&self, path: &str) -> Option<&Content> {
        self.sources[self.sources.binary_search_by(|(known, _)| (**known).cmp(path)).ok()?].1.as_ref()
    }

    /// The size of all its sources together.
    pub fn bytes(&self) -> usize {
        self.sources.iter().filter_map(|(_, content)| content.as_ref()).map(|content| content.bytes().len()).sum()
    }

    /// Whether each source is still as it was when the file was parsed.
    pub fn is_current(&self, contents: &Contents) -> bool {
        self.sources.iter().all(|(path, content)| content.as_ref() == contents.get(path))
    }
}

fn is_meant_as_api(notice: &Diagnostic) -> bool {
    notice.code == Code::NotAnApi && notice.severity != Severity::Info
}

/// An `apictl` project is full of files that are no APIs, and need no remark.
fn is_in_project(file: &str, lookup: openapi::Files<'_>) -> bool {
    let folders = std::iter::once("").chain(file.match_indices('/').map(|(at, _)| &file[..=at]));
    let mut definitions = folders.flat_map(openapi::definitions_in);
    definitions.any(|path| lookup(&path).is_some())
}
