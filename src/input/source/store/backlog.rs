//! What is yet to be written to the state folder, and in which order.

use std::collections::BTreeMap;
use std::sync::mpsc::Sender;

use super::format::RECENT_CLUSTERS;
use super::proto;
use super::proto::record::Subject;

/// Makes a record, or `None` to remove it. It runs on the store's thread, off the path to the proxies.
pub type Job = Box<dyn FnOnce() -> Option<Subject> + Send>;

/// What one edit changes. It is queued as a whole, since its records may be valid only under its config.
#[derive(Default)]
pub struct Edit {
    /// Each job, with the name of the file that it writes.
    pub records: Vec<(String, Job)>,
    pub config: Option<proto::Config>,
    /// This is dropped once the whole backlog has been written, or a write has failed.
    pub waiter: Option<Sender<()>>,
}

#[derive(Default)]
pub struct Backlog {
    records: BTreeMap<String, Job>,
    /// The config is written once no record is left.
    pub config: Option<proto::Config>,
    pub waiters: Vec<Sender<()>>,
    /// The records that must be written again once the config has been written.
    after_config: BTreeMap<String, Job>,
}

impl Backlog {
    pub fn is_empty(&self) -> bool {
        self.records.is_empty() && self.config.is_none()
    }

    pub fn add(&mut self, Edit { records, config, waiter }: Edit) {
        self.waiters.extend(waiter);
        for (name, job) in records {
            self.after_config.remove(&name);
            self.records.insert(name, job);
        }
        self.config = config.or(self.config.take());
    }

    /// The recent clusters come first, since proxies are moving to them already.
    pub fn next_record(&mut self) -> Option<(String, Job)> {
        self.records.remove_entry(RECENT_CLUSTERS).or_else(|| self.records.pop_first())
    }

    pub fn put_back(&mut self, name: String, subject: Option<Subject>) {
        self.records.insert(name, Box::new(|| subject));
    }

    pub fn put_after_config(&mut self, name: String, subject: Option<Subject>) {
        self.after_config.insert(name, Box::new(|| subject));
    }

    pub fn note_config_written(&mut self) {
        self.config = None;
        self.records.append(&mut self.after_config);
    }
}
