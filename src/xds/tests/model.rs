//! Any order of edits, answers, pauses, reconnects and restarts.

use std::collections::{BTreeSet, HashSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::proxy::{Proxy, is_poison, kind, mentions};
use super::{Files, TLS_HOST, api};
use crate::base::FileKey;
use crate::envoy::{Kind, Resource, routing::scope};
use crate::xds::{Protocol, Request, Response, Session, Target, session::LISTENER_DRAIN};

const FILES: usize = 14;
const HOSTS: [&str; 3] = ["10.0.0.1", TLS_HOST, "name"];
const SEEDS: u64 = 60;

struct World {
    rng: fastrand::Rng,
    /// Whether an edit may be one that the proxy NACKs.
    may_poison: bool,
    now: Instant,
    files: Files,
    session: Session,
    proxy: Proxy,
    responses: VecDeque<Response>,
    requests: VecDeque<Request>,
    /// Files whose routes the proxy has accepted, and which were never deleted.
    serving: BTreeSet<FileKey>,
    deleted: HashSet<FileKey>,
    /// Whether each listener that the proxy has had names `/api`, and when it was replaced.
    listeners: HashSet<(bool, Option<Instant>)>,
    story: Vec<String>,
}

impl World {
    fn new(seed: u64, protocol: Protocol) -> World {
        let (files, now, mut proxy) = (Files::new(), Instant::now(), Proxy::new(protocol));
        World {
            rng: fastrand::Rng::with_seed(seed),
            may_poison: false,
            session: Session::new(protocol, files.target(), 0),
            requests: proxy.connect().into(),
            responses: VecDeque::new(),
            serving: BTreeSet::new(),
            deleted: HashSet::new(),
            listeners: HashSet::new(),
            story: vec![format!("seed {seed} over {protocol:?}")],
            now,
            files,
            proxy,
        }
    }

    #[track_caller]
    fn check(&self, holds: bool, what: &str) {
        let latest = &self.story[self.story.len().saturating_sub(70)..];
        assert!(holds, "{what}\n{}\n…\n{}", self.story[0], latest.join("\n"));
    }

    fn note_edit(&mut self, file: &str, text: &Option<String>) {
        self.story.push(format!("edit {file}: {text:?}"));
        if text.is_none() {
            self.serving.remove(file);
            self.deleted.insert(file.into());
        }
    }

    fn set(&mut self, file: &str, text: Option<String>) {
        self.note_edit(file, &text);
        self.session.set_target(self.files.set(file, text));
    }

    fn or_poison(&mut self, good: [&'static str; 3]) -> &'static str {
        if self.may_poison && self.rng.u8(..14) == 0 { "poison" } else { self.rng.choice(good).unwrap() }
    }

    fn random_path(&mut self) -> &'static str {
        if self.may_poison && self.rng.u8(..4) == 0 { "poison" } else { self.rng.choice(["one", "two"]).unwrap() }
    }

    /// Most files share a prefix, whose table is split and joined as they come and go.
    fn random_text(&mut self, number: usize) -> Option<String> {
        let base = if number < 3 { format!("own{number}") } else { format!("api/n{number}") };
        let (host, path) = (self.or_poison(HOSTS), self.or_poison(["x", "x", "y"]));
        let timeouts =
            if self.rng.u8(..12) == 0 { "{response: {body: Busy}}".into() } else { self.rng.u8(1..4).to_string() };
        (self.rng.u8(..4) > 0).then(|| api(&base, host, path, &timeouts))
    }

    fn edit(&mut self, number: usize) {
        let text = self.random_text(number);
        self.set(&number.to_string(), text);
    }

    fn edit_any(&mut self) {
        let number = self.rng.usize(..FILES);
        self.edit(number);
    }

    fn configure(&mut self, edit: impl FnOnce(&mut Files) -> Arc<Target>) {
        self.session.set_target(edit(&mut self.files));
        self.story.push(format!("config.toml has {:?}", self.files.parts));
    }

    fn edit_prefixes(&mut self) {
        let list = self.rng.choice(["", "/api"]).unwrap();
        self.configure(|files| files.set_prefixes(list));
    }

    /// The secrets' files come or go, and the operator has them read again.
    fn set_secret_files(&mut self, are_missing: bool) {
        self.story.push(format!("files are missing: {are_missing}"));
        self.proxy.lacks_files = are_missing;
        self.session.set_target(self.files.reread());
    }

    /// The proxy misses edits, often more than the publisher keeps whole sets of clusters for. hourgate may restart
    /// meanwhile, and more files change while it is down.
    fn outage(&mut self) {
        self.story.push("the proxy is away".into());
        (0..self.rng.usize(..40)).for_each(|_| self.edit_any());
        if self.rng.u8(..4) == 0 {
            self.edit_prefixes();
        }
        if self.rng.bool() {
            self.story.push("restart".into());
            let count = self.rng.usize(..4);
            let edits: Vec<_> = (0..count).map(|number| (number.to_string(), self.random_text(number))).collect();
            edits.iter().for_each(|(file, text)| self.note_edit(file, text));
            self.files.restart(edits);
        }
    }

    fn reconnect(&mut self) {
        self.story.push("reconnect".into());
        self.session = Session::new(self.proxy.protocol, self.files.target(), self.rng.u64(..));
        self.responses.clear();
        self.requests.clear();
        // Envoy sends these together.
        self.proxy.connect().into_iter().for_each(|request| self.session.receive(request, self.now));
    }

    fn run_server(&mut self) {
        while let Some(response) = self.session.next(self.now) {
            self.responses.push_back(response);
            self.check(self.responses.len() < 100, "responses pile up");
        }
    }

    fn deliver_request(&mut self) {
        let Some(request) = self.requests.pop_front() else { return };
        let Request { type_url, nonce, error, interest } = &request;
        self.story.push(format!("server gets {:?} {nonce} {error:?} {interest:?}", Kind::from_type_url(type_url)));
        self.session.receive(request, self.now);
    }

    fn deliver_response(&mut self) {
        let Some(response) = self.responses.pop_front() else { return };
        let names: Vec<_> = response.resources.iter().map(|resource| &resource.name).collect();
        let (kind, Response { nonce, removed, .. }) = (kind(&response), &response);
        self.story.push(format!("proxy gets {kind:?} {nonce} {names:?} less {removed:?}"));
        self.check(kind != Kind::FilterConfig || removed.is_empty(), "a filter config is removed");
        self.requests.extend(self.proxy.take(response));
        self.listeners.retain(|(_, replaced)| replaced.is_none_or(|at| self.now < at + LISTENER_DRAIN));
        if kind == Kind::Listener {
            self.note_listeners();
        }
        self.check_signposts();
        let (clusters, tables) = (&self.proxy.held[Kind::Cluster], &self.proxy.held[Kind::Table]);
        let users = tables.values().chain(self.proxy.held[Kind::Listener].values());
        let missing = users.flat_map(|user| &user.summary.clusters).find(|name| !clusters.contains_key(*name));
        self.check(missing.is_none(), &format!("a route or a listener has lost its cluster {missing:?}"));
        let routed_to = tables.values().flat_map(|table| &table.summary.clusters);
        let mut in_use = routed_to.chain(self.proxy.held[Kind::Listener].keys());
        let bare = in_use.find(|name| self.proxy.without_certificates.contains(*name));
        self.check(bare.is_none(), &format!("{bare:?} is in use, and has no certificates"));
        let in_reach = self.files_in_reach();
        self.check(self.serving.is_subset(&in_reach), &format!("{:?} lost their routes", &self.serving - &in_reach));
        if !self.proxy.misreports() {
            self.serving = in_reach.into_iter().filter(|file| !self.deleted.contains(file)).collect();
        }
    }

    fn note_listeners(&mut self) {
        let earlier = self.listeners.iter().map(|&(has_prefix, replaced)| (has_prefix, replaced.or(Some(self.now))));
        let held = self.proxy.held[Kind::Listener].values().map(|each| (mentions(each, "startsWith('/api/')"), None));
        self.listeners = earlier.chain(held).collect();
    }

    /// The files whose routes every listener finds, even a draining one.
    fn files_in_reach(&self) -> BTreeSet<FileKey> {
        let tables = self.proxy.held[Kind::Table].values();
        let is_found = |file: &FileKey, names_prefix: bool| {
            let (keyed, split) = (format!("/n{file}/"), format!("/api/n{file}/"));
            let places = if names_prefix { vec![&*keyed] } else { vec!["/api/", &split] };
            let mut held = places.iter().filter_map(|name| self.proxy.held[Kind::Table].get(*name));
            !self.files.texts.get(&**file).is_some_and(|text| text.contains("/api/"))
                || held.any(|table| table.summary.files.contains(file))
        };
        let is_in_reach = |file: &&FileKey| self.listeners.iter().all(|&(has_prefix, _)| is_found(file, has_prefix));
        tables.flat_map(|table| &table.summary.files).filter(is_in_reach).cloned().collect()
    }

    fn check_signposts(&self) {
        let (tables, scopes) = (&self.proxy.held[Kind::Table], &self.proxy.held[Kind::Scope]);
        let needs_reply = tables.values().any(|table| table.name.starts_with("/api/n") && mentions(table, "Busy"));
        let mut signposts = tables.values().filter(|table| scope::is_signpost(&table.name));
        self.check(!signposts.any(|each| needs_reply && mentions(each, "reply")), "a filter is off that a route needs");
        let same_key = scopes.keys().filter(|name| ***name == *"/api/" || scope::is_signpost(name));
        self.check(same_key.count() <= 1, "two scopes have one key");
    }

    fn has_unread_secret(&self) -> bool {
        let is_bad = |secret: &Arc<Resource>| self.proxy.lacks_files || is_poison(secret);
        self.files.target().snapshot.resources(Kind::Secret).iter().any(is_bad)
    }

    fn settle(&mut self) {
        // A secret that cannot be read is sent again without end.
        let (start, mut retries) = (self.story.len(), 0..3);
        for _ in 0..2000 {
            self.run_server();
            match (self.requests.is_empty() && self.responses.is_empty(), self.session.wake()) {
                (true, None) => return,
                (true, Some(_)) if self.has_unread_secret() && retries.next().is_none() => return,
                (true, Some(at)) => self.now = at,
                (false, _) => {
                    self.deliver_request();
                    self.deliver_response();
                }
            }
        }
        self.story.truncate(start + 25);
        self.check(false, "it never settles");
    }

    fn run(&mut self, may_poison: bool, may_reconnect: bool) {
        (0..FILES).for_each(|number| self.edit(number));
        self.may_poison = may_poison;
        for _ in 0..250 {
            match self.rng.u8(..40) {
                0..5 => self.edit_any(),
                // No server can serve a proxy that gives it wrong versions.
                5 if may_reconnect && !self.proxy.misreports() => {
                    if self.rng.u8(..3) == 0 {
                        self.outage();
                    }
                    self.reconnect();
                    // Between the first requests and their responses.
                    (0..FILES).take(self.rng.usize(..4)).for_each(|number| self.edit(number));
                }
                // Short of the longest wait for DNS, after which a route moves with no acknowledgement.
                6 => self.now += Duration::from_millis(self.rng.u64(..300)),
                7 => self.settle(),
                8 => {
                    // State of the world cannot keep a NACKed cluster's earlier version through a reconnect.
                    let must_be_good = may_reconnect && self.proxy.protocol == Protocol::Sotw;
                    let host = if must_be_good { self.rng.choice(HOSTS).unwrap() } else { self.or_poison(HOSTS) };
                    let is_on = self.rng.u8(..3) > 0;
                    self.configure(|files| files.set_collector(is_on.then_some(host)));
                }
                9 => {
                    let (trusted, keystore) = (self.random_path(), self.random_path());
                    let has_https = self.rng.u8(..3) > 0;
                    self.configure(|files| files.set_certificates(trusted, has_https.then_some(keystore)));
                }
                10 => {
                    let are_missing = may_poison && self.rng.u8(..3) == 0;
                    self.set_secret_files(are_missing);
                }
                11 if may_poison => {
                    self.story.push("the proxy reads half a renewal".into());
                    self.proxy.read_half_a_renewal();
                }
                12 if self.rng.bool() => {
                    let (host, key) = (self.rng.choice(HOSTS).unwrap(), self.or_poison(["a", "b", "c"]));
                    match self.rng.u8(..4) {
                        0 => self.configure(|files| files.set_part("security", String::new())),
                        _ => self.configure(|files| files.set_security(host, key)),
                    }
                }
                13 if self.rng.u8(..3) == 0 => self.edit_prefixes(),
                11..25 => self.deliver_request(),
                _ => self.deliver_response(),
            }
            self.run_server();
        }
        self.settle();
        let is_synced = self.session.is_synced(&self.files.target().snapshot);
        self.check(is_synced || !self.session.nacks().is_empty(), "the proxy is behind, and no reason is given");

        for (file, text) in self.files.texts.clone().into_iter().filter(|(_, text)| text.contains("poison")) {
            self.set(&file, Some(text.replace("poison", "mended")));
        }
        self.configure(|files| files.set_collector(Some("mended")));
        self.configure(|files| files.set_certificates("mended", Some("mended")));
        self.configure(|files| files.set_security("mended", "mended"));
        self.set_secret_files(false);
        self.set("tls", Some(api("tls", TLS_HOST, "x", "1")));
        self.settle();
        let snapshot = &self.files.target().snapshot;
        for kind in Kind::all() {
            let (held, published) = (self.proxy.held[kind].values(), snapshot.resources(kind).iter());
            self.check(held.eq(published), &format!("the proxy ends with other resources of {kind:?}"));
        }
        self.check(self.session.is_synced(snapshot), "the session does not see that the proxy is in sync");
        self.check(self.session.nacks().is_empty(), "a NACK outlasts its cause");
    }
}

/// `count` seeds from `first`.
fn seeds(first: Option<String>, count: Option<String>) -> Range<u64> {
    let first: u64 = first.map_or(0, |text| text.parse().unwrap());
    let count = count.map_or(SEEDS, |text| text.parse().unwrap());
    assert!(count > 0, "MODEL_SEEDS=0 would test nothing");
    first..first.checked_add(count).unwrap()
}

#[test]
fn a_first_seed_alone_runs_as_many_seeds_as_ever() {
    assert_eq!(seeds(Some("5000".into()), None), 5000..5000 + SEEDS);
    assert_eq!(seeds(Some("5000".into()), Some("1".into())), 5000..5001);
}

fn run_seeds(may_poison: bool, may_reconnect: bool) {
    for seed in seeds(std::env::var("MODEL_FIRST_SEED").ok(), std::env::var("MODEL_SEEDS").ok()) {
        World::new(seed, Protocol::Delta).run(may_poison, may_reconnect);
        World::new(seed, Protocol::Sotw).run(may_poison, may_reconnect);
    }
}

#[test]
fn edits_and_reconnects_end_in_sync_and_no_route_loses_its_cluster() {
    run_seeds(false, true);
}

#[test]
fn so_do_edits_and_nacks() {
    run_seeds(true, false);
}

#[test]
fn so_do_all_three() {
    run_seeds(true, true);
}

#[test]
fn a_listener_that_was_applied_from_a_nacked_response_keeps_its_cluster() {
    World::new(585, Protocol::Delta).run(true, true);
}
