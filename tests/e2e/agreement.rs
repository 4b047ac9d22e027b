//! `explain` against a real Envoy, on generated gateways. `AGREEMENT_ROUNDS` sets how many.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use crate::support::gateway::Plan;
use crate::support::*;

const BASES: [&str; 8] = ["", "api", "api/v1", "api/v1/a", "api/v1/b", "api/v1/a/b/a", "a", "{tenant}/a"];
const SEGMENTS: [&str; 12] =
    ["a", "b", "ab", "api", "v1", "{x}", "{y}", "{x}.json", "a{x}", "é", "{n:[0-9]{4}}", "{n=a/*}"];
const ENDINGS: [&str; 12] = ["", "", "", "", "", "/", "/*", "/{p+}", "/{*p}", "/{p:path}", "/**", "/{o?}"];
const HOSTS: [&str; 8] =
    ["", "", "", "'a.test'", "'b.test', 'x.a.test'", "'*.test'", "'*.a.test'", "'*.a.test', 'b.test'"];
const ASKED: [&str; 14] =
    ["a", "b", "ab", "api", "v1", "z", "a.json", "%61", "%c3%a9", "..", "", "a%2Fb", "a/b", "A;b"];
pub const ASKED_HOSTS: [&str; 10] = [
    "localhost",
    "a.test",
    "B.test:80",
    "x.a.test",
    "y.x.a.test",
    "test",
    "sandbox.test",
    "sandbox.a.test",
    "Sandbox.y.a.test",
    "sandbox.h",
];

/// Writes a gateway in which each operation has a timeout of its own. Gives its paths.
pub fn write_gateway(site: &Site, rng: &mut Rng) -> Vec<String> {
    let vhosts = rng.choice(["", "", "vhost = ['a.test', 'x.a.test', 'b.test']"]).unwrap();
    let mut config = format!("[router.upstream.timeouts]\nmaxRouteTimeout = 'off'\n[environments.Default]\n{vhosts}\n");
    let (mut declared, mut earlier) = (Vec::new(), Vec::<(&str, String)>::new());
    for file in 0..24 {
        let (base, mut paths, mut hidden) = (rng.choice(BASES).unwrap(), BTreeMap::new(), BTreeSet::new());
        for _ in 0..rng.usize(1..10) {
            let new: String = (0..rng.usize(1..4)).map(|_| format!("/{}", rng.choice(SEGMENTS).unwrap())).collect();
            // Another file's path, to have rivals on other hosts.
            let rival = rng.choice(&earlier).filter(|(its_base, _)| *its_base == base).map(|(_, path)| path.clone());
            let (path, method) = (
                rival.unwrap_or(new.clone() + rng.choice(ENDINGS).unwrap()),
                rng.choice(["get", "get", "post"]).unwrap(),
            );
            declared.push(format!("/{base}{path}").replace("//", "/"));
            paths.insert(path.clone(), format!("  {path:?}: {{{method}: {{x-timeouts: {}}}}}\n", 10 + declared.len()));
            let under_first_segment = format!("/{}/*", new.split('/').nth(1).unwrap());
            let wide =
                if path.starts_with(&new) && !new.starts_with("/{n=") { under_first_segment } else { path.clone() };
            hidden.extend(
                (rng.u8(..6) == 0 && hidden.is_empty())
                    .then(|| rng.choice([format!("{method} {path}"), path.clone(), wide]).unwrap()),
            );
            earlier.push((base, path));
        }
        let text = api(base, &format!("paths:\n{}", paths.into_values().collect::<String>()))
            .replace("{title: {tenant}/a}", "{}");
        site.write(
            &format!("apis/{file}.yaml"),
            &text.replace("BACKEND", rng.choice(["BACKEND", "BACKEND/v9"]).unwrap()),
        );
        config +=
            &format!("[apis.'{file}.yaml']\n{}\n", rng.choice(["", "sandboxUrls = 'http://BACKEND/test'"]).unwrap());
        config.extend(rng.choice(HOSTS).filter(|hosts| !hosts.is_empty()).map(|hosts| format!("hosts = [{hosts}]\n")));
        config.extend(hidden.iter().map(|selector| format!("operations.{selector:?}.expose = false\n")));
    }
    site.write("config.toml", &config);
    // Which file wins a conflict depends on what has served before.
    for conflict in site.json("check").as_array().unwrap().iter().filter(|each| each["severity"] == "error") {
        assert_eq!(conflict["code"], "route-conflict", "{conflict}");
        site.write(conflict["file"].as_str().unwrap().strip_prefix("conf/").unwrap(), "{openapi: 3.0.3, paths: {}}");
    }
    declared
}

pub fn request_near(path: &str, rng: &mut Rng) -> String {
    let vary = |segment: &str| match segment.contains(['{', '}', '*', 'é']) || rng.u8(..10) == 0 {
        true => rng.choice(ASKED).unwrap().to_owned(),
        false => segment.to_owned(),
    };
    let segments: Vec<String> = path[1..].replace("{n=a/*}", "a/{n}").split('/').map(vary).collect();
    format!("/{}{}", segments.join("/"), rng.choice(["", "", "/", "?q=/a"]).unwrap())
}

#[test]
fn envoy_and_explain_agree_on_generated_apis() {
    let mut outcomes: BTreeMap<&str, usize> = BTreeMap::new();
    for seed in 0..std::env::var("AGREEMENT_ROUNDS").map_or(3, |rounds| rounds.parse().unwrap()) {
        let (plan, mut rng) = (Plan::new(), Rng::with_seed(seed));
        let declared = write_gateway(&plan.site, &mut rng);
        if seed % 3 == 0 {
            bulk::crowd(&plan.site);
        }
        let gateway = plan.start(Protocol::Delta);
        for _ in 0..130 {
            let target = request_near(rng.choice(&declared).unwrap(), &mut rng);
            let (method, host) =
                (rng.choice(["GET", "GET", "GET", "POST", "OPTIONS"]).unwrap(), rng.choice(ASKED_HOSTS).unwrap());
            let reply = gateway.request(method, &target, &[&format!("host: {host}")]);
            let output = gateway.site.run(&format!("explain {method} {target} --host {host} --format json"));
            let (explained, case) =
                (output.json(), format!("seed {seed}: {method} {host} {target}: {}", output.stderr));
            let outcome = if let Some((_, allow)) = output.stderr.split_once("with Allow: ") {
                assert_eq!((reply.status, reply.head.get("allow")), (204, allow.strip_suffix(".\n")), "{case}");
                "options"
            } else if output.stderr.contains("so it gets 400") {
                assert_eq!(reply.status, 400, "{case}");
                "refused"
            } else if explained.is_null() {
                assert_eq!(reply.status, 404, "{case}");
                if output.stderr.contains("hidden") { "hidden" } else { "missed" }
            } else {
                assert_eq!(reply.status, 200, "{case} {explained}");
                assert_eq!(explained["timeouts"]["route"]["millis"], reply.deadline() * 1000, "{case}");
                assert_eq!(explained["upstreamPath"], reply.echo()["target"], "{case}");
                if explained["policy"]["hosts"]["table"].is_string() { "routed by host" } else { "routed" }
            };
            *outcomes.entry(outcome).or_default() += 1;
        }
    }
    println!("{outcomes:?}");
    assert!(outcomes.len() == 6 && outcomes.values().all(|&count| count > 3), "{outcomes:?}");
}
