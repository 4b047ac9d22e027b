//! Properties of edits, over gateways with random settings: a near miss loosens nothing, and a wrong value holds up no
//! restriction and lets nothing else through.

use std::collections::BTreeSet;
use std::path::Path;

use proptest::prelude::*;
use proptest::sample::{Index, subsequence};
use proptest::test_runner::{Config as Runs, RngSeed};

use super::{config, written};
use crate::base::Origin;
use crate::catalog::{Catalog, View, config_file};
use crate::input::config::ProcessEnv;
use crate::input::source::Content;
use crate::report::route::facts;

const SECURITY: &str = "security.mode = 'enforce'\nsecurity.clients.app.keys = ['one', 'two']\n";

/// Lines of config.toml, each stricter than the default.
const CONFIG_LINES: [&str; 13] = [
    "router.cors.allowOrigins = ['https://app.test']",
    "router.upstream.timeouts.routeTimeout = 9",
    "router.upstream.tls.minimumProtocolVersion = 'TLS1_3'",
    "router.connectionTimeout.requestTimeout = 5",
    "router.maxHeaderCount = 50",
    "router.headers.request.remove = ['x-debug']",
    "environments.prod.vhost = ['shop.test', 'internal.test']",
    "security.clients.app.apis = ['orders.yaml']",
    "apis.'orders.yaml'.rateLimit = '5/s'",
    "apis.'orders.yaml'.hosts = 'internal.test'",
    "apis.'orders.yaml'.operations.refund.access = 'closed'",
    "apis.'orders.yaml'.operations.refund.timeouts.route = 2",
    "apis.'orders.yaml'.operations.'GET /reports'.expose = false",
];

/// Lines of an operation, each stricter than the default.
const OPERATION_LINES: [&str; 4] = [
    "x-timeouts: {route: 3}",
    "x-hourgate: {rateLimit: 1/s, headers: {response: {remove: [x-trace]}}, circuitBreakers: {maxRequests: 4}}",
    "security: [{key: []}]",
    "x-wso2-production-endpoints: {urls: [http://other], advanceEndpointConfig: {retryConfig: {count: 1}}}",
];

fn api(operation_lines: &[&str]) -> String {
    let lines: String = operation_lines.iter().map(|line| format!("      {line}\n")).collect();
    format!(
        "openapi: 3.0.3\nservers: [{{url: 'http://b'}}]\nsecurity: []\n\
         components: {{securitySchemes: {{key: {{type: apiKey, in: header, name: x-key}}}}}}\n\
         paths:\n  /refunds: {{post: {{operationId: refund}}}}\n  /reports: {{get: {{}}}}\n  /orders:\n    get:\n      \
         summary: It\n{lines}# End.\n"
    )
}

fn config_text(lines: &[&str]) -> String {
    format!("{SECURITY}{}\n", lines.join("\n"))
}

fn gateway(config_text: &str, api_text: &str) -> Catalog {
    let mut catalog = Catalog::new(config(config_text));
    catalog.apply(None, vec![written("orders.yaml", api_text)]);
    assert_eq!(catalog.view().routes().count(), 3, "{:?}", catalog.view().diagnostics().collect::<Vec<_>>());
    catalog
}

fn edit_config(catalog: &mut Catalog, text: &str) {
    let content = Content::new(Path::new("config.toml"), text.into(), Origin::Config);
    let (config, _) = config_file::judge_edit(&content, &catalog.view(), None, &ProcessEnv::new());
    catalog.apply(config, Vec::new());
}

/// All that is served, in the words of `explain`.
fn served(view: &View) -> BTreeSet<String> {
    let mut lines: BTreeSet<String> =
        view.config.values.iter().map(|value| format!("{} {}", value.name, value.text)).collect();
    for (_, route) in view.routes() {
        let fact = |fact: &facts::Fact<'_>| format!("{} {} {}", route.id.name(), fact.name, fact.resolved.value.text());
        // Nothing else counts of a route that the gateway answers itself.
        let counts = |fact: &&facts::Fact<'_>| route.has_backend() || ["access", "expose"].contains(&fact.name);
        lines.extend(facts::list(route).iter().filter(counts).map(fact));
    }
    for client in view.config.security.all().flat_map(|(_, trust)| &trust.clients) {
        lines.extend(
            client.keys.iter().map(|key| format!("{} {} {}", client.name, key.expose(), client.apis.is_some())),
        );
    }
    lines
}

