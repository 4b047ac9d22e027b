//! Random edits and crashes under steady load. `scripts/soak` runs the long form.

use std::time::{Duration, Instant};

use crate::support::gateway::Plan;
use crate::support::load::Load;
use crate::support::*;

/// These are never removed, and take the long requests.
const LASTING: usize = 4;
/// Most share a prefix, and there are about as many of those as it takes to split its table.
const APIS: usize = 20;

pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// The start of config.toml. Each seed names the prefix over one protocol, and not over the other.
pub fn prefixes(prefix: &str, seed: u64, protocol: Protocol) -> String {
    let list = if (seed + protocol as u64).is_multiple_of(2) { prefix } else { "" };
    format!("[router]\nsharedPrefixes = '{list}'\n")
}

fn base(number: usize) -> String {
    match number % 5 {
        0 => format!("own{number}"),
        _ => format!("api/v1/n{number}"),
    }
}

/// Each backend has a path of its own, so a route that moved to a new cluster without its new path is caught.
pub fn is_consistent(reply: &Reply) -> bool {
    reply.status == 200
        && reply.json()["target"].as_str().unwrap().starts_with(&format!("/on{}/", reply.json()["port"]))
}

struct Soak {
    gateway: Gateway,
    rng: fastrand::Rng,
    backends: [Backend; 2],
    prefixes: String,
    load: Load,
    /// The file of each API that exists, and its timeout unless it is broken.
    files: [Option<(String, Option<u64>)>; APIS],
    /// Kills, and those that left half a state file.
    kills: (usize, usize),
}

fn text(number: usize, seconds: u64, backends: &[Backend], rng: &mut fastrand::Rng) -> String {
    let (host, port) = (rng.choice(["127.0.0.1", "localhost"]).unwrap(), rng.choice(backends).unwrap().port);
    let retries = rng.choice(["", "", "  advanceEndpointConfig: {retryConfig: {count: 1}}\n"]).unwrap();
    let rest = format!(
        "{retries}x-timeouts: {{route: {seconds}, connect: {}}}\npaths: {{'/x/{{id}}': {{get: {{}}}}}}",
        rng.u8(5..8)
    );
    api(&base(number), &rest).replace("BACKEND", &format!("{host}:{port}/on{port}"))
}

impl Soak {
    fn edit(&mut self) {
        let (number, seconds) = (self.rng.usize(..APIS), self.rng.u64(20..60));
        let (site, target) = (&self.gateway.site, format!("/{}/x/1", base(number)));
        let good = text(number, seconds, &self.backends, &mut self.rng);
        match (&mut self.files[number], self.rng.u8(..12)) {
            (absent @ None, _) => {
                site.write(&absent.insert((format!("apis/{number}-{seconds}.yaml"), Some(seconds))).0, &good);
                wait_until("the new API", || {
                    let reply = self.gateway.get(&target);
                    reply.status != 404 && reply.deadline() == seconds
                });
                self.load.targets.write().unwrap().push(target);
            }
            (present @ Some(_), 0..5) if number >= LASTING => {
                self.load.targets.write().unwrap().retain(|other| *other != target);
                site.remove(&present.take().unwrap().0);
            }
            (Some((file, timeout)), 5) => {
                site.write(
                    file,
                    &good[..self.rng.usize(good.find("x-timeouts: {").unwrap() + 13..good.find("}\npaths").unwrap())],
                );
                *timeout = None;
            }
            (Some((file, timeout)), 6) => {
                // A rename is known by the file's text, so hourgate must have seen that under both names.
                if timeout.is_none() {
                    self.gateway.wait_synced();
                }
                let old = std::mem::replace(file, format!("apis/{number}-renamed{}.yaml", self.rng.u32(..)));
                std::fs::rename(site.path(&old), site.path(file)).unwrap();
                self.gateway.wait_synced();
            }
            (_, 7) => site.write(
                "config.toml",
                &format!(
                    "{}[router.upstream.timeouts]\npoolIdleTimeout = {}",
                    self.prefixes,
                    self.rng.choice(["9", "30", "["]).unwrap()
                ),
            ),
            (Some((file, timeout)), _) => {
                site.write(file, &good);
                *timeout = Some(seconds);
            }
        }
    }

    /// At a random moment, or as soon as a state file is being written.
    fn crash(&mut self) {
        let folder = self.gateway.site.path(".hourgate");
        let is_writing =
            || std::fs::read_dir(&folder).unwrap().flatten().any(|file| file.path().extension().unwrap() == "tmp");
        let until = Instant::now() + Duration::from_micros(self.rng.u64(..30_000));
        let aims = self.rng.bool();
        while Instant::now() < until && !(aims && is_writing()) {
            std::thread::yield_now();
        }
        self.gateway.server.process.kill();
        self.kills = (self.kills.0 + 1, self.kills.1 + usize::from(is_writing()));
        self.gateway.server.restart();
    }
}

#[test]
fn no_request_fails_through_random_edits_and_crashes() {
    Protocol::each(|protocol| {
        let (edits, seed) = (setting("SOAK_EDITS", 100), setting("SOAK_SEED", 1));
        let (plan, mut rng, backends) =
            (Plan::new(), fastrand::Rng::with_seed(seed), [Backend::start(), Backend::start()]);
        let files =
            std::array::from_fn(|number| (number < APIS / 2).then(|| (format!("apis/{number}.yaml"), Some(20))));
        (0..APIS / 2)
            .for_each(|number| plan.site.write(&format!("apis/{number}.yaml"), &text(number, 20, &backends, &mut rng)));
        bulk::crowd(&plan.site);
        let prefixes = prefixes("/api/v1", seed, protocol);
        plan.site.write("config.toml", &prefixes);
        let gateway = plan.start(protocol);
        let start = |count: usize, query: &str, clients: usize| {
            let targets: Vec<String> = (0..count).map(|number| format!("/{}/x/1{query}", base(number))).collect();
            Load::checked(
                gateway.port,
                &targets.iter().map(|target| &**target).collect::<Vec<_>>(),
                clients,
                is_consistent,
            )
        };
        let (load, long) = (start(APIS / 2, "", 2), start(LASTING, "?delay=1500", LASTING));
        let mut soak = Soak { gateway, rng, backends, prefixes, load, files, kills: (0, 0) };
        for _ in 0..edits {
            soak.edit();
            match soak.rng.u8(..10) {
                0 => soak.crash(),
                _ => sleep(soak.rng.u64(..40)),
            }
        }
        soak.gateway.wait_synced();
        for (number, file) in soak.files.iter().enumerate() {
            let reply = soak.gateway.get(&format!("/{}/x/1", base(number)));
            match file {
                Some((_, Some(seconds))) => assert_eq!(reply.deadline(), *seconds, "{file:?}"),
                _ => assert_eq!(reply.status, if file.is_some() { 200 } else { 404 }, "{number} {file:?}"),
            }
        }
        assert_eq!(soak.gateway.envoy.changes()[0], 1);
        let (short, long, (kills, torn)) = (soak.load.assert_no_failure(), long.assert_no_failure(), soak.kills);
        println!(
            "{protocol:?}, seed {seed}: {edits} edits, {kills} kills ({torn} in a state write), {short} requests and {long} long ones, none failed"
        );
    });
}
