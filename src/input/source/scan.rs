//! Lists the API folder. It reads no file, so it is cheap enough to repeat.

use std::collections::{HashSet, VecDeque};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use super::read::Stamp;
use crate::base::{Code, Diagnostic, FileKey, Span, endpoint_certificates};

/// A temporary file that has not changed for this long was left behind.
const LONGEST_COPY: Duration = Duration::from_secs(30);

/// A device and an inode.
pub type FolderId = (u64, u64);

#[derive(Default)]
pub struct Listing {
    pub files: Vec<(FileKey, Stamp)>,
    /// Each folder is given as the prefix of its files' keys, which is empty or ends in a slash.
    pub folders: Vec<(String, FolderId)>,
    /// The prefixes of the folders that could not be listed, whose files may or may not exist.
    pub unreadable: Vec<String>,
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

/// Whether this is the name of a copy in progress, such as `rsync`'s `.shop.yaml.Xa3k9Z`, or `shop.yaml.part`.
fn is_temporary(name: &str) -> bool {
    name.rsplit_once('.').is_some_and(|(rest, suffix)| {
        let is_from_rsync = rest.strip_prefix('.').is_some_and(is_document) && suffix.len() == 6;
        is_from_rsync || ["part", "partial", "filepart"].contains(&suffix)
    })
}

fn whole_folder(path: &Path) -> Span {
    Span::whole_file(path.to_string_lossy().trim_end_matches('/'))
}

pub fn list_folder(root: &Path) -> Listing {
    let mut listing = Listing::default();
    let mut seen = HashSet::new();
    // Links join the back of the queue, so that a folder that is also linked to keeps its own name.
    let mut queue = VecDeque::from([String::new()]);
    while let Some(prefix) = queue.pop_front() {
        let path = root.join(&prefix);
        let listed = path.metadata().and_then(|metadata| {
            let id = (metadata.dev(), metadata.ino());
            if seen.insert(id) {
                listing.add_entries(&path, &prefix, &mut queue)?;
                listing.folders.push((prefix.clone(), id));
            } else {
                let message = "this link leads to a folder that is read already, so it is passed over";
                listing.warn(&path, message, "remove the link");
            }
            Ok(())
        });
        if let Err(error) = listed {
            let help = match &*prefix {
                "" => "create it, check its permissions, or name another with --apis",
                _ => "check its permissions, or move it out of the API folder",
            };
            listing.warn(&path, &format!("cannot read this folder: {error}"), help);
            listing.unreadable.push(prefix);
        }
    }
    listing
}

impl Listing {
    fn warn(&mut self, path: &Path, message: &str, help: &str) {
        self.problems.push(Diagnostic::warning(Code::Unreadable, &whole_folder(path), message).help(help));
    }

    /// Adds the documents of one folder, and puts the prefixes of its subfolders in `queue`.
    fn add_entries(&mut self, folder: &Path, prefix: &str, queue: &mut VecDeque<String>) -> io::Result<()> {
        let mut entries = fs::read_dir(folder)?.collect::<io::Result<Vec<_>>>()?;
        entries.sort_by_cached_key(fs::DirEntry::file_name);
        let is_visible = |entry: &fs::DirEntry| !is_hidden(&entry.file_name().to_string_lossy());
        if folder.ends_with(endpoint_certificates::FOLDER) && entries.iter().any(is_visible) {
            self.problems.push(endpoint_certificates::not_supported(&whole_folder(folder)));
        }
        for entry in entries {
            let os_name = entry.file_name();
            let name = os_name.to_string_lossy();
            self.is_copying |=
                is_temporary(&name) && entry.metadata().is_ok_and(|file| Stamp::new(&file).age() < LONGEST_COPY);
            if is_hidden(&name) {
                continue;
            }
            let is_link = entry.file_type().is_ok_and(|kind| kind.is_symlink());
            let metadata = if is_link { entry.path().metadata() } else { entry.metadata() };
            let is_folder = metadata.as_ref().is_ok_and(fs::Metadata::is_dir);
            if os_name.to_str().is_none() && (is_folder || is_document(&name)) {
                self.warn(&entry.path(), "this name is not UTF-8, so it is passed over", "rename it");
            } else if is_folder && is_link {
                queue.push_back(format!("{prefix}{name}/"));
            } else if is_folder {
                queue.push_front(format!("{prefix}{name}/"));
            } else if is_document(&name) {
                self.files.push((format!("{prefix}{name}").into(), Stamp::or_default(metadata)));
            } else if is_link && let Err(error) = metadata {
                self.warn(&entry.path(), &format!("cannot follow this link: {error}"), "mend or remove it");
                self.unreadable.push(format!("{prefix}{name}/"));
            }
        }
        Ok(())
    }
}