/// `lines` with two letters swapped in one key of one of them. In TOML, the names of tables count as keys.
fn misspell(lines: &[&str], line: Index, key: Index, letter: Index) -> Vec<String> {
    let mut lines: Vec<String> = lines.iter().map(|line| line.to_string()).collect();
    let chosen = line.get_mut(&mut lines);
    let keys = regex_lite::Regex::new(r"([a-zA-Z][a-zA-Z0-9-]{3,})(\.[a-z']|' ?\.| =|: )").unwrap();
    let end = chosen.find(" = ").map_or(chosen.len(), |at| at + 2);
    let places: Vec<_> =
        keys.captures_iter(&chosen[..end].replace('.', ".a.")).map(|found| found[1].to_owned()).collect();
    let key = key.get(&places);
    let (mut letters, at) = (key.clone().into_bytes(), 2 + letter.index(key.len() - 3));
    letters.swap(at, at + 1);
    *chosen = chosen.replacen(key, &String::from_utf8(letters).unwrap(), 1);
    lines
}

fn runs() -> Runs {
    let cases = std::env::var("SLIP_SEEDS").map_or(8, |count| count.parse().unwrap());
    Runs { cases: cases * 20, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Runs::default() }
}

proptest! {
    #![proptest_config(runs())]

    #[test]
    fn no_near_miss_in_config_toml_changes_what_is_served(lines in subsequence(&CONFIG_LINES[..], 1..=13), typo: [Index; 3]) {
        let misspelt = misspell(&lines, typo[0], typo[1], typo[2]);
        // Another name for an environment or a client is no near miss.
        prop_assume!(!misspelt.iter().any(|line| line.starts_with("environments.") && !line.contains(".prod.")));
        let mut catalog = gateway(&config_text(&lines), &api(&OPERATION_LINES));
        let before = served(&catalog.view());
        edit_config(&mut catalog, &config_text(&misspelt.iter().map(String::as_str).collect::<Vec<_>>()));
        let lost: Vec<_> = before.difference(&served(&catalog.view())).cloned().collect();
        prop_assert!(lost.is_empty(), "{misspelt:?} loses {lost:?}");
    }

    #[test]
    fn no_near_miss_in_an_operation_changes_what_is_served(lines in subsequence(&OPERATION_LINES[..], 1..=4), typo: [Index; 3]) {
        let misspelt = misspell(&lines, typo[0], typo[1], typo[2]);
        let mut catalog = gateway(&config_text(&CONFIG_LINES), &api(&lines));
        let before = served(&catalog.view());
        catalog.apply(None, vec![written("orders.yaml", &api(&misspelt.iter().map(String::as_str).collect::<Vec<_>>()))]);
        prop_assert_eq!(served(&catalog.view()), before, "{:?}", misspelt);
    }

    #[test]
    fn a_wrong_value_lets_through_the_restrictions_of_an_edit_and_nothing_else(
        old in subsequence(&CONFIG_LINES[..], 0..=13),
        new in subsequence(&CONFIG_LINES[..], 0..=13),
        operation in (subsequence(&OPERATION_LINES[..], 0..=4), subsequence(&OPERATION_LINES[..], 0..=4)),
    ) {
        let (new_config, new_api) = (config_text(&new).replace(", 'two'", ", 'three'"), api(&operation.1));
        let mut catalog = gateway(&config_text(&old), &api(&operation.0));
        let (before, intended) = (catalog.view(), gateway(&new_config, &new_api).view());
        edit_config(&mut catalog, &format!("{new_config}router.trustedHops = 'many'"));
        catalog.apply(None, vec![written("orders.yaml", &format!("{new_api}x-timeouts: soon"))]);
        let after = catalog.view();
        for (((_, old), (_, new)), (_, route)) in before.routes().zip(intended.routes()).zip(after.routes()) {
            prop_assert!(route.is_within(old) && route.is_within(new), "{} is more open", route.id.name());
            prop_assert!(old.is_within(route) || new.is_within(route), "{} is more closed", route.id.name());
        }
        let news: Vec<_> = served(&after).difference(&served(&before)).cloned().collect();
        prop_assert!(news.iter().all(|fact| [" access ", " expose ", "app "].iter().any(|name| fact.contains(name))), "{news:?}");
        prop_assert!(after.config.security.all().all(|(_, trust)| trust.clients[0].keys.len() == 1));
    }
}
