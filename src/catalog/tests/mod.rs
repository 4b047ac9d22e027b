mod edits;
mod moves;
mod slips;

use std::path::Path;

use super::view::State;
use super::*;
use crate::base::Origin;
use crate::input::config::environment::DEFAULT;
use crate::input::source::Content;

pub fn config(text: &str) -> Arc<Config> {
    let (config, diagnostics) = read_config(
        &Content::new(Path::new("config.toml"), format!("{text}\n#").into(), Origin::Config),
        &ProcessEnv::new(),
    );
    config.unwrap_or_else(|| panic!("{diagnostics:?}"))
}

pub fn written(file: &str, text: &str) -> (FileKey, Change) {
    (file.into(), Change::Written(Content::new(Path::new(file), text.into(), Origin::Api)))
}

fn with_paths(file: &str, paths: &[&str]) -> (FileKey, Change) {
    let paths: Vec<String> = paths.iter().map(|path| format!("/{path}: {{get: {{}}}}")).collect();
    written(file, &format!("{{openapi: 3.0.3, servers: [{{url: 'http://b'}}], paths: {{{}}}}}", paths.join(", ")))
}

/// Each serving route as "file/path".
fn serving(catalog: &Catalog) -> Vec<String> {
    let routes = |api: &Arc<model::Api>| -> Vec<String> {
        api.routes.iter().map(|route| format!("{}{}", api.inputs.file, route.id.path.text)).collect()
    };
    catalog.view().apis_in(DEFAULT).flat_map(routes).collect()
}

#[test]
fn two_files_can_swap_routes_in_two_saves() {
    let mut catalog = Catalog::new(config(""));
    catalog.apply(None, vec![with_paths("a", &["x"]), with_paths("b", &["y"])]);
    catalog.apply(None, vec![with_paths("a", &["y"])]);
    assert_eq!(
        (serving(&catalog), catalog.view().files["a"].state),
        (vec!["a/x".into(), "b/y".into()], Some(State::Stale))
    );
    catalog.apply(None, vec![with_paths("b", &["x"])]);
    assert_eq!(serving(&catalog), ["a/y", "b/x"]);
    assert_eq!(catalog.view().diagnostics().count(), 0);
}

#[test]
fn a_file_that_falls_back_keeps_a_route_that_it_was_about_to_hand_over() {
    let mut catalog = Catalog::new(config(""));
    catalog.apply(None, vec![with_paths("m", &["taken"]), with_paths("z", &["x", "y"])]);
    catalog.apply(None, vec![with_paths("a", &["x"]), with_paths("z", &["taken"])]);
    assert_eq!(serving(&catalog), ["m/taken", "z/x", "z/y"]);
    let applied = catalog.apply(None, vec![with_paths("other", &["o"])]);
    assert_eq!(applied.files, ["other".into()].into());
    catalog.apply(None, vec![("m".into(), Change::Gone)]);
    assert_eq!(serving(&catalog), ["a/x", "other/o", "z/taken"]);
}

#[test]
fn a_deleted_file_yields_its_routes_at_once_and_keeps_the_rest_until_it_is_gone() {
    let mut catalog = Catalog::new(config(""));
    catalog.apply(None, vec![with_paths("a", &["x", "y"])]);
    catalog.apply(None, vec![("a".into(), Change::Leaving), with_paths("b", &["x"])]);
    assert_eq!(serving(&catalog), ["a/y", "b/x"]);
    catalog.apply(None, vec![("a".into(), Change::Gone)]);
    assert_eq!(serving(&catalog), ["b/x"]);
}

#[test]
fn a_deleted_file_keeps_the_rest_when_it_is_built_again() {
    let mut catalog = Catalog::new(config(""));
    catalog.apply(None, vec![with_paths("m", &["x", "y"])]);
    catalog.apply(None, vec![("m".into(), Change::Leaving), with_paths("z", &["x"])]);
    catalog.apply(Some(config("[security]\nmode = 'closed'")), Vec::new());
    assert_eq!(serving(&catalog), ["m/y", "z/x"]);
    assert!(catalog.view().routes().all(|(_, route)| !route.is_open()));
}

