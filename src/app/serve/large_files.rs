//! Large files are parsed on a thread of their own, so that the edits of other files need not wait for them.

use std::collections::HashSet;
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};

use crate::base::FileKey;
use crate::catalog::{Catalog, ParsedAhead};
use crate::input::source::{Change, Signal};

/// A file of this size takes about 10 ms to parse.
const LARGE_BYTES: usize = 256 << 10;

type Changes = Vec<(FileKey, Change)>;

#[derive(Default)]
pub struct LargeFiles {
    /// The changes that the thread is working on.
    running: Option<(Changes, Receiver<ParsedAhead>)>,
    /// The changes that wait for the thread, in order.
    waiting: Changes,
}

impl LargeFiles {
    /// The files whose changes are held.
    pub fn files(&self) -> impl Iterator<Item = &FileKey> {
        self.running.iter().flat_map(|(changes, _)| changes).chain(&self.waiting).map(|(file, _)| file)
    }

    /// Holds back the changes of large files. Returns the changes that the thread has finished, and then the others.
    pub fn pass(&mut self, changes: Changes, catalog: &Catalog) -> (Changes, ParsedAhead) {
        let (mut ready, parsed) = match self.running.as_ref().map(|(_, result)| result.try_recv()) {
            None | Some(Err(TryRecvError::Empty)) => Default::default(),
            Some(result) => (self.running.take().map(|(done, _)| done).unwrap_or_default(), result.unwrap_or_default()),
        };
        // One file's changes keep their order.
        let mut held: HashSet<FileKey> = self.files().cloned().collect();
        for (file, change) in changes {
            if held.contains(&file) || catalog.largest_text_for(&file, &change) >= LARGE_BYTES {
                held.insert(file.clone());
                self.waiting.push((file, change));
            } else {
                ready.push((file, change));
            }
        }
        (ready, parsed)
    }

    /// Waits for the thread, and returns all held changes, followed by `changes`.
    pub fn release(&mut self, changes: Changes) -> (Changes, ParsedAhead) {
        let finish = |(done, result): (Changes, Receiver<ParsedAhead>)| (done, result.recv().unwrap_or_default());
        let (mut ready, parsed) = self.running.take().map(finish).unwrap_or_default();
        ready.extend(self.waiting.drain(..).chain(changes));
        (ready, parsed)
    }

    /// Starts to parse the waiting changes, unless the thread is busy. It wakes `watcher` when they are parsed.
    pub fn start(&mut self, catalog: &Catalog, watcher: &Sender<Signal>) {
        if self.running.is_some() || self.waiting.is_empty() {
            return;
        }
        let (unparsed, watcher, (sender, result)) = (catalog.unparsed(&self.waiting), watcher.clone(), mpsc::channel());
        // With no thread there is no result, and the catalog parses the files itself.
        let thread = std::thread::Builder::new().name("parser".into()).stack_size(8 << 20);
        drop(thread.spawn(move || {
            sender.send(unparsed.parse()).ok();
            watcher.send(Signal::Wake).ok();
        }));
        self.running = Some((std::mem::take(&mut self.waiting), result));
    }
}
