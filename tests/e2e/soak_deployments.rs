//! Real deployments and ordinary mistakes in a random order, under steady load. `scripts/soak` runs the long form.

use std::collections::BTreeMap;
use std::fs;

use fastrand::Rng;

use crate::soak::{is_consistent, setting};
use crate::support::gateway::Plan;
use crate::support::load::Load;
use crate::support::site::Output;
use crate::support::*;

const OPERATIONS: usize = 12;
const FILES: [&str; 7] = ["a.yaml", "b.yaml", "m.yaml", "z.yaml", "team/a.yaml", "team/z.yaml", "old/deep/m.yaml"];
const CONFIG: &str = "[adapter]\nkeepLastApis = true\n[environments.prod]\n[security]\nmode = 'closed'\n";
/// Closes `/shop/files/secret`, which an open `/shop/files/*` would take.
const CLOSER: &str = "closed.yaml";

/// The API folder: each file with its text.
type Tree = BTreeMap<&'static str, String>;

/// The same routes every time, dealt out to other files.
fn tree(seconds: u64, backends: &[Backend], rng: &mut Rng) -> Tree {
    let mut paths: BTreeMap<&str, String> = BTreeMap::new();
    let files = rng.choose_multiple(FILES, 4);
    let others = [("files/*", "{}".to_owned()), ("files/secret", "{$ref: UP/closed.yaml}".to_owned())];
    let plain = (0..OPERATIONS).map(|number| (format!("op{number}"), "{}".to_owned()));
    for (path, operation) in plain.chain(others.map(|(path, operation)| (path.into(), operation))) {
        let file = *rng.choice(&files).unwrap();
        let operation = operation.replace("UP/", &"../".repeat(file.matches('/').count()));
        *paths.entry(file).or_default() += &format!("  /{path}:\n    get: {operation}\n");
    }
    let port = rng.choice(backends).unwrap().port;
    let text = |paths: String| {
        let rest = format!("x-wso2-disable-security: true\nx-timeouts: {seconds}\npaths:\n{paths}");
        api("shop", &rest).replace("BACKEND", &format!("127.0.0.1:{port}/on{port}"))
    };
    let apis = paths.into_iter().map(|(file, paths)| (file, text(paths)));
    apis.chain([(CLOSER, "summary: Closed\nx-wso2-disable-security: false\n".into())]).collect()
}

struct Soak {
    gateway: Gateway,
    backends: [Backend; 2],
    rng: Rng,
    /// What was last deployed, and its timeout.
    tree: Tree,
    seconds: u64,
    /// The API folder has a slip.
    has_slip: bool,
    done: BTreeMap<&'static str, usize>,
}

impl Soak {
    fn shell(&self, script: &str) {
        let mut command = self.gateway.site.program("bash");
        Output::of(command.args(["-ec", &format!("cd conf; {script}")])).exits(0);
    }

    /// Puts a new tree in `next/`.
    fn stage(&mut self) {
        self.seconds = 20 + (self.seconds + 1) % 30;
        (self.tree, self.has_slip) = (tree(self.seconds, &self.backends, &mut self.rng), false);
        drop(fs::remove_dir_all(self.gateway.site.path("next")));
        self.tree.iter().for_each(|(file, text)| self.gateway.site.write(&format!("next/{file}"), text));
    }

    /// Until hourgate has read the files and stored what serves, as it has by the time that a person acts again.
    fn settle(&self) {
        self.gateway.server.wait_until_read();
        let stored = || fs::read_dir(self.gateway.site.path(".hourgate")).into_iter().flatten().flatten();
        let latest = || stored().filter_map(|file| file.metadata().ok()?.modified().ok()).max();
        wait_until("the state", || latest().is_some_and(|at| at.elapsed().unwrap_or_default().as_millis() > 300));
    }