#[test]
fn a_file_that_was_refused_gains_nothing_when_its_rival_is_saved_or_renamed() {
    let mut catalog = Catalog::new(config(""));
    catalog.apply(None, vec![with_paths("m", &["x", "y"])]);
    catalog.apply(None, vec![with_paths("a", &["x"])]);
    for (name, expected) in [("m", ["m/x", "m/y"]), ("n", ["n/x", "n/y"])] {
        catalog.apply(None, vec![("m".into(), Change::Leaving)]);
        catalog.apply(None, vec![with_paths(name, &["x", "y"])]);
        assert_eq!(serving(&catalog), expected);
    }
    catalog.apply(None, vec![("m".into(), Change::Gone), ("n".into(), Change::Gone)]);
    assert_eq!(serving(&catalog), ["a/x"]);
}

fn rename(catalog: &mut Catalog, files: &[(&str, &str, &str)]) {
    let arrivals = files.iter().flat_map(|&(from, to, text)| [(from.into(), Change::Leaving), written(to, text)]);
    catalog.apply(None, arrivals.collect());
    catalog.apply(None, files.iter().map(|&(from, ..)| (from.into(), Change::Gone)).collect());
}

#[test]
fn a_stale_file_keeps_serving_under_a_new_name_whatever_made_it_stale() {
    let good = "{openapi: 3.0.3, host: b, x-timeouts: '${t}', paths: {/x: {get: {}}}}";
    let conflicting = good.replace("/x", "/taken");
    for (text, variables) in [("openapi: [", "t = 1"), ("", "t = 1"), (&conflicting, "t = 1"), (good, "")] {
        let settings = |variables| config(&format!("[environments.Default]\nvariables = {{{variables}}}"));
        let mut catalog = Catalog::new(settings("t = 1"));
        catalog.apply(None, vec![written("a", good), with_paths("z", &["taken"])]);
        catalog.apply(Some(settings(variables)), vec![written("a", text)]);
        rename(&mut catalog, &[("a", "b", text)]);
        assert_eq!(serving(&catalog), ["b/x", "z/taken"], "{text}");
        assert_eq!(catalog.view().files["b"].state, Some(State::Stale), "{text}");
    }
}

#[test]
fn a_stale_file_keeps_the_targets_of_its_refs_whether_they_move_or_stay() {
    let referring = "{openapi: 3.0.3, host: b, paths: {/x: {$ref: part}}}";
    let mut catalog = Catalog::new(config(""));
    catalog.apply(None, vec![written("old/a", referring), written("old/part", "get: {}")]);
    catalog.apply(None, vec![written("old/part", "get: [")]);
    rename(&mut catalog, &[("old/a", "old/b", referring)]);
    assert_eq!(serving(&catalog), ["old/b/x"]);
    rename(&mut catalog, &[("old/b", "new/er/b", referring), ("old/part", "new/er/part", "get: [")]);
    assert_eq!(serving(&catalog), ["new/er/b/x"]);
}

#[test]
fn a_file_that_is_moved_away_from_the_target_of_its_ref_keeps_serving() {
    let referring = "{openapi: 3.0.3, host: b, paths: {/x: {$ref: part}}}";
    let mut catalog = Catalog::new(config(""));
    catalog.apply(None, vec![written("a", referring), written("part", "get: {}")]);
    rename(&mut catalog, &[("a", "sub/a", referring)]);
    assert_eq!((serving(&catalog), catalog.view().files["sub/a"].state), (vec!["sub/a/x".into()], Some(State::Stale)));
}

#[test]
fn a_stale_file_can_be_renamed_back_before_its_old_name_is_gone() {
    let mut catalog = Catalog::new(config(""));
    catalog.apply(None, vec![with_paths("a", &["x"])]);
    catalog.apply(None, vec![written("a", "openapi: [")]);
    catalog.apply(None, vec![("a".into(), Change::Leaving), written("b", "openapi: [")]);
    rename(&mut catalog, &[("b", "a", "openapi: [")]);
    assert_eq!(serving(&catalog), ["a/x"]);
}

