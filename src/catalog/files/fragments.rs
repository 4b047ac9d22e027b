//! A *fragment* is a document that is no API, and a *stray* is a fragment that no `$ref` names. Each stray that looks
//! like an API gets a warning, and the other strays get one remark together.

use std::collections::HashMap;

use imbl::OrdMap;

use super::parsed::ParsedFile;
use crate::base::{Diagnostic, FileKey, Severity, counted};

#[derive(Default)]
pub struct Fragments {
    /// For each path, the number of files whose `$ref`s name it.
    mentions: HashMap<FileKey, usize>,
    /// Each fragment, with the remark that it would get as a stray.
    remarks: HashMap<FileKey, Diagnostic>,
    pub strays: Strays,
}

/// The remark on each stray, with the warnings first. Copies share their structure.
#[derive(Clone, Default)]
pub struct Strays(OrdMap<(Severity, FileKey), Diagnostic>);

impl Fragments {
    /// Follows a change of `file` from `old` to `new`. `None` stands for a file that does not exist.
    pub fn update(&mut self, file: &FileKey, old: Option<&ParsedFile>, new: Option<&ParsedFile>) {
        for path in old.iter().flat_map(|old| &old.mentions) {
            self.mentions.entry(path.clone()).and_modify(|count| *count -= 1);
        }
        for path in new.iter().flat_map(|new| &new.mentions) {
            *self.mentions.entry(path.clone()).or_default() += 1;
        }
        if let Some(remark) = self.remarks.remove(file) {
            self.strays.0.remove(&(remark.severity, file.clone()));
        }
        if let Some(remark) = new.and_then(|new| new.remark.as_deref()) {
            self.remarks.insert(file.clone(), remark.clone());
        }
        for path in [old, new].into_iter().flatten().flat_map(|parsed| &parsed.mentions).chain([file]) {
            if self.mentions.get(path) == Some(&0) {
                self.mentions.remove(path);
            }
            let Some(remark) = self.remarks.get(path) else { continue };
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
        let warnings = self.0.values().take_while(|remark| remark.severity != Severity::Info).count();
        let mut remarks: Vec<Diagnostic> = self.0.values().take(warnings + 1).cloned().collect();
        let more = self.0.len() - remarks.len();
        if more > 0 {
            let files = counted(more, "more file", "more files");
            remarks[warnings].message += &format!("; the same goes for {files} that no `$ref` names");
        }
        remarks
    }
}
