//! The last good files on disk, in the format of `proto/hourgate/state/v1/state.proto`.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use prost::Message;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use crate::base::diagnostic::{Code, Diagnostic};
use crate::base::text::Span;

pub mod proto {
    include!(concat!(env!("OUT_DIR"), "/hourgate.state.v1.rs"));
}

use proto::record::Subject;

const FORMAT: u32 = 1;
const CONFIG: &str = "config.pb";
const RECENT_CLUSTERS: &str = "clusters.pb";
const RETRY: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Stored {
    pub config: Option<String>,
    pub apis: Vec<proto::Api>,
    pub recent_clusters: Vec<proto::Cluster>,
}

#[derive(Debug, thiserror::Error)]
pub enum Unusable {
    #[error("is damaged")]
    Damaged,
    #[error("has format {0}, and this release reads format {FORMAT}")]
    Newer(u32),
    #[error("cannot be read: {0}")]
    Io(#[from] io::Error),
}

pub fn decode(bytes: &[u8]) -> Result<Subject, Unusable> {
    let envelope = proto::Envelope::decode(bytes).map_err(|_| Unusable::Damaged)?;
    if envelope.format > FORMAT {
        return Err(Unusable::Newer(envelope.format));
    }
    let record =
        proto::Record::decode(&*envelope.record).ok().filter(|_| envelope.checksum == xxh3_64(&envelope.record));
    record.and_then(|record| record.subject).ok_or(Unusable::Damaged)
}

fn encode(subject: Subject) -> Vec<u8> {
    let record = proto::Record { subject: Some(subject) }.encode_to_vec();
    proto::Envelope { format: FORMAT, checksum: xxh3_64(&record), record }.encode_to_vec()
}

fn warning(path: &Path, message: String, help: &str) -> Diagnostic {
    Diagnostic::warning(Code::StateUnusable, &Span::whole_file(&path.to_string_lossy()), message).help(help)
}

/// Makes a record, or `None` to remove it. It runs on the store's thread, off the path to the proxies.
type Job = Box<dyn FnOnce() -> Option<Subject> + Send>;

pub struct Store {
    jobs: mpsc::Sender<(String, Job)>,
    writer: JoinHandle<()>,
    unreadable: Vec<Diagnostic>,
    folder: Arc<Folder>,
}

impl Store {
    pub fn open(folder: &Path) -> (Store, Stored) {
        let (stored, unreadable) = load(folder);
        let (jobs, queue) = mpsc::channel();
        let folder = Arc::new(Folder { path: folder.into(), unwritable: Mutex::default(), is_filled: false.into() });
        let writer = Arc::clone(&folder);
        (Store { jobs, writer: thread::spawn(move || writer.keep_writing(&queue)), unreadable, folder }, stored)
    }

    /// Tells, once, that the folder was removed, so that everything must be saved again.
    pub fn was_wiped(&self) -> bool {
        let Folder { path, is_filled, .. } = &*self.folder;
        is_filled.load(Ordering::SeqCst) && !path.join(CONFIG).exists() && is_filled.swap(false, Ordering::SeqCst)
    }

    pub fn save_config(&self, text: String) {
        drop(self.jobs.send((CONFIG.into(), Box::new(|| Some(Subject::Config(text))))));
    }

    pub fn save_recent_clusters(&self, record: impl FnOnce() -> proto::RecentClusters + Send + 'static) {
        let job = || Some(record()).filter(|recent| !recent.clusters.is_empty()).map(Subject::RecentClusters);
        drop(self.jobs.send((RECENT_CLUSTERS.into(), Box::new(job))));
    }

    /// With no versions, the file's record is removed.
    pub fn save_api(&self, file: &str, record: impl FnOnce() -> proto::Api + Send + 'static) {
        let name = format!("api-{:032x}.pb", xxh3_128(file.as_bytes()));
        let job = || Some(record()).filter(|api| !api.versions.is_empty()).map(Subject::Api);
        drop(self.jobs.send((name, Box::new(job))));
    }

    pub fn problems(&self) -> Vec<Diagnostic> {
        let unwritable = self.folder.unwritable.lock().unwrap_or_else(PoisonError::into_inner);
        self.unreadable.iter().chain(&*unwritable).cloned().collect()
    }

