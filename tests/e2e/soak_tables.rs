//! Random edits of `[apis]` tables, slips among them, and crashes under steady load. `scripts/soak` runs the long form.

use fastrand::Rng;

use crate::soak::{is_consistent, setting};
use crate::support::gateway::Plan;
use crate::support::load::Load;
use crate::support::*;

const APIS: usize = 12;
const FILE: &str =
    "{openapi: 3.1.0, paths: {/*: {get: {}}, '/x/{id}': {get: {}}, /admin/env: {get: {operationId: env}}}}";

/// Each text that a slip replaces, and with what.
const SLIPS: [(&str, &str); 9] = [
    ("timeouts", "timeots"),
    ("json'.operations", "jsn'.operations"),
    ("timeouts = ", "timeouts = 'soon' # "),
    ("expose", "expos"),
    (".operations.", "."),
    ("/admin", "/admn"),
    ("urls", "url"),
    ("timeouts = ", "timeouts = '${missing}' # "),
    ("json']", "json'"),
];

/// Whatever it says, `/x/{id}` serves on localhost and `/admin/env` is hidden.
fn table(number: usize, seconds: u64, backends: &[Backend], rng: &mut Rng) -> String {
    let (name, port) = (format!("apis.'{number}.json'"), rng.choice(backends).unwrap().port);
    let hosts = rng.choice(["", "hosts = 'localhost'\n", "hosts = ['*.test', 'localhost']\n"]).unwrap();
    let hidden = rng.choice(["'/admin/*'", "'GET /admin/env'", "env"]).unwrap();
    format!(
        "[{name}]\nurls = 'http://127.0.0.1:{port}/on{port}'\nbasePath = '/api/n{number}'\n{hosts}\
         [{name}.operations.'/x/{{id}}']\ntimeouts = {seconds}\n[{name}.operations.{hidden}]\nexpose = false\n"
    )
}

#[test]
fn no_request_fails_or_gets_in_through_edits_of_tables() {
    Protocol::each(|protocol| {
        let (edits, seed) = (setting("SOAK_EDITS", 60), setting("SOAK_SEED", 1));
        let (plan, mut rng, backends) = (Plan::new(), Rng::with_seed(seed), [Backend::start(), Backend::start()]);
        let mut timeouts = [20; APIS];
        let mut tables: Vec<String> = (0..APIS).map(|number| table(number, 20, &backends, &mut rng)).collect();
        plan.site.write("config.toml", &tables.concat());
        (0..APIS).for_each(|number| plan.site.write(&format!("apis/{number}.json"), FILE));
        let mut gateway = plan.start(protocol);
        let load = |paths: &[&str], is_good: fn(&Reply) -> bool| {
            let targets: Vec<String> =
                (0..APIS).flat_map(|number| paths.iter().map(move |path| format!("/api/n{number}{path}"))).collect();
            Load::checked(gateway.port, &targets.iter().map(|target| &**target).collect::<Vec<_>>(), 1, is_good)
        };
        let served = load(&["/x/1"], is_consistent);
        let hidden = load(&["/admin/env", "/admin//env"], |reply| reply.status == 404);
        let mut kills = 0;
        for _ in 0..edits {
            let number = rng.usize(..APIS);
            match rng.u8(..8) {
                0 => {
                    let regenerated = FILE.replace("Id: env", "Id: getEnvironment");
                    gateway
                        .site
                        .write(&format!("apis/{number}.json"), rng.choice([FILE, &regenerated, "{openapi: "]).unwrap());
                }
                1 | 2 => {
                    let ((good, slip), mut slipped) = (rng.choice(SLIPS).unwrap(), tables.clone());
                    slipped[number] = slipped[number].replace(good, slip);
                    gateway.site.write("config.toml", &slipped.concat());
                }
                _ => {
                    timeouts[number] = rng.u64(20..60);
                    tables[number] = table(number, timeouts[number], &backends, &mut rng);
                    gateway.site.write("config.toml", &tables.concat());
                }
            }
            sleep(rng.u64(..30));
            if rng.u8(..10) == 0 {
                kills += 1;
                gateway.server.restart();
            }
        }
        (0..APIS).for_each(|number| gateway.site.write(&format!("apis/{number}.json"), FILE));
        gateway.site.write("config.toml", &tables.concat());
        gateway.wait_synced();
        assert_eq!(std::array::from_fn(|number| gateway.deadline(&format!("/api/n{number}/x/1"))), timeouts);
        let (served, hidden) = (served.assert_no_failure(), hidden.assert_no_failure());
        println!(
            "{protocol:?}, seed {seed}: {edits} edits of tables, {kills} kills, {served} requests served and {hidden} kept out"
        );
    });
}
