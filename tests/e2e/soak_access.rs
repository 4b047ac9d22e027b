//! Edits, NACKs, reconnects, crashes, and a key server that fails, stalls and rotates, while callers with and without credentials keep asking.
//! `scripts/soak` runs the long form.

use fastrand::Rng;
use serde_json::json;

use crate::access::{ENFORCE, SCHEMES};
use crate::soak::{prefixes, setting};
use crate::support::backend::Mood;
use crate::support::gateway::Plan;
use crate::support::key_server::KeyServer;
use crate::support::load::Load;
use crate::support::tokens::Issuer;
use crate::support::*;

/// The first are always there. The others come and go, which splits their prefix and joins it again.
const STEADY_APIS: usize = 6;
const ALL_APIS: usize = 11;

/// Each takes a token with `admin` or the client's key, and none takes a token with only `guest`.
const REQUIREMENTS: [&str; 5] = [
    "[{oauth: [admin]}]",
    "[{header: []}, {query: []}]",
    "[{oauth: [admin], header: []}, {cookie: []}]",
    "[{oauth: [admin]}, {query: [steady]}]",
    "[{cookie: []}, {oauth: [admin, other]}, {oauth: [admin]}]",
];

const BINDINGS: &str = "header.clients = ['app']\nquery.clients = ['app', 'other']\ncookie.clients = []\n";

fn file(number: usize, backend: &str, rng: &mut Rng) -> String {
    let [of_api, own] = [(); 2].map(|()| rng.choice(REQUIREMENTS).unwrap());
    let base_path = if number == 0 { "/{tenant}/n0".into() } else { format!("/api/n{number}") };
    format!(
        "openapi: 3.1.0\nx-wso2-basePath: '{base_path}'\nx-timeouts: {}\nsecurity: {of_api}\n\
         x-wso2-production-endpoints: {{urls: ['{backend}']}}\n\
         paths:\n  /x: {{get: {{}}}}\n  /y:\n    get:\n      security: {own}\n  /*: {{get: {{security: []}}}}{SCHEMES}",
        rng.u64(20..60)
    )
}

