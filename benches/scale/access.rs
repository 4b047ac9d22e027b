//! What checking credentials costs a request, and how soon an edit of them is live.

use serde_json::json;

use crate::instructions::{self, NO_LOG};
use crate::report::{at_most, figure, heading, interleaved, millis};
use crate::support::gateway::Plan;
use crate::support::tokens::Issuer;
use crate::support::{Gateway, Protocol, Site, api, sleep};
use crate::workload::{OWN_PREFIX, Shape};

const CLIENTS: usize = 10_000;
const ENFORCE: &str = "[security]\nmode = 'enforce'\n";
const FILE: &str = "
paths:
  /open/{id}: {get: {security: []}}
  /token/{id}: {get: {}}
  /scoped/{id}: {get: {security: [{oauth: [read]}]}}
  /either/{id}: {get: {security: [{oauth: [read]}, {key: []}]}}
  /key/{id}: {get: {security: [{key: []}]}}
components: {securitySchemes: {oauth: {type: oauth2}, key: {type: apiKey, in: header, name: x-key}}}";

fn clients(last_key: &str) -> String {
    let client = |number: usize| format!("[security.clients.c{number}]\nkeys = ['key-{number:032}']\n\n");
    (1..CLIENTS).map(client).collect::<String>() + &format!("[security.clients.last]\nkeys = ['{last_key}']\n# end\n")
}

fn requests() {
    let keys = Site::new("");
    let corp = Issuer::with_certificate(&keys, "corp");
    let (token, key) =
        (corp.bearer(json!({"scope": "read write", "iat": 1, "jti": "0123456789"})) + "\r\n", "x-key: k\r\n");
    let count = |config: &str, path: &str, headers: &str| {
        let plan = Plan::new();
        plan.site.copy(&keys.path("corp.pem"), "corp.pem");
        let write = |site: &Site| site.write("apis/a.yaml", &api("a", FILE));
        instructions::of_request(plan, &format!("{NO_LOG}\n{config}"), write, &format!("/a/{path}/7"), headers)
    };
    let enforcing = [ENFORCE, &corp.table(), "forwardClaims.sub = 'x-user'\n", &clients("k")].concat();
    heading("Envoy's instructions for a quick request, with no access log");
    // Each is set against the same request to a gateway that checks nothing.
    let [plain, with_token, with_key] = ["", &token, key].map(|headers| count("", "open", headers));
    figure("on a gateway that checks nothing", plain, "");
    figure("  with a token that it passes on", with_token, "");
    at_most("an open route on an enforcing gateway", count(&enforcing, "open", "") / plain, "times", 1.05);
    let bare = [ENFORCE, &corp.table()].concat();
    at_most("a cached RS256 token", count(&bare, "token", &token) / with_token, "times", 1.3);
    at_most(
        "  with a scope, and a claim for the backend",
        count(&enforcing, "scoped", &token) / with_token,
        "times",
        1.3,
    );
    figure("  on a route that also takes keys", count(&enforcing, "either", &token) / with_token, "times");
    figure("  under Choreo Connect's rules", count(&(bare + "[enforcer]"), "scoped", &token) / with_token, "times");
    figure("a key among 10,000", count(&enforcing, "key", key) / with_key, "times");
    for (name, limit) in [("a rate limit", "'10000000/s'"), ("  for each caller", "{limit = '10000000/s', per = 'ip'}")]
    {
        figure(name, count(&format!("[apis.'a.yaml']\nrateLimit = {limit}"), "open", "") / plain, "times");
    }
}

fn edits() {
    let start = |apis: usize| {
        let plan = Shape::of(apis, OWN_PREFIX).plan();
        Issuer::new(&plan.site, "corp");
        plan.with(&[ENFORCE, &clients("first")].concat(), &api("a", FILE)).start(Protocol::Delta)
    };
    let (gateways, mut edits): ([Gateway; 2], _) = ([10, 1000].map(start), 0);
    let mut time = |gateway: &Gateway, issuer: &str| {
        edits += 1;
        let (text, header) = ([ENFORCE, issuer, &clients(&format!("k{edits}"))].concat(), format!("x-key: k{edits}"));
        let mut connection = gateway.connect();
        // Some edits come while the APIs catch up with the last one.
        sleep(fastrand::u64(200..600));
        millis(|| {
            gateway.site.write_bytes("config.toml", text.as_bytes());
            while connection.request("GET", "/a/key/7?unrecorded", &[&header], b"").unwrap().status != 200 {
                std::thread::sleep(std::time::Duration::from_micros(500));
            }
        })
    };
    heading("A new key among 10,000, from save to live");
    let times = interleaved(2, 41, |index| time(&gateways[index], ""));
    figure("10 APIs", times[0], "ms");
    figure("1,000 APIs", times[1], "ms");
    at_most("  1,000 against 10", times[1] / times[0], "times", 1.2);
    let issuer = Issuer::unknown("corp").table();
    let times = interleaved(2, 7, |index| {
        gateways[1].wait_synced();
        time(&gateways[1], [&issuer, ""][index])
    });
    at_most("the same in an edit that removes an issuer, 1,000 APIs", times[1], "ms", 1000.0);
}

pub fn run() {
    requests();
    edits();
}
