//! Any order of edits, answers, pauses and reconnects.

use std::collections::{BTreeSet, HashSet, VecDeque};
use std::time::{Duration, Instant};

use super::proxy::Proxy;
use super::{Files, api};
use crate::base::text::FileKey;
use crate::envoy::resource::Kind;
use crate::xds::message::{Protocol, Request, Response};
use crate::xds::session::Session;

const FILES: usize = 14;

struct World {
    rng: fastrand::Rng,
    now: Instant,
    files: Files,
    session: Session,
    proxy: Proxy,
    responses: VecDeque<Response>,
    requests: VecDeque<Request>,
    /// Files whose routes the proxy has accepted, and which were never deleted.
    serving: BTreeSet<FileKey>,
    deleted: HashSet<FileKey>,
    story: Vec<String>,
}

impl World {
    fn new(seed: u64, protocol: Protocol) -> World {
        let (files, now, mut proxy) = (Files::new(), Instant::now(), Proxy::new(protocol));
        World {
            rng: fastrand::Rng::with_seed(seed),
            session: Session::new(protocol, files.target.clone(), 0, now),
            requests: proxy.connect().into(),
            responses: VecDeque::new(),
            serving: BTreeSet::new(),
            deleted: HashSet::new(),
            story: vec![format!("seed {seed} over {protocol:?}")],
            now,
            files,
            proxy,
        }
    }

    #[track_caller]
    fn check(&self, holds: bool, what: &str) {
        assert!(
            holds,
            "{what}\n{}\n…\n{}",
            self.story[0],
            self.story[self.story.len().saturating_sub(70)..].join("\n")
        );
    }

    fn set(&mut self, file: &str, text: Option<String>) {
        self.story.push(format!("edit {file}: {text:?}"));
        if text.is_none() {
            self.serving.remove(file);
            self.deleted.insert(file.into());
        }
        self.session.set_target(self.files.set(file, text));
    }

    /// Most files share a prefix, whose table is split and joined as they come and go.
    fn edit(&mut self, number: usize, may_poison: bool) {
        let base = if number < 3 { format!("own{number}") } else { format!("api/n{number}") };
        let mut or_poison = |good: [&'static str; 3]| {
            if may_poison && self.rng.u8(..14) == 0 { "poison" } else { self.rng.choice(good).unwrap() }
        };
        let (host, path) = (or_poison(["10.0.0.1", "10.0.0.2", "name"]), or_poison(["x", "x", "y"]));
        let text = (self.rng.u8(..4) > 0).then(|| api(&base, host, path, &self.rng.u8(1..4).to_string()));
        self.set(&number.to_string(), text);
    }

    fn reconnect(&mut self) {
        self.story.push("reconnect".into());
        self.session = Session::new(self.proxy.protocol, self.files.target.clone(), self.rng.u64(..), self.now);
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
        self.story.push(format!(
            "server gets {:?} {} {:?} {:?}",
            Kind::of(&request.type_url),
            request.nonce,
            request.error,
            request.interest
        ));
        self.session.receive(request, self.now);
    }

    fn deliver_response(&mut self) {
        let Some(response) = self.responses.pop_front() else { return };
        let names: Vec<_> = response.resources.iter().map(|resource| &resource.name).collect();
        self.story.push(format!(
            "proxy gets {:?} {} {names:?} less {:?}",
            Kind::of(&response.type_url),
            response.nonce,
            response.removed
        ));
        self.requests.extend(self.proxy.take(response));
        let (clusters, tables) = (&self.proxy.held[Kind::Cluster], &self.proxy.held[Kind::Table]);
        let missing =
            tables.values().flat_map(|table| &table.summary.clusters).find(|name| !clusters.contains_key(*name));
        self.check(missing.is_none(), &format!("a route has lost its cluster {missing:?}"));
        let routed: BTreeSet<FileKey> = tables.values().flat_map(|table| table.summary.files.iter().cloned()).collect();
        self.check(self.serving.is_subset(&routed), &format!("{:?} lost their routes", &self.serving - &routed));
        if !self.proxy.misreports() {
            self.serving = routed.into_iter().filter(|file| !self.deleted.contains(file)).collect();
        }
    }

    fn settle(&mut self) {
        let start = self.story.len();
        for _ in 0..2000 {
            self.run_server();
            match (self.requests.is_empty() && self.responses.is_empty(), self.session.wake()) {
                (true, None) => return,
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
        (0..FILES).for_each(|number| self.edit(number, false));
        for _ in 0..250 {
            match self.rng.u8(..40) {
                0..5 => {
                    let number = self.rng.usize(..FILES);
                    self.edit(number, may_poison);
                }
                // No server can serve a proxy that gives it wrong versions.
                5 if may_reconnect && !self.proxy.misreports() => {
                    self.reconnect();
                    // Between the first requests and their responses.
                    (0..FILES).take(self.rng.usize(..4)).for_each(|number| self.edit(number, may_poison));
                }
                // Short of the longest wait for DNS, after which a route moves with no acknowledgement.
                6 => self.now += Duration::from_millis(self.rng.u64(..300)),
                7 => self.settle(),
                8..24 => self.deliver_request(),
                _ => self.deliver_response(),
            }
            self.run_server();
        }
        self.settle();
        let is_synced = self.session.is_synced(&self.files.target.snapshot);
        self.check(is_synced || !self.session.nacks().is_empty(), "the proxy is behind, and no reason is given");

        for (file, text) in self.files.texts.clone().into_iter().filter(|(_, text)| text.contains("poison")) {
            self.set(&file, Some(text.replace("poison", "mended")));
        }
        self.settle();
        let snapshot = &self.files.target.snapshot;
        for kind in Kind::all() {
            let (held, wanted) = (self.proxy.held[kind].values(), snapshot.resources(kind).iter());
            self.check(held.eq(wanted), &format!("the proxy ends with other resources of {kind:?}"));
        }
        self.check(
            self.session.is_synced(snapshot) && self.session.nacks().is_empty(),
            "the session does not see that",
        );
    }
}

fn run_seeds(may_poison: bool, may_reconnect: bool) {
    let setting = |name, default| std::env::var(name).map_or(default, |number| number.parse().unwrap());
    for seed in setting("MODEL_FIRST_SEED", 0)..setting("MODEL_SEEDS", 100) {
        for protocol in [Protocol::Delta, Protocol::Sotw] {
            World::new(seed, protocol).run(may_poison, may_reconnect);
        }
    }
}

#[test]
fn edits_and_reconnects_end_in_sync_and_no_route_loses_its_cluster() {
    run_seeds(false, true);
}

#[test]
fn so_do_edits_and_refusals() {
    run_seeds(true, false);
}

#[test]
fn so_do_all_three() {
    run_seeds(true, true);
}
