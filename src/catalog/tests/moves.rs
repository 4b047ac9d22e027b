//! Deployments that deal the same routes out to other files, with their deletions and writes in any order.

use std::collections::BTreeMap;
use std::time::Instant;

use fastrand::Rng;

use super::{config, written};
use crate::base::FileKey;
use crate::catalog::{Catalog, Grace, State};
use crate::input::source::Change;

const ROUTES: usize = 6;
const TARGET: &str = "target";

fn layout(rng: &mut Rng) -> BTreeMap<&'static str, String> {
    let mut paths: BTreeMap<&str, String> = BTreeMap::new();
    for route in 0..ROUTES {
        let operation = rng.choice(["{}", "{$ref: target}"]).unwrap();
        *paths.entry(rng.choice(["a", "b", "c", "d", "e"]).unwrap()).or_default() +=
            &format!("/r{route}: {{get: {operation}}}, ");
    }
    let apis =
        paths.into_iter().map(|(file, paths)| (file, format!("{{openapi: 3.0.3, host: b, paths: {{{paths}}}}}")));
    apis.chain([(TARGET, format!("x-timeouts: {}", rng.u8(1..9)))]).collect()
}

#[test]
fn every_route_has_one_owner_at_every_step_of_any_deployment() {
    for seed in 0..std::env::var("MOVE_SEEDS").map_or(100, |count| count.parse().unwrap()) {
        let mut rng = Rng::with_seed(seed);
        let (mut catalog, mut grace, mut old) = (Catalog::new(config("")), Grace::default(), layout(&mut rng));
        catalog.apply(None, old.iter().map(|(file, text)| written(file, text)).collect());
        // One deployment may begin within the grace of another.
        let mut leaving: Vec<FileKey> = Vec::new();
        for round in 0..4 {
            let new = layout(&mut rng);
            let deleted = old.keys().filter(|file| !new.contains_key(*file) || rng.bool());
            let mut steps: Vec<(FileKey, Change)> = deleted.map(|&file| (file.into(), Change::Leaving)).collect();
            rng.shuffle(&mut steps);
            for (file, text) in &new {
                let earliest = steps.iter().position(|(deleted, _)| **deleted == **file).map_or(0, |at| at + 1);
                steps.insert(rng.usize(earliest..=steps.len()), written(file, text));
            }
            leaving.extend(old.keys().map(|&file| FileKey::from(file)));
            leaving.retain(|file| !new.contains_key(&**file));
            let mut apply = |changes: Vec<(FileKey, Change)>, is_over: bool, has_new_config: bool| {
                let before = catalog.view();
                let applied = catalog.apply(has_new_config.then(|| config("")), changes);
                let after = catalog.view();
                grace.apply(&before, &after, &applied.updates, Instant::now(), |_| is_over);
                let served = after.with_apis(grace.apis());
                let mut paths: Vec<&str> = served.routes().map(|(_, route)| &*route.id.path.text).collect();
                paths.sort_unstable();
                assert_eq!(
                    paths,
                    (0..ROUTES).map(|route| format!("/r{route}")).collect::<Vec<_>>(),
                    "seed {seed}, round {round}"
                );
                assert!(
                    !is_over || after.files.values().all(|file| file.state.is_none_or(|state| state == State::Live)),
                    "seed {seed}"
                );
            };
            while !steps.is_empty() {
                apply(steps.drain(..rng.usize(1..=steps.len().min(3))).collect(), false, rng.u8(..10) == 0);
            }
            if rng.bool() {
                apply(leaving.drain(..).map(|file| (file, Change::Gone)).collect(), true, false);
            }
            old = new;
        }
    }
}
