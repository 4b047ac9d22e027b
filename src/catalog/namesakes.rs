//! API files that would have one name in Envoy's counters, such as `a/b.yaml` and `a-b.json`.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::version::Version;
use crate::base::FileKey;
use crate::model::slug;

/// The API files of each slug.
#[derive(Default)]
pub struct Namesakes(BTreeMap<String, Vec<FileKey>>);

impl Namesakes {
    /// Records whether `file` is an API. Returns the other file that thereby gains or loses its only namesake.
    pub fn set(&mut self, file: &FileKey, is_api: bool) -> Option<FileKey> {
        let slug = slug(file);
        let mut files = self.0.remove(&slug).unwrap_or_default();
        let was_api = files.contains(file);
        files.retain(|other| other != file);
        let affected = if files.len() == 1 && was_api != is_api { files.first().cloned() } else { None };
        if is_api {
            files.push(file.clone());
        }
        if !files.is_empty() {
            files.shrink_to_fit();
            self.0.insert(slug, files);
        }
        affected
    }

    /// Every API file.
    pub fn files(&self) -> impl Iterator<Item = &FileKey> + Clone {
        self.0.values().flatten()
    }

    /// Tells each of one file's versions whether the file has a namesake.
    pub fn mark(&self, mut versions: Vec<Version>) -> Vec<Version> {
        for version in &mut versions {
            let has_namesake = self.0.get(&slug(&version.api.inputs.file)).is_some_and(|files| files.len() > 1);
            if version.api.has_namesake != has_namesake {
                Arc::make_mut(&mut version.api).has_namesake = has_namesake;
            }
        }
        versions
    }
}