#[test]
fn a_deleted_stale_file_leaves_nothing_to_an_older_twin_or_another_newcomer() {
    let mut catalog = Catalog::new(config(""));
    catalog.apply(None, vec![with_paths("a", &["x"]), written("twin", "openapi: [")]);
    catalog.apply(None, vec![written("a", "openapi: [")]);
    rename(&mut catalog, &[("a", "twin", "openapi: ["), ("a", "other", "openapi: {")]);
    assert!(serving(&catalog).is_empty());
}

#[test]
fn an_emptied_or_broken_target_of_a_ref_is_one_error_and_takes_no_route_away() {
    let mut catalog = Catalog::new(config(""));
    let referring = written("a", "{openapi: 3.0.3, host: b, paths: {/x: {$ref: part}}}");
    catalog.apply(None, vec![referring, written("part", "get: {}")]);
    for text in ["", "get: ["] {
        catalog.apply(None, vec![written("part", text)]);
        assert_eq!(serving(&catalog), ["a/x"]);
        assert_eq!(catalog.view().diagnostics().filter(Diagnostic::is_error).count(), 1);
    }
}

#[test]
fn closing_the_gateway_closes_an_api_that_is_stuck_on_an_older_config() {
    let mut catalog = Catalog::new(config("[environments.Default]\nvariables = {t = 1}"));
    catalog.apply(None, vec![written("a", "{openapi: 3.0.3, host: b, x-timeouts: '${t}', paths: {/x: {get: {}}}}")]);
    catalog.apply(Some(config("[security]\nmode = 'closed'")), Vec::new());
    assert_eq!(
        catalog.view().apis().next().unwrap().routes[0].policy.access.value,
        crate::model::access::protection::Access::Closed
    );
}

#[test]
fn after_any_edits_no_route_has_two_owners_and_files_with_no_conflict_are_live() {
    let mut rng = fastrand::Rng::with_seed(3);
    let mut catalog = Catalog::new(config(""));
    let mut on_disk: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
    for _ in 0..3000 {
        let file = rng.choice(["a", "b", "c", "d"]).unwrap();
        let paths: Vec<&str> = ["p", "q", "r", "s", "t", "u"].into_iter().filter(|_| rng.u8(..4) == 0).collect();
        catalog
            .apply(None, vec![if paths.is_empty() { (file.into(), Change::Gone) } else { with_paths(file, &paths) }]);
        on_disk.insert(file, paths);
        let served = serving(&catalog);
        assert_eq!(served.iter().map(|route| &route[1..]).collect::<HashSet<_>>().len(), served.len());
        let wanted: Vec<String> =
            on_disk.iter().flat_map(|(file, paths)| paths.iter().map(move |path| format!("{file}/{path}"))).collect();
        if wanted.iter().map(|route| &route[1..]).collect::<HashSet<_>>().len() == wanted.len() {
            assert_eq!(served, wanted);
        }
    }
}

#[test]
fn stored_texts_open_even_with_a_replacement_character_in_a_value() {
    let (env, folder) = (ProcessEnv::new(), Path::new(""));
    let settings = proto::Config { text: "[router.timeoutResponse]\nbody = '\u{fffd}'".into(), restricted_by: None };
    let mut catalog = Catalog::new(config_file::open_stored(folder, &settings, &BTreeSet::new(), &env).unwrap());
    let content = "{openapi: 3.0.3, host: b, paths: {/\u{fffd}: {get: {}}}}".into();
    let files = vec![proto::File { path: "a".into(), content, ..Default::default() }];
    let versions = vec![proto::Version { files, ..Default::default() }];
    catalog.restore(vec![proto::Api { file: "a".into(), versions }], &HashSet::new(), folder, &env);
    assert_eq!(catalog.view().routes().count(), 1);
}
