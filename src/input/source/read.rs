//! Reads one file without ever blocking, and tells whether somebody is still writing it.

use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use xxhash_rust::xxh3::xxh3_64;

use super::Content;
use crate::base::{Code, Diagnostic, Span, limits};

/// A file's metadata, which changes with the file unless that is written twice in one tick of the file system's clock.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Stamp {
    inode: (u64, u64),
    size: u64,
    modified: (i64, i64),
    changed: (i64, i64),
}

impl Stamp {
    pub fn new(metadata: &Metadata) -> Stamp {
        Stamp {
            inode: (metadata.dev(), metadata.ino()),
            size: metadata.size(),
            modified: (metadata.mtime(), metadata.mtime_nsec()),
            changed: (metadata.ctime(), metadata.ctime_nsec()),
        }
    }

    /// A file that cannot be examined gets the default stamp.
    pub fn or_default(metadata: io::Result<Metadata>) -> Stamp {
        metadata.as_ref().map(Stamp::new).unwrap_or_default()
    }

    /// Whether another write could still get the same stamp. The coarsest clocks tick every 2 s.
    pub fn is_recent(self) -> bool {
        self.age() <= Duration::from_secs(2)
    }

    /// The time since the last change, in whole seconds.
    pub fn age(self) -> Duration {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs() as i64;
        Duration::from_secs(now.abs_diff(self.changed.0))
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("the file does not exist")]
    Missing,
    #[error("this is a link to a file that does not exist")]
    Dangling,
    #[error("this is not a regular file")]
    Special,
    #[error("this file is larger than 32 MiB")]
    TooLarge,
    #[error("cannot read this file: {0}")]
    Io(#[from] io::Error),
}

impl ReadError {
    /// Whether the process is short of descriptors or memory, which says nothing about the file.
    pub fn is_transient(&self) -> bool {
        let ReadError::Io(error) = self else { return false };
        matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM))
    }

    pub fn into_content(self, path: &Path) -> Content {
        let (code, help) = match self {
            ReadError::TooLarge => (Code::LimitExceeded, "split it, or leave out what routing does not need"),
            ReadError::Io(_) => (Code::Unreadable, "check its permissions, and where any link leads"),
            _ => (Code::Unreadable, "put a regular file in its place"),
        };
        let span = Span::whole_file(&path.to_string_lossy());
        Content::Unreadable(Arc::new(Diagnostic::error(code, &span, self.to_string()).help(help)))
    }
}

pub struct OpenFile {
    file: File,
    pub bytes: Vec<u8>,
    /// Taken before the bytes were read.
    pub stamp: Stamp,
}

/// Whether some process has a file open for writing.
#[derive(Clone, Copy)]
pub enum Writer {
    None,
    Active,
    Unknown,
}

/// Hashes a file's bytes, or else the reason that it has none, to tell whether either has changed.
pub fn digest(read: Result<&[u8], &ReadError>) -> u64 {
    read.map_or_else(|error| xxh3_64(error.to_string().as_bytes()), xxh3_64)
}

pub fn open(path: &Path) -> Result<OpenFile, ReadError> {
    let classify = |error: io::Error| match error.kind() {
        io::ErrorKind::NotFound if path.is_symlink() => ReadError::Dangling,
        io::ErrorKind::NotFound | io::ErrorKind::NotADirectory => ReadError::Missing,
        _ => ReadError::Io(error),
    };
    // Merely opening a FIFO would release a writer that waits on it.
    if !path.metadata().map_err(classify)?.is_file() {
        return Err(ReadError::Special);
    }
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path).map_err(classify)?;
    let metadata = file.metadata()?;
    if metadata.len() > limits::FILE_BYTES {
        return Err(ReadError::TooLarge);
    }
    let mut bytes = Vec::with_capacity(metadata.len() as usize + 1);
    if (&file).take(limits::FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > limits::FILE_BYTES {
        return Err(ReadError::TooLarge);
    }
    Ok(OpenFile { file, bytes, stamp: Stamp::new(&metadata) })
}

impl OpenFile {
    /// Whether the bytes may be those of a half-written file.
    pub fn writer(&self) -> Writer {
        let writer = probe_writer(&self.file);
        let is_unchanged = self.file.metadata().is_ok_and(|now| Stamp::new(&now) == self.stamp);
        if is_unchanged && self.stamp.size == self.bytes.len() as u64 { writer } else { Writer::Active }
    }
}

/// Linux grants a read lease only while nobody has the file open for writing, and only to its owner or root.
#[cfg(target_os = "linux")]
fn probe_writer(file: &File) -> Writer {
    const F_SETSIG: libc::c_int = 10;
    let control = |command: libc::c_int, argument: libc::c_int| {
        // SAFETY: the descriptor is open, and these commands take an integer.
        unsafe { libc::fcntl(std::os::fd::AsRawFd::as_raw_fd(file), command, argument) == 0 }
    };
    // A writer that comes during the lease raises a signal, and the default one would end the process.
    if control(F_SETSIG, libc::SIGURG) && control(libc::F_SETLEASE, libc::F_RDLCK) {
        control(libc::F_SETLEASE, libc::F_UNLCK);
        return Writer::None;
    }
    let is_refused = io::Error::last_os_error().kind() == io::ErrorKind::WouldBlock;
    // NFS and SMB refuse in the same way whenever the server has not delegated the file.
    const REMOTE: [u32; 3] = [0x6969, 0xFF53_4D42, 0xFE53_4D42];
    let is_remote = || rustix::fs::fstatfs(file).is_ok_and(|system| REMOTE.contains(&(system.f_type as u32)));
    if is_refused && !is_remote() { Writer::Active } else { Writer::Unknown }
}

#[cfg(not(target_os = "linux"))]
fn probe_writer(_: &File) -> Writer {
    Writer::Unknown
}
