//! Asks each key server for its keys, again and again, and remembers its last good reply across restarts.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;
use ring::digest::{SHA256, digest};
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep_until};

use super::fetch::{Failure, Fetched, Request};
use crate::base::{Redactable, counted, joined};
use crate::input::config::security::key_source::parse_url;
use crate::input::source::store::proto;
use crate::input::source::{Signal, key_set};

/// The pause after a failed fetch doubles from the first of these to the second.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// How long an issuer that moves to another server keeps its earlier keys, at most. The move may be meant to revoke them.
const HANDOVER: Duration = Duration::from_millis(900);

/// What is known of one key server.
#[derive(Clone, Default, PartialEq)]
pub struct Standing {
    pub last_good: Option<Fetched>,
    /// Why the latest fetch failed, and since when they all have.
    pub failure: Option<(Failure, jiff::Timestamp)>,
    /// The poll has only just started: no fetch has ended, and nor has the [`HANDOVER`].
    pub is_new: bool,
}

struct Poll {
    request: Request,
    standing: Arc<Mutex<Standing>>,
    task: AbortHandle,
}

impl Drop for Poll {
    fn drop(&mut self) {
        self.task.abort();
    }
}

pub struct KeyServers {
    /// By the [digest](url_digest) of their URL, as is the next.
    polls: BTreeMap<Vec<u8>, Poll>,
    /// What the state folder had, until the first config has taken what it needs.
    stored: HashMap<Vec<u8>, Fetched>,
    signals: mpsc::Sender<Signal>,
}

fn url_digest(url: &Redactable) -> Vec<u8> {
    digest(&SHA256, url.expose().as_bytes()).as_ref().into()
}

impl KeyServers {
    /// Each change of a [`Standing`] wakes the watcher through `signals`.
    pub fn new(stored: &proto::KeySets, signals: mpsc::Sender<Signal>) -> KeyServers {
        let open = |set: &proto::KeySet| {
            let (keys, found_at) = (key_set::parse(set.keys.as_bytes()).ok()?, parse_url(&set.found_at).ok());
            Some((set.url_digest.clone(), Fetched { keys, found_at, was_converted: set.was_converted }))
        };
        KeyServers { polls: BTreeMap::new(), stored: stored.sets.iter().filter_map(open).collect(), signals }
    }

    /// Polls the servers of `requests`, and forgets all others. Issuers with one URL share a poll. Needs a runtime.
    pub fn follow<'a>(&mut self, requests: impl Iterator<Item = &'a Request>) {
        let mut wanted: BTreeMap<Vec<u8>, Request> = BTreeMap::new();
        for request in requests {
            let shared = wanted.entry(url_digest(&request.server.url)).or_insert_with(|| request.clone());
            shared.server.refresh = shared.server.refresh.min(request.server.refresh);
        }
        let (mut former, mut stored) = (std::mem::take(&mut self.polls), std::mem::take(&mut self.stored));
        for (id, request) in wanted {
            let poll = match former.remove(&id) {
                Some(poll) if poll.request == request => poll,
                Some(poll) => self.start(request, poll.standing.lock().clone()),
                None => self.start(request, Standing { last_good: stored.remove(&id), ..Standing::default() }),
            };
            self.polls.insert(id, poll);
        }
    }

    /// Asks every server at once, without waiting for its `refresh`.
    pub fn ask_again(&mut self) {
        for (id, poll) in std::mem::take(&mut self.polls) {
            self.polls.insert(id, self.start(poll.request.clone(), poll.standing.lock().clone()));
        }
    }

    fn start(&self, request: Request, standing: Standing) -> Poll {
        let standing = Arc::new(Mutex::new(Standing { is_new: true, ..standing }));
        let task = tokio::spawn(poll(request.clone(), standing.clone(), self.signals.clone())).abort_handle();
        let (shared, signals, handover_ends) = (standing.clone(), self.signals.clone(), Instant::now() + HANDOVER);
        tokio::spawn(async move {
            sleep_until(handover_ends).await;
            shared.lock().is_new = false;
            signals.send(Signal::Wake).ok()
        });
        Poll { request, standing, task }
    }

    pub fn standing(&self, url: &Redactable) -> Standing {
        self.polls.get(&url_digest(url)).map(|poll| poll.standing.lock().clone()).unwrap_or_default()
    }

    pub fn to_store(&self) -> proto::KeySets {
        let record = |(id, poll): (&Vec<u8>, &Poll)| {
            let Fetched { keys, found_at, was_converted } = poll.standing.lock().last_good.clone()?;
            let found_at = found_at.filter(|_| !poll.request.server.url.is_secret());
            Some(proto::KeySet {
                url_digest: id.clone(),
                keys: format!(r#"{{"keys":[{}]}}"#, joined(keys.iter().map(Redactable::expose), ",")),
                found_at: found_at.map(String::from).unwrap_or_default(),
                was_converted,
            })
        };
        proto::KeySets { sets: self.polls.iter().filter_map(record).collect() }
    }
}

async fn poll(request: Request, shared: Arc<Mutex<Standing>>, signals: mpsc::Sender<Signal>) {
    let mut pause = FIRST_PAUSE;
    loop {
        let (started, before) = (Instant::now(), shared.lock().clone());
        let after = ask(&request, &before).await;
        let mut wait = request.server.refresh;
        if after.failure.is_some() {
            (wait, pause) = (wait.min(pause), LONGEST_PAUSE.min(pause * 2));
        } else {
            pause = FIRST_PAUSE;
        }
        if after != before {
            log(&request.server.url, &before, &after);
            *shared.lock() = after;
            signals.send(Signal::Wake).ok();
        }
        sleep_until(started + wait).await;
    }
}

async fn ask(request: &Request, before: &Standing) -> Standing {
    let (url, mut failure) = match request.locate().await {
        Ok(url) => (Some(url), None),
        // The keys may still be where they were, and a withdrawal must not wait for the discovery document.
        Err(failure) => {
            let known = before.last_good.as_ref().and_then(|fetched| fetched.found_at.as_ref());
            (known.filter(|url| request.server.may_ask(url)).map(|url| request.server.led_to(url)), Some(failure))
        }
    };
    let mut last_good = before.last_good.clone();
    if let Some(url) = url {
        match request.fetch(&url).await {
            Ok(fetched) => last_good = Some(fetched),
            Err(own) => failure = failure.or(Some(own)),
        }
    }
    let since = before.failure.as_ref().map_or_else(jiff::Timestamp::now, |(_, since)| *since);
    Standing { last_good, failure: failure.map(|failure| (failure, since)), is_new: false }
}

/// A failure is logged as a diagnostic, so this has only the good news.
fn log(url: &Redactable, before: &Standing, after: &Standing) {
    let (Some(Fetched { keys, .. }), None) = (&after.last_good, &after.failure) else { return };
    let known = before.last_good.as_ref().map_or(&[][..], |fetched| &fetched.keys);
    let added = keys.iter().filter(|key| !known.contains(key)).count();
    let withdrawn = known.len() + added - keys.len();
    tracing::info!("{url} gives {} ({added} new, {withdrawn} withdrawn)", counted(keys.len(), "key", "keys"));
}
