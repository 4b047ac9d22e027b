//! Holds the defaults that the schema, the manual and `init` state to what Envoy is sent.
//!
//! `diff` cannot be the judge of that, since it would pass any key that it does not look at. It is judged here too.

use serde_json::{Value, json};

use crate::schemas::{config_schema, places};
use crate::support::*;

/// An API on which every key of config.toml has an effect.
const API: &str = "
openapi: 3.0.3
x-wso2-http2-backend-enabled: true
x-wso2-production-endpoints:
  urls: [https://a.test, https://b.test]
  advanceEndpointConfig: {retryConfig: {count: 99}}
paths:
  /plain/{id}: {get: {}}
  /closed: {get: {x-wso2-disable-security: false}}
  /clamped: {get: {x-timeouts: 20m}}
  /once: {get: {x-wso2-production-endpoints: {urls: [https://a.test]}}}
  /stream: {get: {x-timeouts: {streaming: true}}}
";

/// Never sent to Envoy, so only `diff` shows them.
const NOT_FOR_ENVOY: [&str; 2] = ["bindTimeoutInSeconds", "bindTimeout"];

fn site(config: &str) -> Site {
    let site = Site::new(config);
    site.write("apis/billing.yaml", API);
    site
}

fn translate(site: &Site) -> String {
    site.run("translate").exits(0)
}

fn diff(old: &Site, new: &Site) -> site::Output {
    old.run(&format!("diff conf {}", new.path("").display()))
}

/// Both must have the same effect, by Envoy's resources and by `diff`.
#[track_caller]
pub fn assert_same_effect(config: &str, other: &str) {
    let sites = [config, other].map(site);
    assert!(
        translate(&sites[0]) == translate(&sites[1]),
        "Envoy gets other resources from\n{config}\nthan from\n{other}"
    );
    diff(&sites[0], &sites[1]).exits(0);
}

/// A config.toml in which all that a table switches on is on, with `value` at `keys`.
fn config_with(keys: &[&str], value: Option<&Value>) -> String {
    let mut config = json!({"router": {
        "cors": {"allowOrigins": "https://a.test"},
        "timeoutResponse": {},
        "keystore": {"certPath": "c", "keyPath": "k"},
        "filters": {"compression": {"requestDirection": {"enabled": true}}},
    }});
    if keys[0] == "security" {
        config["security"] = json!({"mode": "enforce"});
    }
    let (key, tables) = keys.split_last().unwrap();
    let table = tables
        .iter()
        .fold(&mut config, |parent, name| parent.as_object_mut().unwrap().entry(*name).or_insert(json!({})));
    table.as_object_mut().unwrap().remove(*key);
    table.as_object_mut().unwrap().extend(value.map(|value| (key.to_string(), value.clone())));
    toml::to_string(&config).unwrap()
}

/// A valid value that is not the default, if the key has one.
fn other_value(schema: &Value) -> Option<Value> {
    let (default, form) = (&schema["default"], schema.pointer("/anyOf/0").unwrap_or(schema));
    if let Some(example) = schema.pointer("/examples/0") {
        return Some(example.clone());
    }
    match form["type"].get(0).unwrap_or(&form["type"]).as_str() {
        None => form["enum"].as_array()?.iter().find(|choice| *choice != default).cloned(),
        Some("object") => None,
        Some("boolean") => Some(json!(default != true)),
        Some("integer") => [&form["minimum"], &form["maximum"]].into_iter().find(|bound| *bound != default).cloned(),
        Some("number") => Some(json!("7s")),
        Some("array") if form["items"]["pattern"].as_str().is_some_and(|start| start.starts_with("^(/")) => {
            Some(json!(["/x"]))
        }
        Some("array") => Some(json!([503])),
        Some("string") if form["pattern"].as_str().is_some_and(|start| start.starts_with("^(/")) => Some(json!("/x")),
        Some("string") if form["pattern"].is_string() => Some(json!("x-other")),
        Some("string") => Some(json!("127.0.0.2")),
        Some(other) => panic!("no value is known for the type {other}"),
    }
}

#[test]
fn each_key_has_its_default_and_diff_sees_any_other_value() {
    let schema = config_schema();
    let is_gateway = |keys: &[&str]| matches!(keys, ["router", _, ..] | ["security", _]);
    let acts = |schema: &Value| schema["description"].as_str().is_some_and(|about| !about.contains("does not act on"));
    let keys = places(&schema).into_iter().filter(|(keys, schema)| is_gateway(keys) && acts(schema));
    let mut tried = 0;
    for (keys, schema, other) in keys.filter_map(|(keys, schema)| Some((keys, schema, other_value(schema)?))) {
        // A keystore needs both of its keys.
        let stand_in = (keys[1] == "keystore").then(|| json!("x"));
        // The keys of a route have no default in the schema.
        let other = if keys[1] == "rewriteLocation" { json!(false) } else { other };
        let [unset, changed] = [stand_in.as_ref(), Some(&other)].map(|value| site(&config_with(&keys, value)));
        let before = translate(&unset);
        assert_eq!(
            before == translate(&changed),
            NOT_FOR_ENVOY.contains(keys.last().unwrap()),
            "whether {keys:?} has no effect"
        );
        assert_has(&diff(&unset, &changed).exits(1), &[" → "]);
        if let Some(default) = schema.get("default") {
            assert!(before == translate(&site(&config_with(&keys, Some(default)))), "{keys:?} has another default");
        }
        tried += 1;
    }
    assert!(tried > 70, "{tried}");
}

#[test]
fn the_config_reference_shows_real_keys_with_their_defaults() {
    for block in crate::manual::blocks(&crate::manual::read("docs/config.md"), "toml") {
        let (site, file) = (Site::new(&block.replace("/srv/", "")), api("a", "paths: {/x: {get: {}}}"));
        site.write("apis/billing.yaml", &file);
        site.write("artifacts/apis/billing.yaml", &file);
        let lacks_certificates = block.contains("[adapter.keystore]").then_some("warning unreadable 1");
        assert_eq!(site.diagnostics(), Vec::from_iter(lacks_certificates), "{block}");
        let defaults: Vec<&str> =
            block.split("\n\n").filter(|table| !table.contains("an example") && !table.contains("[[")).collect();
        // These are off without their tables.
        let bare = if block.contains("[router.cors]") { "[router.cors]\n[router.filters.compression]" } else { "" };
        let https = "\n[router.keystore]\ncertPath = 'c'\nkeyPath = 'k'";
        assert_same_effect(&(defaults.join("\n") + https), &format!("{bare}{https}"));
    }
}
