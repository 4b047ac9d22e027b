//! `traffic/` in the state folder: a file for each slice, and one for the latest timeouts.

use std::collections::HashSet;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::history::Slices;
use crate::input::source::{Ownership, envelope::Unusable};
use crate::traffic::proto::{LatestTimeouts, Slice, TimedOutRequest, record::Content};
use crate::traffic::{Moment, format};

const TIMEOUTS: &str = "timeouts.pb";
const UNFINISHED: &str = "unfinished.tmp";

/// How long to wait for the first attempt to lock the state folder, which comes just after a start.
const LOCK_WAIT: Duration = Duration::from_secs(5);

pub struct Folder {
    path: PathBuf,
    ownership: Box<dyn Fn() -> Ownership + Send + Sync>,
}

fn name_of(slice: &Slice) -> String {
    format!("{}-{}.pb", slice.start, slice.end)
}

fn is_slice_name(name: &str) -> bool {
    let times = name.strip_suffix(".pb").and_then(|stem| stem.split_once('-'));
    times.is_some_and(|(start, end)| start.parse::<Moment>().is_ok() && end.parse::<Moment>().is_ok())
}

impl Folder {
    pub fn within(state_folder: &Path, ownership: impl Fn() -> Ownership + Send + Sync + 'static) -> Folder {
        Folder { path: state_folder.join("traffic"), ownership: Box::new(ownership) }
    }

    pub fn ownership(&self) -> Ownership {
        let start = Instant::now();
        while (self.ownership)() == Ownership::Untried && start.elapsed() < LOCK_WAIT {
            std::thread::sleep(Duration::from_millis(1));
        }
        (self.ownership)()
    }

    fn names(&self) -> HashSet<String> {
        let entries = fs::read_dir(&self.path).into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().into_string().ok()).collect()
    }

    /// A file that cannot be used is left out, with a warning.
    pub fn load(&self) -> (Slices, Vec<TimedOutRequest>) {
        let (mut slices, mut timeouts) = (Slices::new(), Vec::new());
        for name in self.names().into_iter().filter(|name| name == TIMEOUTS || is_slice_name(name)) {
            let path = self.path.join(&name);
            match fs::read(&path).map_err(Unusable::Io).and_then(|bytes| format::decode(&bytes)) {
                Ok(Content::Slice(slice)) => slices.push(Arc::new(slice)),
                Ok(Content::LatestTimeouts(latest)) => timeouts = latest.requests,
                Ok(Content::Summary(_) | Content::Pools(_)) => {}
                Err(problem) => tracing::warn!("{path:?} {problem}, so the traffic in it is left out"),
            }
        }
        // After a crash, both a joined slice and its parts may be there.
        slices.sort_by_key(|slice| (slice.start, std::cmp::Reverse(slice.end)));
        slices.dedup_by(|later, earlier| earlier.start <= later.start && later.end <= earlier.end);
        (slices, timeouts)
    }

    /// Writes the slices that have no file, or all if they `have_changed`, and then removes the other slices' files.
    pub fn store(&self, slices: &Slices, have_changed: bool, timeouts: Option<Vec<TimedOutRequest>>) -> io::Result<()> {
        let mut others = self.names();
        for slice in slices.iter().filter(|slice| !others.remove(&name_of(slice)) || have_changed) {
            self.write(&name_of(slice), Content::Slice(Slice::clone(slice)))?;
        }
        for name in others.iter().filter(|name| is_slice_name(name)) {
            fs::remove_file(self.path.join(name))?;
        }
        timeouts.map_or(Ok(()), |requests| self.write(TIMEOUTS, Content::LatestTimeouts(LatestTimeouts { requests })))
    }

    fn write(&self, name: &str, content: Content) -> io::Result<()> {
        // The state folder itself is not created here, as it belongs to the process that has locked it.
        if !self.path.is_dir() {
            DirBuilder::new().mode(0o700).create(&self.path)?;
        }
        let unfinished = self.path.join(UNFINISHED);
        let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&unfinished)?;
        file.write_all(&format::encode(content))?;
        file.sync_data()?;
        fs::rename(unfinished, self.path.join(name))
    }
}
