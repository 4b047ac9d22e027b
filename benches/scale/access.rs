//! What checking credentials costs a request, and how soon an edit of them is live.

use std::path::Path;

use serde_json::json;

use crate::instructions::{self, NO_LOG};
use crate::report::{at_most, figure, heading, interleaved, median, millis};
use crate::support::gateway::Plan;
use crate::support::key_server::KeyServer;
use crate::support::tokens::Issuer;
use crate::support::{Gateway, Protocol, Site, api, sleep};
use crate::workload::{OWN_PREFIX, Shape};

const CLIENTS: usize = 10_000;
const ENFORCE: &str = "[security]\nmode = 'enforce'\n";
const PASSTHROUGH: &str = "[security]\nmode = 'passthrough'\n";
const FILE: &str = "
paths:
  /open/{id}: {get: {security: []}}
  /token/{id}: {get: {}}
  /scoped/{id}: {get: {security: [{oauth: [read]}]}}
  /either/{id}: {get: {security: [{oauth: [read]}, {key: []}]}}
  /optional/{id}: {get: {security: [{oauth: [read]}, {}]}}
  /key/{id}: {get: {security: [{key: []}]}}
components: {securitySchemes: {oauth: {type: oauth2}, key: {type: apiKey, in: header, name: x-key}}}";

fn clients(count: usize, last_key: &str) -> String {
    let client = |number: usize| format!("[security.clients.c{number}]\nkeys = ['key-{number:032}']\n\n");
    (1..count).map(client).collect::<String>() + &format!("[security.clients.last]\nkeys = ['{last_key}']\n# end\n")
}

/// Envoy's instructions for a request with one of 10,000 keys, under this build of hourgate.
pub fn instructions_with_a_key(program: &Path) -> f64 {
    let mut plan = Plan::new();
    plan.site.hourgate = std::path::absolute(program).unwrap();
    let key = "k".repeat(64);
    let config = format!("{NO_LOG}\n{ENFORCE}{}", clients(CLIENTS, &key));
    let write = |site: &Site| site.write("apis/a.yaml", &api("a", FILE));
    instructions::of_request(plan, &config, write, "/a/key/7", &format!("x-key: {key}\r\n"))
}

pub fn requests() {
    let keys = Site::new("");
    let corp = Issuer::with_certificate(&keys, "corp");
    let (token, key) =
        (corp.bearer(json!({"scope": "read write", "iat": 1, "jti": "0123456789"})) + "\r\n", "x-key: k\r\n");
    let write = |site: &Site| site.write("apis/a.yaml", &api("a", FILE));
    let count = |config: &str, path: &str, headers: &str| {
        let plan = Plan::new();
        plan.site.copy(&keys.path("corp.pem"), "corp.pem");
        instructions::of_request(plan, &format!("{NO_LOG}\n{config}"), write, &format!("/a/{path}/7"), headers)
    };
    let enforcing = [ENFORCE, &corp.table(), "forwardClaims.sub = 'x-user'\n", &clients(CLIENTS, "k")].concat();
    heading("Envoy's instructions for a quick request, with no access log");
    // Each is set against the same request to a gateway that checks nothing.
    let [plain, with_token, with_key] = ["", &token, key].map(|headers| count(PASSTHROUGH, "open", headers));
    figure("on a gateway that checks nothing", plain, "");
    figure("  with a token that it passes on", with_token, "");
    at_most("an open route on an enforcing gateway", count(&enforcing, "open", "") / plain, "times", 1.05);
    let logged = |config: &str| {
        let plan = Plan::new();
        plan.site.copy(&keys.path("corp.pem"), "corp.pem");
        instructions::of_request(plan, config, write, "/a/open/7", "")
    };
    at_most("  with the access log on both", logged(&enforcing) / logged(PASSTHROUGH), "times", 1.05);
    let bare = [ENFORCE, &corp.table()].concat();
    at_most("a cached RS256 token", count(&bare, "token", &token) / with_token, "times", 1.3);
    at_most(
        "  with a scope, and a claim for the backend",
        count(&enforcing, "scoped", &token) / with_token,
        "times",
        1.3,
    );
    let server = KeyServer::start("", &[&corp]);
    let demanding =
        bare.replace("corp.pem", &server.keys_url()) + "require.jti = '0123456789'\nscopeClaim = ['scp', 'scope']\n";
    at_most(
        "  from a key server, with `require` and two scope claims",
        count(&demanding, "scoped", &token) / with_token,
        "times",
        1.3,
    );
    figure("  on a route where it is optional", count(&enforcing, "optional", &token) / with_token, "times");
    figure("  on a route that also takes keys", count(&enforcing, "either", &token) / with_token, "times");
    figure("  under Choreo Connect's rules", count(&(bare + "[enforcer]"), "scoped", &token) / with_token, "times");
    figure("a key among 10,000", count(&enforcing, "key", key) / with_key, "times");
    for (name, limit) in [("a rate limit", "'10000000/s'"), ("  for each caller", "{limit = '10000000/s', per = 'ip'}")]
    {
        figure(name, count(&format!("{PASSTHROUGH}[apis.'a.yaml']\nrateLimit = {limit}"), "open", "") / plain, "times");
    }
}

/// From writing `config` to the first request with `header` that gets `status`.
fn until(gateway: &Gateway, config: &str, (path, header): (&str, &str), status: u16) -> f64 {
    let mut connection = gateway.connect();
    // Some edits come while the APIs catch up with the last one.
    sleep(fastrand::u64(200..600));
    millis(|| {
        gateway.site.write_bytes("config.toml", config.as_bytes());
        while connection.request("GET", &format!("/a/{path}/7?unrecorded"), &[header], b"").unwrap().status != status {
            std::thread::sleep(std::time::Duration::from_micros(500));
        }
    })
}

pub fn edits() {
    let start = |apis: usize| Shape::of(apis, OWN_PREFIX).plan().with(ENFORCE, &api("a", FILE)).start(Protocol::Delta);
    let (gateways, mut edits) = ([10, 1000].map(start), 0);
    heading("From a saved config.toml to live");
    for (count, name) in [(10, "10"), (CLIENTS, "10,000")] {
        let times = interleaved(2, 31, |index| {
            edits += 1;
            let config = [ENFORCE, &clients(count, &format!("k{edits}"))].concat();
            until(&gateways[index], &config, ("key", &format!("x-key: k{edits}")), 200)
        });
        figure(&format!("a new key among {name}, 10 APIs"), times[0], "ms");
        figure(&format!("a new key among {name}, 1,000 APIs"), times[1], "ms");
        at_most("  1,000 against 10", times[1] / times[0], "times", 1.2);
    }
    let large = &gateways[1];
    let corp = Issuer::new(&large.site, "corp");
    for (count, name) in [(10, "10"), (CLIENTS, "10,000")] {
        let clients = clients(count, "k");
        let times = (0..7).map(|_| {
            large.save("config.toml", &[ENFORCE, &corp.table(), &clients].concat());
            until(large, &[ENFORCE, &clients].concat(), ("token", &corp.bearer(json!({}))), 401)
        });
        at_most(&format!("the removal of an issuer, with 1,000 APIs and {name} keys"), median(times), "ms", 1000.0);
    }
}
