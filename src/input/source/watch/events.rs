//! The file system's events, as hints of where to look. The rescan finds whatever they miss.

use std::collections::{HashMap, HashSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use notify::event::{AccessKind, AccessMode, ModifyKind};
use notify::{Config, Event, EventHandler, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};

use crate::base::FileKey;
use crate::input::source::scan::{self, FolderId};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    Config,
    Api(FileKey),
}

#[derive(PartialEq)]
pub enum Hint {
    Created(Subject),
    Written {
        subject: Subject,
        expects_closing: bool,
    },
    /// The file was closed by its writer, renamed or removed.
    Closed(Subject),
    Touched(Subject),
    /// A file that is no document has appeared in the API folder, so a copy may be under way.
    Arriving,
    /// A folder or a link has changed.
    Rescan,
    /// Events were dropped.
    Lost,
}

struct Folder {
    id: FolderId,
    /// The prefix of its files' keys, or `None` if the folder holds no APIs.
    prefix: Option<String>,
    holds_config: bool,
}

pub struct Events {
    watcher: Option<RecommendedWatcher>,
    config: PathBuf,
    /// The watched folders by canonical path, which is how events name them.
    folders: HashMap<PathBuf, Folder>,
    /// The devices that have raised a close event. Some file systems never do.
    closing_devices: HashSet<u64>,
    has_warned: bool,
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

impl Events {
    pub fn new(config: &Path, handler: impl EventHandler) -> Events {
        let settings = Config::default().with_event_kinds(EventKindMask::CORE | EventKindMask::ACCESS_CLOSE);
        let watcher = RecommendedWatcher::new(handler, settings);
        if let Err(error) = &watcher {
            tracing::warn!("no file events ({error}), so edits take up to 2s to be noticed");
        }
        let (folders, closing_devices) = Default::default();
        Events { watcher: watcher.ok(), config: config.into(), folders, closing_devices, has_warned: false }
    }

    /// Watches `folders`, the parent of `root` and the folder of config.toml, and nothing else.
    /// Returns true if any watch is new, since that folder may have changed unseen.
    pub fn follow(&mut self, root: &Path, folders: &[(String, FolderId)]) -> bool {
        let mut wanted: HashMap<PathBuf, Folder> = HashMap::new();
        for (prefix, id) in folders {
            if let Ok(path) = root.join(prefix).canonicalize() {
                wanted.insert(path, Folder { id: *id, prefix: Some(prefix.clone()), holds_config: false });
            }
        }
        for (above, holds_config) in [(parent(root), false), (parent(&self.config), true)] {
            if let (Ok(path), Ok(metadata)) = (above.canonicalize(), above.metadata()) {
                let folder = Folder { id: (metadata.dev(), metadata.ino()), prefix: None, holds_config };
                wanted.entry(path).or_insert(folder).holds_config |= holds_config;
            }
        }
        let old = std::mem::replace(&mut self.folders, wanted);
        let Some(watcher) = &mut self.watcher else { return false };
        let differs =
            |from: &HashMap<PathBuf, Folder>, path: &Path, id| from.get(path).is_none_or(|other| other.id != id);
        for (path, _) in old.iter().filter(|(path, folder)| differs(&self.folders, path, folder.id)) {
            // The watch on a deleted folder is gone already.
            drop(watcher.unwatch(path));
        }
        let mut any_new = false;
        for (path, _) in self.folders.iter().filter(|(path, folder)| differs(&old, path, folder.id)) {
            any_new = true;
            if let Err(error) = watcher.watch(path, RecursiveMode::NonRecursive)
                && !std::mem::replace(&mut self.has_warned, true)
            {
                tracing::warn!("cannot watch {path:?} ({error}), so edits there take up to 2s to be noticed");
            }
        }
        any_new
    }

    /// Returns once the handler has had every event that Linux has raised so far.
    pub fn flush(&mut self) {
        if let Some(watcher) = &mut self.watcher
            && cfg!(target_os = "linux")
        {
            // The first update empties the kernel's queue. The second waits until those events have been handled.
            drop(watcher.update_paths(Vec::new()));
            drop(watcher.update_paths(Vec::new()));
        }
    }

    pub fn hints(&mut self, event: notify::Result<Event>) -> Vec<Hint> {
        let Some(event) = event.ok().filter(|event| !event.need_rescan()) else { return vec![Hint::Lost] };
        event.paths.iter().filter_map(|path| self.hint(event.kind, path)).collect()
    }

    fn hint(&mut self, kind: EventKind, path: &Path) -> Option<Hint> {
        let is_move = matches!(kind, EventKind::Remove(_) | EventKind::Modify(ModifyKind::Name(_)));
        if let Some(folder) = self.folders.get_mut(path) {
            if is_move {
                // A new folder at this path may get the same inode, and still needs a new watch.
                folder.id = FolderId::default();
            }
            return Some(Hint::Rescan);
        }
        let (folder, name) = (self.folders.get(path.parent()?)?, path.file_name()?);
        let subject = match (&folder.prefix, name.to_str()) {
            _ if folder.holds_config && Some(name) == self.config.file_name() => Subject::Config,
            (Some(prefix), Some(name)) if scan::is_document(name) && !path.is_dir() => {
                Subject::Api(format!("{prefix}{name}").into())
            }
            _ if (is_move || kind.is_create()) && (path.is_symlink() || path.is_dir()) => return Some(Hint::Rescan),
            (Some(_), Some(name)) if kind.is_create() && !scan::is_hidden(name) => return Some(Hint::Arriving),
            _ => return None,
        };
        let has_close_events = cfg!(target_os = "linux");
        match kind {
            EventKind::Access(AccessKind::Close(AccessMode::Write)) => {
                self.closing_devices.insert(folder.id.0);
                Some(Hint::Closed(subject))
            }
            EventKind::Access(_) => None,
            EventKind::Create(_) if has_close_events && !path.is_symlink() => Some(Hint::Created(subject)),
            EventKind::Modify(ModifyKind::Data(_)) if has_close_events => {
                Some(Hint::Written { subject, expects_closing: self.closing_devices.contains(&folder.id.0) })
            }
            _ if is_move => Some(Hint::Closed(subject)),
            _ => Some(Hint::Touched(subject)),
        }
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_flush_waits_for_a_slow_handler() {
    let (folder, (sender, handled)) = (tempfile::tempdir().unwrap(), std::sync::mpsc::channel());
    let mut events = Events::new(&folder.path().join("config.toml"), move |event: notify::Result<Event>| {
        std::thread::sleep(std::time::Duration::from_millis(2));
        drop(sender.send(event.unwrap().paths));
    });
    events.follow(&folder.path().join("apis"), &[]);
    for number in 0..50 {
        let path = folder.path().canonicalize().unwrap().join(number.to_string());
        std::fs::create_dir(&path).unwrap();
        events.flush();
        assert_eq!(handled.try_iter().flatten().collect::<Vec<_>>(), [path]);
    }
}