    /// Returns once everything is written.
    pub fn close(self) {
        drop(self.jobs);
        drop(self.writer.join());
    }
}

fn load(folder: &Path) -> (Stored, Vec<Diagnostic>) {
    let (mut stored, mut problems) = (Stored::default(), Vec::new());
    for path in fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()) {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let is_ours = [CONFIG, RECENT_CLUSTERS, "api-"].iter().any(|start| name.starts_with(start));
        if is_ours && name.ends_with(".tmp") {
            // Left by a crash. Another replica that is writing it just now tries again.
            drop(fs::remove_file(&path));
        } else if is_ours && name.ends_with(".pb") && path.is_file() {
            match fs::read(&path).map_err(Unusable::Io).and_then(|bytes| decode(&bytes)) {
                Ok(Subject::Config(text)) => stored.config = Some(text),
                Ok(Subject::Api(api)) => stored.apis.push(api),
                Ok(Subject::RecentClusters(recent)) => stored.recent_clusters = recent.clusters,
                Err(problem) => {
                    let message = format!("this stored copy {problem}, so the file on disk serves");
                    problems.push(warning(&path, message, "delete it if this warning returns after a restart"));
                }
            }
        }
    }
    if let Some(more) = problems.len().checked_sub(1).filter(|&more| more > 0) {
        problems.truncate(1);
        problems[0].message += &format!(" (and {more} more of this kind)");
    }
    (stored, problems)
}

struct Folder {
    path: PathBuf,
    unwritable: Mutex<Option<Diagnostic>>,
    /// The config, which comes last, has been written.
    is_filled: AtomicBool,
}

impl Folder {
    fn keep_writing(&self, queue: &mpsc::Receiver<(String, Job)>) {
        let mut jobs: BTreeMap<String, Job> = BTreeMap::new();
        loop {
            let next = match jobs.is_empty() {
                true => queue.recv().map_err(mpsc::RecvTimeoutError::from),
                false => queue.recv_timeout(RETRY),
            };
            let is_closed = matches!(next, Err(mpsc::RecvTimeoutError::Disconnected));
            jobs.extend(next);
            let outcome = self.write_all(&mut jobs, queue).err().map(|error| {
                let message =
                    format!("cannot store the last good files ({error}), so a restart serves only those on disk");
                warning(&self.path, message, "name a writable folder with --state-dir")
            });
            *self.unwritable.lock().unwrap_or_else(PoisonError::into_inner) = outcome;
            if is_closed {
                return;
            }
        }
    }

    /// What fails stays in `jobs`.
    fn write_all(&self, jobs: &mut BTreeMap<String, Job>, queue: &mpsc::Receiver<(String, Job)>) -> io::Result<()> {
        loop {
            jobs.extend(queue.try_iter());
            // Proxies are moving to the clusters already, so those wait for nothing. The config comes last.
            let Some((name, job)) = jobs.remove_entry(RECENT_CLUSTERS).or_else(|| jobs.pop_first()) else {
                return Ok(());
            };
            let subject = job();
            if let Err(error) = self.write(&name, subject.clone().map(encode)) {
                jobs.insert(name, Box::new(|| subject));
                return Err(error);
            }
            self.is_filled.fetch_or(name == CONFIG, Ordering::SeqCst);
        }
    }

    fn write(&self, name: &str, bytes: Option<Vec<u8>>) -> io::Result<()> {
        let path = self.path.join(name);
        let old = path.is_file().then(|| fs::read(&path).unwrap_or_default());
        let bytes = match bytes {
            _ if bytes == old => return Ok(()),
            None => return fs::remove_file(path),
            Some(bytes) => bytes,
        };
        DirBuilder::new().recursive(true).mode(0o700).create(&self.path)?;
        let unique = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos();
        let temporary = self.path.join(format!("{name}.{unique}.tmp"));
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&temporary)?;
        // Only a copy that replaces another has anything to lose in a power cut. The clusters cannot wait.
        let must_sync = old.is_some() && name != RECENT_CLUSTERS;
        let written = file.write_all(&bytes).and_then(|()| if must_sync { file.sync_data() } else { Ok(()) });
        written.and_then(|()| fs::rename(&temporary, path)).inspect_err(|_| drop(fs::remove_file(&temporary)))
    }
}
