//! Holds the JSON Schemas, which the readers generate, to what the binary accepts.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::support::*;

struct Subject {
    schema: Value,
    /// Makes a site that has the document.
    site: fn(&Value) -> Site,
}

pub fn load(name: &str) -> Value {
    serde_json::from_slice(&std::fs::read(repository("schemas").join(name)).unwrap()).unwrap()
}

pub fn config_schema() -> Value {
    load("config.schema.json")
}

fn subjects() -> [Subject; 2] {
    let config =
        |document: &Value| Site::with_api(&toml::to_string(document).unwrap(), &api("a", "paths: {/x: {get: {}}}"));
    let api_file = |document: &Value| {
        let mut whole = json!({"openapi": "3.0.3", "host": "b", "paths": {"/x": {"get": {}}}});
        whole.as_object_mut().unwrap().extend(document.as_object().unwrap().clone());
        Site::with_api("", &whole.to_string())
    };
    [Subject { schema: config_schema(), site: config }, Subject { schema: load("api.schema.json"), site: api_file }]
}

/// Every place in a document, as the keys that lead to it, with its schema. `[]` is a list's item.
pub fn places(root: &Value) -> Vec<(Vec<&str>, &Value)> {
    let mut found = Vec::new();
    walk(root, root, Vec::new(), &mut found);
    found
}

fn walk<'a>(root: &'a Value, schema: &'a Value, keys: Vec<&'a str>, found: &mut Vec<(Vec<&'a str>, &'a Value)>) {
    found.push((keys.clone(), schema));
    let target = schema["$ref"].as_str().map(|pointer| root.pointer(&pointer[1..]).unwrap());
    let branches = ["allOf", "anyOf"].into_iter().flat_map(|word| schema[word].as_array()).flatten();
    for same_place in target.into_iter().chain(branches) {
        walk(root, same_place, keys.clone(), found);
    }
    let named = schema["properties"].as_object().into_iter().flatten().map(|(key, inner)| (&**key, inner));
    let others = [("a.yaml", &schema["additionalProperties"]), ("[]", &schema["items"])];
    // Named endpoints are read only where they are used.
    for (key, inner) in
        named.chain(others).filter(|(key, inner)| inner.is_object() && !["x-wso2-endpoints", "$ref"].contains(key))
    {
        walk(root, inner, [&keys[..], &[key]].concat(), found);
    }
}

fn document(keys: &[&str], value: Value) -> Value {
    keys.iter().rev().fold(value, |value, &key| if key == "[]" { json!([value]) } else { json!({key: value}) })
}

#[test]
fn each_table_has_the_keys_that_its_parser_reads() {
    for subject in subjects() {
        let tables: Vec<_> =
            places(&subject.schema).into_iter().filter(|(_, schema)| schema["additionalProperties"] == false).collect();
        assert!(tables.len() > 10);
        for (keys, schema) in tables {
            let said = (subject.site)(&document(&keys, json!({"zzzzzzzz": 1}))).json("check");
            let listed = said
                .as_array()
                .unwrap()
                .iter()
                .find_map(|each| each["message"].as_str()?.split_once("the keys here are "));
            let read: BTreeSet<&str> = listed.unwrap_or_else(|| panic!("{keys:?}: {said}")).1.split(", ").collect();
            let declared = schema["properties"].as_object().unwrap().keys().map(|key| &**key);
            assert_eq!(read, declared.filter(|key| !["$ref", "securityConfig"].contains(key)).collect(), "{keys:?}");
        }
    }
}

#[test]
fn schema_and_parser_agree_on_numbers_and_durations() {
    for subject in subjects() {
        let validator = jsonschema::validator_for(&subject.schema).unwrap();
        // Production's twins add nothing.
        let is_twin = |keys: &[&str]| keys[0].contains("sandbox") || keys[0].ends_with("endpoint");
        for (keys, schema) in places(&subject.schema)
            .into_iter()
            .filter(|(keys, schema)| schema["minimum"].is_number() && keys.last() != Some(&"[]") && !is_twin(keys))
        {
            let least = schema["minimum"].as_i64().unwrap();
            let most = schema["maximum"]
                .as_i64()
                .map_or_else(|| [json!("1m30s"), json!("90 sec")], |most| [json!(most), json!(most + 1)]);
            for value in [json!(least - 1), json!(least.max(1))].into_iter().chain(most) {
                let document = document(&keys, value);
                let is_read =
                    !(subject.site)(&document).diagnostics().iter().any(|each| each.starts_with("error invalid"));
                assert_eq!(validator.is_valid(&document), is_read, "{document}");
            }
        }
    }
}

#[test]
fn the_projects_own_config_files_are_valid() {
    let validator = jsonschema::validator_for(&config_schema()).unwrap();
    let examples = std::fs::read_dir(repository("examples"))
        .unwrap()
        .flatten()
        .map(|entry| entry.path())
        .filter(|path| path.join("config.toml").exists());
    for folder in examples.chain([repository("conf"), repository("src/app/cli/offline/init")]) {
        let document: Value = toml::from_str(&std::fs::read_to_string(folder.join("config.toml")).unwrap()).unwrap();
        assert_eq!(
            validator.iter_errors(&document).map(|error| error.to_string()).collect::<Vec<_>>(),
            [""; 0],
            "{folder:?}"
        );
    }
    let validator = jsonschema::validator_for(&load("api.schema.json")).unwrap();
    let operation = |timeouts: Value| validator.is_valid(&json!({"paths": {"/x": {"get": {"x-timeouts": timeouts}}}}));
    assert_eq!(
        [json!("${a}"), json!({"route": 1}), json!({"rout": 1}), json!({"connect": 0})].map(operation),
        [true, true, false, false]
    );
}