#[test]
fn no_stranger_gets_in_and_no_good_request_fails() {
    Protocol::each(|protocol| {
        let (edits, seed) = (setting("SOAK_EDITS", 80), setting("SOAK_SEED", 1));
        let (plan, mut rng, backends) = (Plan::new(), Rng::with_seed(seed), [Backend::start(), Backend::start()]);
        let (corp, partner) = (Issuer::new(&plan.site, "corp"), Issuer::unknown("partner"));
        let key_server = KeyServer::start("", &[&partner]);
        let bound = |number| format!("[apis.'{number}.yaml'.schemes]\n{BINDINGS}");
        let config = |rng: &mut Rng| {
            let visitor = corp.table().replace("issuers.corp", "issuers.visitor").replace("corp.test", "visitor.test");
            [
                prefixes("/api", seed + 1, protocol).as_str(),
                // Envoy refuses every cluster with TLS.
                "[router.upstream.tls]\nciphers = 'NOSUCH'\ndisableSslVerification = true\n",
                ENFORCE,
                &corp.table(),
                rng.choice(["", "forwardClaims.sub = 'x-user'\n"]).unwrap(),
                &partner.table().replace("partner.json", &key_server.keys_url()),
                rng.choice(["refresh = 1\n", "refresh = 2\n"]).unwrap(),
                if rng.bool() { &visitor } else { "" },
                &format!("[security.clients.app]\nkeys = ['steady', 'k{}']\nroles = ['steady']\n", rng.u32(..)),
                &(0..STEADY_APIS).map(bound).collect::<String>(),
                "[security.clients.other]\nkeys = ['other']\napis = []\n# the end\n",
            ]
            .concat()
        };
        plan.site.write("config.toml", &config(&mut rng));
        let write = |site: &Site, number: usize, text: &str| site.write(&format!("apis/{number}.yaml"), text);
        (0..STEADY_APIS).for_each(|number| write(&plan.site, number, &file(number, &backends[0].url(), &mut rng)));
        let keys = api("keys", &format!("security: [{{header: []}}]\npaths: {{/x: {{get: {{}}}}}}{SCHEMES}"));
        plan.site.write("apis/keys.yaml", &keys);
        plan.site.write("apis/tokens.yaml", &api("tokens", "paths: {/x: {get: {}}}"));
        bulk::crowd(&plan.site);
        let mut gateway = plan.start(protocol);
        gateway.converge();
        // And every table with seven templates in a path.
        gateway.envoy.set_runtime("re2.max_program_size.error_level=36");
        gateway.expects_refusals = true;

        let load = |apis: usize, callers: &[(&str, String)], is_good: fn(&Reply) -> bool| {
            let paths = (0..apis).flat_map(|number| {
                ["x", "y"].map(|path| format!("/{}/n{number}/{path}", if number == 0 { "acme" } else { "api" }))
            });
            let targets: Vec<String> = paths
                .flat_map(|path| {
                    callers.iter().map(move |(key, token)| format!("{path}?key={key}\nx-key: {key}\n{token}"))
                })
                .collect();
            Load::checked(gateway.port, &targets.iter().map(|target| &**target).collect::<Vec<_>>(), 1, is_good)
        };
        let [admin, guest] = ["admin", "guest"].map(|scope| json!({"scope": scope}));
        let good = load(
            STEADY_APIS,
            &[("steady", corp.bearer(admin.clone())), ("steady", partner.bearer(admin.clone()))],
            |reply| reply.status == 200,
        );
        let strangers =
            [("", "a: b".into()), ("other", corp.bearer(guest)), ("wrong", Issuer::unknown("partner").bearer(admin))];
        let kept_out = load(ALL_APIS, &strangers, |reply| (401..=404).contains(&reply.status));

        let (mut kills, mut rotations, mut latest) = (0, 0, Issuer::unknown("partner"));
        for _ in 0..edits {
            let number = rng.usize(..ALL_APIS);
            let text = file(number, &rng.choice(&backends).unwrap().url(), &mut rng);
            match rng.u8(..14) {
                0..3 => gateway.site.write("config.toml", &config(&mut rng)),
                3 => gateway.site.write(
                    "config.toml",
                    &config(&mut rng).replace(rng.choice(["apis = ", "mode", "[security]"]).unwrap(), "oops"),
                ),
                4 => gateway.site.write(
                    "corp.json",
                    &json!({"keys": [Issuer::unknown("next").public_key(), corp.public_key()]}).to_string(),
                ),
                5 if number < STEADY_APIS => {
                    let (good, slip) = rng
                        .choice([("  security", "  securty"), ("components", "oops"), ("paths:", "paths: [")])
                        .unwrap();
                    write(&gateway.site, number, &text.replace(good, slip))
                }
                12 => write(&gateway.site, number, &text.replace("x-timeouts: ", "x-timeouts: soon # ")),
                13 if rng.u8(..4) == 0 => {
                    // A key is revoked beside a wrong value, and hourgate then crashes onto a broken file.
                    let port = gateway.port;
                    let works = || {
                        let headers = ["x-key: passing", &corp.bearer(json!({"scope": "admin"}))];
                        Connection::open(port).unwrap().request("GET", "/keys/x", &headers, b"").unwrap().status == 200
                    };
                    gateway.site.write("config.toml", &config(&mut rng).replace("'steady'", "'steady', 'passing'"));
                    wait_until("the key to work", works);
                    gateway.site.write("config.toml", &format!("{}[traffic]\nwindow = 'long'\n", config(&mut rng)));
                    wait_until("the key to be revoked", || !works());
                    gateway.server.process.kill();
                    gateway.site.write("config.toml", "[");
                    gateway.server.restart();
                    gateway.server.wait_for_status("Envoy to be back", |status| !status["proxies"][0].is_null());
                    sleep(200);
                    assert!(!works(), "the key is back");
                }
                6 => write(&gateway.site, number, &text.replace("http://127", "https://127")),
                9 => {
                    write(&gateway.site, number, &text.replace("/x:", "/{a}/{b}/{c}/{d}/{e}/{f}/{g}: {get: {}}\n  /x:"))
                }
                7 | 8 if number >= STEADY_APIS => {
                    drop(std::fs::remove_file(gateway.site.path(&format!("apis/{number}.yaml"))))
                }
                _ => write(&gateway.site, number, &text),
            }
            match rng.u8(..20) {
                0 => key_server.backend.set(rng.choice([Mood::Hangs, Mood::Answers(500), Mood::Answers(404)]).unwrap()),
                1 => key_server.backend.set_body(rng.choice(["", "<html>", r#"{"keys": [{}]}"#]).unwrap()),
                2 | 3 => {
                    let next = Issuer::unknown("partner");
                    key_server.publish(&[&next, &partner]);
                    key_server.backend.set(Mood::Well);
                    let former = std::mem::replace(&mut latest, next);
                    if rng.u8(..4) == 0 {
                        rotations += 1;
                        let ask =
                            |issuer: &Issuer| gateway.request("GET", "/tokens/x", &[&issuer.bearer(json!({}))]).status;
                        wait_until("the rotation", || (ask(&former), ask(&latest)) == (401, 200));
                    }
                }
                _ => {}
            }
            sleep(rng.u64(..40));
            if rng.u8(..10) == 0 {
                kills += 1;
                gateway.server.restart();
                if rng.bool() {
                    gateway.server.wait_for_status("Envoy to be back", |status| !status["proxies"][0].is_null());
                }
            }
        }
        gateway.site.write("config.toml", &config(&mut rng).replace("'steady'", "'steady', 'last'"));
        (0..ALL_APIS).for_each(|number| write(&gateway.site, number, &file(number, &backends[0].url(), &mut rng)));
        gateway.wait_synced();
        assert_eq!(
            gateway
                .request("GET", "/api/n1/y?key=last", &["x-key: last", &corp.bearer(json!({"scope": "admin"}))])
                .status,
            200
        );
        let (good, kept_out) = (good.assert_no_failure(), kept_out.assert_no_failure());
        println!(
            "{protocol:?}, seed {seed}: {edits} edits of access, {kills} kills, {rotations} rotations checked, {good} requests served and {kept_out} kept out"
        );
    });
}