    fn step(&mut self, kind: usize) -> &'static str {
        match kind {
            0 => {
                self.stage();
                self.shell(
                    "git() { command git --git-dir=repository -c user.name=Soak -c user.email=soak@example.test \"$@\"; }
                     git init -q; GIT_INDEX_FILE=$PWD/next.index git --work-tree=next add -A
                     commit=$(git commit-tree -m Next $(GIT_INDEX_FILE=$PWD/next.index git write-tree))
                     git --work-tree=apis add -A; git --work-tree=apis checkout -qf $commit",
                );
                "git checkout"
            }
            1 => {
                self.stage();
                let when =
                    self.rng.choice(["--delete", "--delete-before", "--delete-after", "--delete --inplace"]).unwrap();
                self.shell(&format!("rsync -r --checksum {when} next/ apis/"));
                "rsync --delete"
            }
            2 => {
                self.stage();
                let everything = self.rng.choice(["apis", "apis/*"]).unwrap();
                self.shell(&format!("rm -rf {everything}"));
                let mut files: Vec<_> = self.tree.iter().collect();
                self.rng.shuffle(&mut files);
                for (file, text) in files {
                    sleep(self.rng.u64(..700));
                    self.gateway.site.write(&format!("apis/{file}"), text);
                }
                "rm -rf and a slow copy"
            }
            3 => {
                self.settle();
                let (file, text) =
                    self.rng.choice(self.tree.iter().filter(|(file, _)| **file != CLOSER).collect::<Vec<_>>()).unwrap();
                let (file, text) = match self.rng.u8(..7) {
                    0 => (file, text.replace("paths", "pahts")),
                    1 => (file, text[..text.find("paths").unwrap()].into()),
                    2 => (file, text.replacen("get", "gte", 1)),
                    3 => (file, text.replace("basePath", "basePth")),
                    4 => (file, text.replace("disable-security", "disable-securty")),
                    5 => (&CLOSER, "summary: Closed\n".into()),
                    _ => (&CLOSER, String::new()),
                };
                self.gateway.site.write(&format!("apis/{file}"), &text);
                self.has_slip = true;
                "a slip in a file"
            }
            4 => {
                let mistakes =
                    [("prod", "Prod"), ("prod", "staging"), ("environments", "enviroments"), ("mode", "mod")];
                let (right, wrong) = self.rng.choice(mistakes).unwrap();
                self.gateway.site.write("config.toml", &CONFIG.replace(right, wrong));
                self.settle();
                if self.rng.bool() {
                    self.gateway.server.restart();
                    self.gateway.server.wait_for_status("the proxy", |status| status["proxies"][0].is_object());
                }
                self.gateway.site.write("config.toml", CONFIG);
                "a slip in config.toml, or a vanished environment"
            }
            5 => {
                self.stage();
                self.shell("rsync -r --checksum --delete next/ apis/");
                self.gateway.converge();
                self.gateway.server.process.kill();
                self.shell("rm -r .hourgate");
                let files: Vec<_> = self.tree.iter().filter(|(file, _)| **file != CLOSER).collect();
                let (file, text) =
                    self.rng.choice(files).map(|(file, text)| (format!("apis/{file}"), &**text)).unwrap();
                let (file, good, broken) = self.rng.choice([(&*file, text, "{"), ("config.toml", CONFIG, "")]).unwrap();
                self.gateway.site.write_bytes(file, broken.as_bytes());
                self.gateway.server.respawn();
                sleep(self.rng.u64(500..2500));
                self.gateway.site.write(file, good);
                self.gateway.server.restart();
                self.gateway.converge();
                "a new replica with a broken or empty file"
            }
            _ => {
                self.gateway.wait_synced();
                self.settle();
                self.gateway.server.process.kill();
                // With no state, a slip cannot be told from the last good version.
                let state = if !self.has_slip && self.rng.bool() { "rm -r .hourgate" } else { "" };
                let folder = self.rng.choice(["", "mkdir apis"]).unwrap();
                self.shell(&format!("mv apis away\n{state}\n{folder}"));
                self.gateway.server.respawn();
                sleep(self.rng.u64(500..2500));
                self.shell("mv -T away apis");
                self.gateway.server.wait_ready();
                "a restart with the folder missing or empty"
            }
        }
    }
}

#[test]
fn no_request_fails_and_none_gets_in_through_deployments_and_mistakes() {
    const KINDS: usize = 7;
    Protocol::each(|protocol| {
        let (steps, seed) = (setting("SOAK_EDITS", 60) as usize / 5, setting("SOAK_SEED", 1));
        let (plan, mut rng, backends) = (Plan::new(), Rng::with_seed(seed), [Backend::start(), Backend::start()]);
        let tree = tree(20, &backends, &mut rng);
        tree.iter().for_each(|(file, text)| plan.site.write(&format!("apis/{file}"), text));
        plan.site.write("config.toml", CONFIG);
        let gateway = plan.start_with(protocol, "--env prod");
        let targets: Vec<String> = (0..OPERATIONS).map(|number| format!("/shop/op{number}")).collect();
        let targets: Vec<&str> = targets.iter().map(String::as_str).chain(["/shop/files/a%2Fb"]).collect();
        let open = Load::checked(gateway.port, &targets, 2, is_consistent);
        let closed =
            Load::checked(gateway.port, &["/shop/files/secret", "/shop/files//secret"], 1, |reply| reply.status == 401);
        let mut soak = Soak { gateway, backends, rng, tree, seconds: 20, has_slip: false, done: BTreeMap::new() };
        let mut kinds: Vec<usize> = (0..steps).map(|step| step % KINDS).collect();
        soak.rng.shuffle(&mut kinds);
        for kind in kinds.into_iter().chain([1]) {
            let name = soak.step(kind);
            *soak.done.entry(name).or_default() += 1;
            match soak.rng.u8(..4) {
                0 if !soak.has_slip => soak.gateway.server.restart(),
                1 => soak.gateway.wait_synced(),
                _ => sleep(soak.rng.u64(..300)),
            }
            assert!(!open.has_failed() && !closed.has_failed(), "after {name}: {:?}", [open, closed].map(Load::finish));
        }
        soak.gateway.converge();
        assert!(targets.iter().all(|target| soak.gateway.deadline(target) == soak.seconds));
        assert_eq!(soak.gateway.envoy.changes()[0], 1);
        let (served, refused) = (open.assert_no_failure(), closed.assert_no_failure());
        println!(
            "{protocol:?}, seed {seed}: {:?}; {served} requests served and {refused} refused, as they should",
            soak.done
        );
    });
}
