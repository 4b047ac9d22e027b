//! Documents that are no APIs. Those that a `$ref` names need no remark. Of the others, each that looks like an API
//! gets a warning, and the rest get one remark together.

use std::collections::HashMap;

use imbl::OrdMap;

use super::parsed::ParsedFile;
use crate::base::diagnostic::{Diagnostic, Severity};
use crate::base::text::{FileKey, counted};

#[derive(Default)]
pub struct Fragments {
    /// For each path, the number of files whose `$ref`s name it.
    mentions: HashMap<FileKey, usize>,
    /// With the remark that each would get.
    all: HashMap<FileKey, Diagnostic>,
    pub strays: Strays,
}

/// The remarks on those that nothing names, the warnings first. Copies share their structure.
#[derive(Clone, Default)]
pub struct Strays(OrdMap<(Severity, FileKey), Diagnostic>);

impl Fragments {
    /// Replaces what the `old` text of `file` said.
    pub fn update(&mut self, file: &FileKey, old: Option<&ParsedFile>, new: Option<&ParsedFile>) {
        for path in old.iter().flat_map(|old| &old.mentions) {
            self.mentions.entry(path.clone()).and_modify(|count| *count -= 1);
        }
        for path in new.iter().flat_map(|new| &new.mentions) {
            *self.mentions.entry(path.clone()).or_default() += 1;
        }
        if let Some(remark) = self.all.remove(file) {
            self.strays.0.remove(&(remark.severity, file.clone()));
        }
        self.all.extend(new.and_then(|new| Some((file.clone(), Diagnostic::clone(new.remark.as_ref()?)))));
        for path in [old, new].into_iter().flatten().flat_map(|parsed| &parsed.mentions).chain([file]) {
            if self.mentions.get(path) == Some(&0) {
                self.mentions.remove(path);
            }
            let Some(remark) = self.all.get(path) else { continue };
            if self.mentions.contains_key(path) {
                self.strays.0.remove(&(remark.severity, path.clone()));
            } else {
                self.strays.0.insert((remark.severity, path.clone()), remark.clone());
            }
        }
    }
}

impl Strays {
    pub fn remarks(&self) -> Vec<Diagnostic> {
        let mut remarks = Vec::new();
        for mut remark in self.0.values().cloned() {
            let (is_last, more) = (remark.severity == Severity::Info, self.0.len() - remarks.len() - 1);
            if is_last && more > 0 {
                remark.message +=
                    &format!("; the same goes for {} that no `$ref` names", counted(more, "more file", "more files"));
            }
            remarks.push(remark);
            if is_last {
                break;
            }
        }
        remarks
    }
}
