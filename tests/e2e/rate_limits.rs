//! `rateLimit`: who shares a bucket, and that nothing but time refills one.

use serde_json::json;

use crate::access::{ENFORCE, SCHEMES};
use crate::support::gateway::Plan;
use crate::support::tokens::Issuer;
use crate::support::*;

/// How many requests pass before the first 429.
#[track_caller]
fn allowance(gateway: &Gateway, target: &str, headers: &[&str]) -> usize {
    let mut connection = gateway.connect();
    let statuses = std::iter::repeat_with(|| connection.request("GET", target, headers, b"").unwrap().status);
    statuses.take(50).take_while(|status| *status != 429).inspect(|status| assert!(*status < 300, "{status}")).count()
}

#[test]
fn each_level_has_one_bucket_and_the_apis_applies_as_well() {
    let file = "
x-hourgate: {rateLimit: 20/day}
x-wso2-sandbox-endpoints: {urls: [http://BACKEND]}
paths:
  /free: {get: {}}
  /one/{id?}: {get: {x-hourgate: {rateLimit: 3/h}}}
  /two: {get: {x-hourgate: {rateLimit: 3/h}}}
  /path:
    x-hourgate: {rateLimit: 2/min}
    get: {}
    put: {}
    post: {x-hourgate: {rateLimit: 'off'}}
  /reports/a: {get: {}}
  /reports/b: {get: {x-timeouts: {async: true}}}";
    let config = "[apis.'a.yaml'.operations.'/reports/*']\nrateLimit = '${reports}'\n[environments.Default.variables]\nreports = '2/day'";
    let gateway = Gateway::start(config, &api("a", file));
    let passes = |method: &str, path: &str| gateway.request(method, path, &[]).status < 300;
    assert!(passes("GET", "/a/one") && passes("PUT", "/a/path") && passes("GET", "/a/reports/b"));
    assert_eq!(
        ["/a/one/7", "/a/two", "/a/path", "/a/reports/a"].map(|path| allowance(&gateway, path, &[])),
        [2, 3, 1, 1]
    );
    assert!(passes("POST", "/a/path") && !passes("GET", "/a/reports/b?refused"));
    // Eleven have passed, and those that were refused have used up nothing of the API's twenty.
    assert_eq!(allowance(&gateway, "/a/free", &[]), 9);
    for (path, seconds) in [("/a/free?refused", "4320"), ("/a/two?refused", "1200")] {
        let reply = gateway.get(path);
        reply.assert_error(429, "429");
        assert_eq!(reply.json()["message"], "Too Many Requests");
        assert_eq!(reply.head.get("retry-after"), Some(seconds));
    }
    assert_eq!(allowance(&gateway, "/a/free", &["host: sandbox.localhost"]), 20);
    gateway.backend.wait_for_request("/reports/b");
    let seen = gateway.backend.seen("");
    assert!(seen.iter().all(|seen| !seen.target.contains("refused") && !format!("{:?}", seen.head).contains("bucket")));
}

#[test]
fn a_bucket_refills_evenly() {
    let gateway = Gateway::start("[apis.'a.yaml']\nrateLimit = '20/min'", &api("a", "paths: {/x: {get: {}}}"));
    let start = std::time::Instant::now();
    let mut passed = allowance(&gateway, "/a/x", &[]);
    assert!(passed >= 20);
    gateway.wait_for_code("/a/x", 200);
    passed += 1 + allowance(&gateway, "/a/x", &[]);
    assert!(passed as u64 <= 20 + start.elapsed().as_secs() / 3, "{passed} in {:?}", start.elapsed());
}

#[test]
fn callers_are_counted_apart_and_a_refused_one_uses_up_nothing() {
    let plan = Plan::new();
    let [corp, partner] = ["corp", "partner"].map(|name| Issuer::new(&plan.site, name));
    let file = "
x-hourgate: {rateLimit: {limit: 3/day, per: client}}
paths:
  /token: {get: {}}
  /either: {get: {security: [{oauth: []}, {header: []}]}}
  /admin: {get: {security: [{oauth: [admin]}]}}
  /open: {get: {security: []}}";
    let others = "
security: []
paths:
  /ip: {get: {x-hourgate: {rateLimit: {limit: 2/h, per: ip}}}}
  /tenant: {get: {x-hourgate: {rateLimit: {limit: 2/h, per: 'header:X-Key'}}}}";
    plan.site.write("apis/b.yaml", &api("b", others));
    let clients = "[security.clients]\nada.keys = ['k1', 'k2']\nbo.keys = ['k3']";
    let config = ["[router]\ntrustedHops = 1\n", ENFORCE, &corp.table(), &partner.table(), clients].concat();
    let gateway = plan.with(&config, &api("a", &[file, SCHEMES].concat())).start(Protocol::Delta);
    let ada = corp.bearer(json!({}));
    for _ in 0..5 {
        assert_eq!(gateway.request("GET", "/a/admin", &[&ada]).status, 403);
        assert_eq!(gateway.request("GET", "/a/token", &[&Issuer::unknown("corp").bearer(json!({}))]).status, 401);
        assert_eq!(gateway.request("GET", "/a/either", &["x-key: wrong"]).status, 401);
    }
    let cases = [
        ("/a/token", &*ada, 3),
        ("/a/either", &corp.bearer(json!({"jti": "another"})), 0),
        ("/a/either", &corp.bearer(json!({"sub": "bo"})), 3),
        ("/a/token", &partner.bearer(json!({})), 3),
        ("/a/either", "x-key: k1", 3),
        ("/a/either", "x-key: k2", 0),
        ("/a/either", "x-key: k3", 3),
        ("/a/open", "x-client-id: one", 3),
        ("/a/open", "x-client-id: two", 0),
        ("/a/open", "x-forwarded-for: 192.0.2.1", 3),
        ("/b/ip", "x-forwarded-for: 192.0.2.1", 2),
        ("/b/ip", "x-forwarded-for: 192.0.2.9, 192.0.2.1", 0),
        ("/b/ip", "x-forwarded-for: 192.0.2.2", 2),
        ("/b/tenant", "x-key: a", 2),
        ("/b/tenant", "x-key: b", 2),
        ("/b/tenant", "x-other: a", 2),
        ("/b/tenant", "x-envoy-route-bucket: mine", 0),
    ];
    cases.into_iter().for_each(|(path, header, expected)| {
        assert_eq!(allowance(&gateway, path, &[header]), expected, "{path} {header}")
    });
}

#[test]
fn no_edit_restart_or_crowd_of_other_callers_refills_a_bucket() {
    Protocol::each(|protocol| {
        // The template puts it behind a fallback lookup.
        let file = |more: &str| {
            api("{tenant}", &format!("paths: {{/x: {{get: {{}}}}, /each: {{get: {{x-hourgate: {{rateLimit: {{limit: 1/day, per: 'header:who'}}}}}}}}}}\n{more}")).replace("title: {tenant}", "title: a")
        };
        let config = |more: &str| {
            format!("{ENFORCE}undeclared = 'open'\n[apis.'a.yaml'.operations.'/x']\nrateLimit = '2/day'\n{more}")
        };
        let mut gateway = Plan::new().with(&config(""), &file("")).start(protocol);
        let allowances =
            |gateway: &Gateway| [allowance(gateway, "/t/x", &[]), allowance(gateway, "/t/each", &["who: first"])];
        assert_eq!(allowances(&gateway), [2, 1]);
        gateway.save("apis/a.yaml", &file("x-timeouts: 9"));
        gateway.save("apis/b.yaml", &api("b", "paths: {/x: {get: {x-hourgate: {rateLimit: 5/s}}}}"));
        let issuer = Issuer::new(&gateway.site, "corp").table();
        gateway.save("config.toml", &config(&format!("timeouts = 8\n{issuer}[security.clients.new]\nkeys = ['k']")));
        gateway.server.restart();
        gateway.wait_synced();
        let mut crowd = gateway.connect();
        for caller in 0..if protocol == Protocol::Delta { 10_000 } else { 100 } {
            assert_eq!(
                crowd.request("GET", "/t/each?unrecorded", &[&format!("who: {caller}")], b"").unwrap().status,
                200
            );
        }
        assert_eq!(allowances(&gateway), [0, 0]);
    });
}
