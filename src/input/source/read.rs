//! Reads one file without ever blocking, and tells whether somebody is still writing it.

use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::Content;
use crate::base::diagnostic::{Code, Diagnostic};
use crate::base::limits;
use crate::base::text::Span;

/// Differs whenever a file has changed, unless it changed twice within the file system's clock tick.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    inode: (u64, u64),
    size: u64,
    modified: (i64, i64),
    changed: (i64, i64),
}

impl Stamp {
    pub fn of(metadata: &Metadata) -> Stamp {
        Stamp {
            inode: (metadata.dev(), metadata.ino()),
            size: metadata.size(),
            modified: (metadata.mtime(), metadata.mtime_nsec()),
            changed: (metadata.ctime(), metadata.ctime_nsec()),
        }
    }

    pub fn at(path: &Path) -> Stamp {
        path.metadata().map(|metadata| Stamp::of(&metadata)).unwrap_or_default()
    }

    /// Whether another write could still get the same stamp. The coarsest clocks tick every 2 s.
    pub fn is_recent(self) -> bool {
        self.age() <= Duration::from_secs(2)
    }

    /// In whole seconds.
    pub fn age(self) -> Duration {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs() as i64;
        Duration::from_secs(now.abs_diff(self.changed.0))
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Problem {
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

impl Problem {
    /// The process is short of descriptors or memory, which says nothing of the file.
    pub fn is_passing(&self) -> bool {
        matches!(self, Problem::Io(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM)))
    }

    pub fn into_content(self, path: &Path) -> Content {
        let (code, help) = match self {
            Problem::TooLarge => (Code::LimitExceeded, "split it, or leave out what routing does not need"),
            Problem::Io(_) => (Code::Unreadable, "check its permissions, and where any link leads"),
            _ => (Code::Unreadable, "put a regular file in its place"),
        };
        let span = Span::whole_file(&path.to_string_lossy());
        Content::Unreadable(Arc::new(Diagnostic::error(code, &span, self.to_string()).help(help)))
    }
}

pub struct Opened {
    file: File,
    pub bytes: Vec<u8>,
    /// From before the bytes were read.
    pub stamp: Stamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Writer {
    None,
    Active,
    Unknown,
}

pub fn open(path: &Path) -> Result<Opened, Problem> {
    let classify = |error: io::Error| match error.kind() {
        io::ErrorKind::NotFound if path.is_symlink() => Problem::Dangling,
        io::ErrorKind::NotFound | io::ErrorKind::NotADirectory => Problem::Missing,
        _ => Problem::Io(error),
    };
    // Merely opening a FIFO would release a writer that waits on it.
    if !path.metadata().map_err(classify)?.is_file() {
        return Err(Problem::Special);
    }
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path).map_err(classify)?;
    let metadata = file.metadata()?;
    if metadata.len() > limits::FILE_BYTES {
        return Err(Problem::TooLarge);
    }
    let mut bytes = Vec::with_capacity(metadata.len() as usize + 1);
    if (&file).take(limits::FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > limits::FILE_BYTES {
        return Err(Problem::TooLarge);
    }
    Ok(Opened { file, bytes, stamp: Stamp::of(&metadata) })
}

impl Opened {
    /// Whether the bytes may be those of a half-written file.
    pub fn writer(&self) -> Writer {
        let writer = probe(&self.file);
        let is_unchanged = self.file.metadata().is_ok_and(|now| Stamp::of(&now) == self.stamp);
        if is_unchanged && self.stamp.size == self.bytes.len() as u64 { writer } else { Writer::Active }
    }
}

/// Linux grants a read lease only while nobody has the file open for writing, and only to its owner or root.
#[cfg(target_os = "linux")]
fn probe(file: &File) -> Writer {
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
    let is_remote = || {
        const REMOTE: [u32; 3] = [0x6969, 0xFF53_4D42, 0xFE53_4D42];
        rustix::fs::fstatfs(file).is_ok_and(|system| REMOTE.contains(&(system.f_type as u32)))
    };
    if is_refused && !is_remote() { Writer::Active } else { Writer::Unknown }
}

#[cfg(not(target_os = "linux"))]
fn probe(_: &File) -> Writer {
    Writer::Unknown
}
