//! Lists the API folder. It reads no file, so it is cheap enough to repeat.

use std::collections::{HashSet, VecDeque};
use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use super::read::Stamp;
use crate::base::diagnostic::{Code, Diagnostic};
use crate::base::endpoint_certificates;
use crate::base::text::{FileKey, Span};

/// A temporary file that has not changed for this long was left behind.
const LONGEST_COPY: Duration = Duration::from_secs(30);

/// A device and an inode.
pub type FolderId = (u64, u64);

#[derive(Default)]
pub struct Found {
    pub files: Vec<(FileKey, Stamp)>,
    /// Each as the start of its files' keys: empty, or ending in a slash.
    pub folders: Vec<(String, FolderId)>,
    /// Folders whose files are neither known to be there nor to be gone.
    pub closed: Vec<String>,
    pub problems: Vec<Diagnostic>,
    /// Some tool is copying a file under a temporary name.
    pub is_copying: bool,
}

pub fn is_hidden(name: &str) -> bool {
    name.starts_with('.')
        || name.ends_with('~')
        || (name.starts_with('#') && name.ends_with('#'))
        || ["__MACOSX", "lost+found"].contains(&name)
}

pub fn is_document(name: &str) -> bool {
    let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension);
    !is_hidden(name) && ["yaml", "yml", "json", "zip"].iter().any(|known| known.eq_ignore_ascii_case(extension))
}

/// As a tool names a file while it copies it: `.shop.yaml.Xa3k9Z` for `rsync`, or `shop.yaml.part`.
fn is_temporary(name: &str) -> bool {
    name.rsplit_once('.').is_some_and(|(rest, suffix)| {
        let is_from_rsync = rest.strip_prefix('.').is_some_and(is_document) && suffix.len() == 6;
        is_from_rsync || ["part", "partial", "filepart"].contains(&suffix)
    })
}

fn whole_folder(path: &Path) -> Span {
    Span::whole_file(path.to_string_lossy().trim_end_matches('/'))
}

fn problem(path: &Path, message: String, help: &str) -> Diagnostic {
    Diagnostic::warning(Code::Unreadable, &whole_folder(path), message).help(help)
}

pub fn folder(root: &Path) -> Found {
    let mut found = Found::default();
    let mut seen = HashSet::new();
    // Links come last, so that a folder that is also linked to keeps its own name.
    let mut queue = VecDeque::from([String::new()]);
    while let Some(prefix) = queue.pop_front() {
        let path = root.join(&prefix);
        let listed = path.metadata().and_then(|metadata| {
            let id = (metadata.dev(), metadata.ino());
            if !seen.insert(id) {
                let message = "this link leads to a folder that is read already, so it is passed over".into();
                found.problems.push(problem(&path, message, "remove the link"));
                return Ok(());
            }
            list(&path, &prefix, &mut found, &mut queue)?;
            found.folders.push((prefix.clone(), id));
            Ok(())
        });
        if let Err(error) = listed {
            let help = match prefix.is_empty() {
                true => "create it, check its permissions, or name another with --apis",
                false => "check its permissions, or move it out of the API folder",
            };
            found.problems.push(problem(&path, format!("cannot read this folder: {error}"), help));
            found.closed.push(prefix);
        }
    }
    found
}

fn list(path: &Path, prefix: &str, found: &mut Found, queue: &mut VecDeque<String>) -> io::Result<()> {
    let mut entries = fs::read_dir(path)?.map(|entry| entry.map(|entry| (entry.file_name(), entry)));
    let mut entries: Vec<_> = entries.by_ref().collect::<io::Result<_>>()?;
    entries.sort_unstable_by(|(a, _), (b, _)| a.cmp(b));
    if path.ends_with(endpoint_certificates::FOLDER)
        && entries.iter().any(|(name, _)| !is_hidden(&name.to_string_lossy()))
    {
        found.problems.push(endpoint_certificates::not_supported(&whole_folder(path)));
    }
    for (name, entry) in entries {
        let shown = name.to_string_lossy();
        found.is_copying |=
            is_temporary(&shown) && entry.metadata().is_ok_and(|file| Stamp::of(&file).age() < LONGEST_COPY);
        if is_hidden(&shown) {
            continue;
        }
        let is_link = entry.file_type().is_ok_and(|kind| kind.is_symlink());
        let metadata = if is_link { entry.path().metadata() } else { entry.metadata() };
        let is_folder = metadata.as_ref().is_ok_and(fs::Metadata::is_dir);
        match metadata {
            _ if name.to_str().is_none() && (is_folder || is_document(&shown)) => {
                let message = "this name is not UTF-8, so it is passed over".into();
                found.problems.push(problem(&entry.path(), message, "rename it"));
            }
            _ if is_folder && is_link => queue.push_back(format!("{prefix}{shown}/")),
            _ if is_folder => queue.push_front(format!("{prefix}{shown}/")),
            _ if is_document(&shown) => {
                let stamp = metadata.map(|metadata| Stamp::of(&metadata)).unwrap_or_default();
                found.files.push((format!("{prefix}{shown}").into(), stamp));
            }
            Err(error) if is_link => {
                found.problems.push(problem(
                    &entry.path(),
                    format!("cannot follow this link: {error}"),
                    "mend or remove it",
                ));
                found.closed.push(format!("{prefix}{shown}/"));
            }
            _ => {}
        }
    }
    Ok(())
}
