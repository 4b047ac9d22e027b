use std::collections::{BTreeMap, HashSet};

use prost::Message;

use super::resource::Kind;
use super::{EncodedApi, Snapshot};
use crate::catalog::Catalog;
use crate::catalog::tests::{config, written};
use crate::envoy::pb::route::RouteConfiguration;
use crate::input::config::SharedPrefixes;
use crate::input::source::Change;
use crate::model::RouteId;

fn snapshot(catalog: &Catalog, environment: &str) -> Snapshot {
    let view = catalog.view();
    let environment = view.config.environment(environment).unwrap();
    Snapshot::new(&view.config, environment, &Default::default(), view.apis_in(&environment.name))
}

/// Most files share a prefix of some depth, so tables are split and joined at every depth as they come and go.
fn random_api(number: usize, rng: &mut fastrand::Rng) -> String {
    let base =
        rng.choice(["", "/a", "/a/b", "/a/b", "/a/b/c", "/a/b/c", "/a/b/c/d", "/a/b/c/d", "/a/{x}", "/{x}"]).unwrap();
    let timeouts =
        rng.choice(["1", "{async: true}", "{streaming: true}", "{total: 9, response: {body: b, close: true}}"]);
    let (timeouts, cors, port) = (timeouts.unwrap(), rng.choice(["", "x-wso2-cors: {}, "]).unwrap(), rng.u8(1..3));
    let paths = format!("{{'{base}/n{number}': {{get: {{}}}}, '{base}/{{id}}/n{number}/': {{put: {{}}}}}}");
    format!("{{openapi: 3.0.3, host: 'b:{port}', {cors}x-timeouts: {timeouts}, paths: {paths}}}")
}

#[test]
fn a_snapshot_built_edit_by_edit_equals_one_built_at_once() {
    let most_segments = edit_by_edit("", 250);
    assert!((1..=4).all(|segments| most_segments.contains(&segments)), "{most_segments:?}");
    edit_by_edit("[router]\nsharedPrefixes = ['/a/b/c', '/a/b/c/d']", 40);
    edit_by_edit("[router]\nsharedPrefixes = ['/a/{x}/{y}']", 80);
}

/// Gives the lengths that the longest table's prefix has had.
fn edit_by_edit(settings: &str, steps: usize) -> HashSet<usize> {
    let mut rng = fastrand::Rng::with_seed(2);
    let mut catalog = Catalog::new(config(settings));
    let (former, mut draining) = ([SharedPrefixes::parse("/a/b").unwrap()], Snapshot::default());
    let (mut edited, mut most_segments) = (snapshot(&catalog, "Default"), HashSet::new());
    for step in 0..steps {
        // The gateway grows and shrinks.
        let share_written = if step / 60 % 2 == 0 { 0.95 } else { 0.1 };
        let numbers: BTreeMap<usize, bool> =
            (0..rng.usize(1..4)).map(|_| (rng.usize(..40), rng.f64() < share_written)).collect();
        let changes = numbers.into_iter().map(|(number, is_written)| {
            let name = number.to_string();
            if is_written { written(&name, &random_api(number, &mut rng)) } else { (name.into(), Change::Gone) }
        });
        let updates = catalog.apply(None, changes.collect()).updates.into_values().flatten();
        edited.set_apis(updates.map(|(file, new)| (file, new.map(EncodedApi::new))));
        assert!(!edited.differs_from(&snapshot(&catalog, "Default")), "after step {step}");
        draining = edited.also_serving(&former, &draining);
        if step % 10 == 0 {
            assert!(!draining.differs_from(&edited.also_serving(&former, &Snapshot::default())), "after step {step}");
        }
        most_segments
            .extend(edited.resources(Kind::Table).iter().map(|table| table.name.matches('/').count() - 1).max());
    }
    most_segments
}

#[test]
fn what_envoy_calls_a_route_leads_back_to_it_through_edits() {
    let file = |name: &str, template: &str, timeout: u32| {
        let sides = "x-wso2-production-endpoints: {urls: 'http://p'}, x-wso2-sandbox-endpoints: {urls: 'http://s'}";
        let paths =
            format!("{{'/a b/{{{template}}}': {{get: {{}}, put: {{}}}}, '/a b/{{{template}}}/': {{get: {{}}}}}}");
        written(name, &format!("{{openapi: 3.0.3, {sides}, x-timeouts: {timeout}, paths: {paths}}}"))
    };
    let mut catalog = Catalog::new(config("[environments.one]\n[environments.two]"));
    catalog.apply(None, vec![file("old", "id", 1)]);
    let mut named = HashSet::new();
    for environment in ["one", "two"] {
        for table in snapshot(&catalog, environment).resources(Kind::Table).iter() {
            for host in RouteConfiguration::decode(&*table.any().unwrap().value).unwrap().virtual_hosts {
                named.extend(
                    host.routes.iter().filter_map(|route| RouteId::parse(environment, &host.name, &route.name)),
                );
            }
        }
    }
    catalog.apply(None, vec![("old".into(), Change::Gone), file("new", "name", 2)]);
    assert_eq!(named.len(), 2 * 2 * 3);
    assert_eq!(named, catalog.view().routes().map(|(_, route)| route.id.clone()).collect());
}
