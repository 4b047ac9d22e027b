//! Each folder of `tests/golden/` is an input, with all that the offline commands print for it in `expected/`.
//!
//! A folder has `config.toml`, `apis/` and, optionally, environment variables in `env`.
//! `scripts/regenerate` writes `expected/`.
//!
//! JSON is stored as its difference from what the folder `defaults` prints, so a change to what all gateways share
//! shows in that folder alone. A second environment differs from the first.
//! [`delta`] has the notation, and [`outline`] the layout.

mod delta;
mod outline;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde_json::Value;

use self::delta::Dictionary;
use crate::support::*;

const DEFAULTS: &str = "tests/golden/defaults";

/// What a command's JSON is stored as a difference from.
#[derive(Clone, Default)]
struct Base {
    document: Value,
    dictionary: Dictionary,
}

impl Base {
    /// Gives the delta of `json`, after checking that it expands to the same bytes. `json` becomes the next base.
    fn advance(&mut self, json: &str) -> Value {
        let document = serde_json::from_str(json).unwrap();
        let mut reader = self.dictionary.clone();
        let delta = self.dictionary.shorten(&document, &self.document);
        let expanded = reader.expand(&delta, &self.document);
        assert!(format!("{expanded:#}\n") == json, "the delta loses a part of this output:\n{json}");
        self.document = document;
        delta
    }
}

struct Case {
    folder: PathBuf,
    site: Site,
    /// Those that have routes; none if config.toml has errors.
    environments: BTreeSet<String>,
}

fn files_under(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> =
        entries.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect();
    files.sort();
    files
}

fn cases() -> Vec<Case> {
    let configs = files_under(&repository("tests/golden")).into_iter().filter(|file| file.ends_with("config.toml"));
    let cases: Vec<Case> = configs.map(|config| Case::load(config.parent().unwrap())).collect();
    assert!(cases.len() > 10);
    cases
}

/// A site with the case's config.toml and variables, and no API yet.
fn without_apis(folder: &Path) -> Site {
    let mut site = Site::new("");
    site.copy(&folder.join("config.toml"), "config.toml");
    let variables = std::fs::read_to_string(folder.join("env")).unwrap_or_default();
    site.env.extend(variables.lines().map(|line| line.split_once('=').unwrap()).map(|(a, b)| (a.into(), b.into())));
    site
}

impl Case {
    fn load(folder: &Path) -> Case {
        let site = without_apis(folder);
        site.copy(&folder.join("apis"), "apis");
        let routes = site.json("routes");
        let environments = routes.as_array().unwrap().iter().map(|route| route["environment"].as_str().unwrap().into());
        Case { folder: folder.into(), environments: environments.collect(), site }
    }

    /// Compares a command's exit status and its output, as `stored_form` gives that, with `expected/NAME.snap`.
    fn assert_prints(&self, line: &str, name: &str, stored_form: impl FnOnce(&str) -> String) {
        let output = self.site.run(line);
        assert!(output.code < 2, "{}", output.stderr);
        let printed = format!("$ hourgate {line}\n{}exit status {}", stored_form(&output.stdout), output.code);
        insta::with_settings!({
            snapshot_path => self.folder.join("expected"), prepend_module_to_snapshot => false, omit_expression => true
        }, { insta::assert_snapshot!(name, printed) });
    }

    /// Checks every command, and leaves the folder's own JSON in the bases.
    fn assert_prints_all(&self, routes: &mut Base, resources: &mut Base) {
        self.assert_prints("check", "check", str::to_owned);
        self.assert_prints("routes", "routes", str::to_owned);
        self.assert_prints("routes --format json", "routes-json", |json| {
            outline::outline(&routes.advance(json)) + "\n"
        });
        for environment in &self.environments {
            let (line, name) = (format!("translate --env {environment}"), format!("translate-{environment}"));
            self.assert_prints(&line, &name, |json| outline::outline(&resources.advance(json)) + "\n");
        }
    }

    fn assert_same_versions(&self, first: &Server, second: &Server) {
        for environment in &self.environments {
            let [first, second] = [first, second].map(|server| ads::versions(server.xds_port, environment));
            assert_eq!(first, second, "{:?} in {environment}", self.folder);
        }
    }
}

#[test]
fn each_folder_prints_what_is_expected() {
    let mut routes = Base::default();
    let mut resources = Base { document: Value::Null, dictionary: Dictionary::with_sorted_keys() };
    Case::load(&repository(DEFAULTS)).assert_prints_all(&mut routes, &mut resources);
    for case in cases().iter().filter(|case| !case.folder.ends_with(DEFAULTS)) {
        case.assert_prints_all(&mut routes.clone(), &mut resources.clone());
    }
}

/// A version is a hash of the bytes on the wire, so unlike the sorted JSON of `translate` it shows a map's order.
#[test]
fn resource_versions_are_equal_across_processes() {
    for case in cases().iter().filter(|case| !case.environments.is_empty()) {
        let first = Server::start(&case.site, &[]);
        // A map of two entries has the same order in every second process.
        for _ in 0..5 {
            case.assert_same_versions(&first, &Server::start(&Case::load(&case.folder).site, &[]));
        }
    }
}

#[test]
fn a_snapshot_built_edit_by_edit_equals_one_built_at_once() {
    let mut rng = fastrand::Rng::with_seed(1);
    for case in cases().iter().filter(|case| !case.environments.is_empty()) {
        let (site, apis) = (without_apis(&case.folder), case.folder.join("apis"));
        let server = Server::start(&site, &[]);
        // Enough guests to split the table of the first route's path, which is joined again when they leave.
        let first_path = case.site.json("routes")[0]["path"].as_str().unwrap().to_owned();
        let segment = first_path.split('/').nth(1).unwrap();
        let guest = |number: usize| {
            let text = api(&format!("{segment}/guest{number}"), "paths: {/x: {get: {}}}");
            (format!("apis/guest{number}.yaml"), site.fill(&text).into_bytes())
        };
        let own = |file: PathBuf| {
            (format!("apis/{}", file.strip_prefix(&apis).unwrap().display()), std::fs::read(&file).unwrap())
        };
        let mut edits: Vec<_> = files_under(&apis).into_iter().map(own).chain((0..33).map(guest)).collect();
        rng.shuffle(&mut edits);
        for (name, bytes) in edits {
            site.write_bytes(&name, &bytes);
            server.wait_until_read();
        }
        (0..33).for_each(|number| site.remove(&guest(number).0));
        server.wait_until_read();
        case.assert_same_versions(&Server::start(&case.site, &[]), &server);
    }
}
