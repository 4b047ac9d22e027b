//! The files on disk.
//!
//! A [`Content`] is what one file holds, and a [`Change`] is what has happened to it. The offline commands get each
//! file once, from [`read_folder`]. `serve` gets batches of changes from [`watch`], and keeps the last good copies in
//! [`store`], each in an [`envelope`]. [`key_set`] parses the files with issuers' public keys.

pub mod envelope;
pub mod key_set;
mod read;
mod scan;
pub mod store;
pub mod watch;

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

use crate::base::{Code, Diagnostic, FileKey, Origin, Span, Text};
pub use read::{ReadError, digest};
pub use store::Ownership;
pub use watch::{Signal, Watcher};

#[derive(Clone)]
pub enum Content {
    Text(Arc<Text>),
    Zip { name: Arc<str>, bytes: Bytes },
    Unreadable(Arc<Diagnostic>),
}

pub enum Change {
    Written(Content),
    /// The file was deleted, but goes on serving for a grace period in which it may come back.
    Leaving,
    Gone,
}

impl Content {
    pub fn new(path: &Path, bytes: Vec<u8>, origin: Origin) -> Content {
        let name = path.to_string_lossy();
        if origin == Origin::Api && path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("zip")) {
            return Content::Zip { name: name.into(), bytes: bytes.into() };
        }
        Content::Text(Text::decode(name, &bytes, origin))
    }

    /// Reads a file without waiting for a writer to finish.
    pub fn read(path: &Path, origin: Origin) -> Content {
        read_bytes(path).map_or_else(|error| error.into_content(path), |bytes| Content::new(path, bytes, origin))
    }

    /// The file as the user would name it.
    pub fn name(&self) -> &str {
        match self {
            Content::Text(text) => &text.name,
            Content::Zip { name, .. } => name,
            Content::Unreadable(problem) => &problem.span.text.name,
        }
    }

    /// Gives the bytes without copying them.
    pub fn shared_bytes(&self) -> Bytes {
        Bytes::from_owner(self.clone())
    }

    pub fn bytes(&self) -> &[u8] {
        match self {
            Content::Text(text) => text.content.as_bytes(),
            Content::Zip { bytes, .. } => bytes,
            Content::Unreadable(_) => &[],
        }
    }
}

impl AsRef<[u8]> for Content {
    fn as_ref(&self) -> &[u8] {
        self.bytes()
    }
}

/// An unreadable file equals nothing, not even itself.
impl PartialEq for Content {
    fn eq(&self, other: &Content) -> bool {
        let is_readable = |content: &Content| !matches!(content, Content::Unreadable(_));
        let has_same_bytes = || std::ptr::eq(self.bytes(), other.bytes()) || self.bytes() == other.bytes();
        is_readable(self) && is_readable(other) && self.name() == other.name() && has_same_bytes()
    }
}

pub fn read_bytes(path: &Path) -> Result<Vec<u8>, ReadError> {
    Ok(read::open(path)?.bytes)
}

/// Says that `folder` holds no file that could be an API. `are_kept` tells that the last APIs go on serving.
pub fn empty_folder(folder: &Path, are_kept: bool) -> Diagnostic {
    let span = Span::whole_file(&folder.to_string_lossy());
    if are_kept {
        return Diagnostic::error(Code::FolderEmpty, &span, "the API folder is empty, so the last APIs go on serving")
            .help("put the files back; to serve none, set `keepLastApis = false` under [adapter] in config.toml");
    }
    Diagnostic::warning(Code::FolderEmpty, &span, "the API folder is empty, so there are no routes")
        .help("add an API file, or check the volume")
}

/// Reads every API file in `folder`. The diagnostics are about the folders and links that could not be listed.
pub fn read_folder(folder: &Path) -> (Vec<(FileKey, Change)>, Vec<Diagnostic>) {
    let listing = scan::list_folder(folder);
    let read = |(key, _): (FileKey, _)| (key.clone(), Change::Written(Content::read(&folder.join(&*key), Origin::Api)));
    (listing.files.into_iter().map(read).collect(), listing.problems)
}
