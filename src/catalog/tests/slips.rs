//! Generated API files, each with one slip: a key misspelt, a cut at a line, or the target of a `$ref` gone.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::{config, written};
use crate::base::Severity;
use crate::catalog::Catalog;
use crate::input::config::environment::DEFAULT;
use crate::input::openapi::Side;
use crate::input::source::Change;
use crate::model::{Found, routing::lookup};

type Files = BTreeMap<String, String>;

/// Those that routing reads. A slip in any other changes nothing.
const KEYS: [&str; 19] = [
    "openapi",
    "paths",
    "get",
    "post",
    "delete",
    "$ref",
    "servers",
    "url",
    "urls",
    "host",
    "basePath",
    "route",
    "x-timeouts",
    "x-auth-type",
    "x-wso2-basePath",
    "x-wso2-disable-security",
    "x-wso2-production-endpoints",
    "advanceEndpointConfig",
    "timeoutInMillis",
];

fn indented(text: &str) -> String {
    text.lines().map(|line| format!("  {line}\n")).collect()
}

/// In any order, and in the API file or in one of its own.
fn level(mut parts: Vec<String>, files: &mut Files, rng: &mut Rng) -> String {
    rng.shuffle(&mut parts);
    // A `$ref` is relative to its file, and all are in one folder.
    if rng.u8(..5) == 0 {
        let name = format!("part{}.yaml", files.len());
        files.insert(name.clone(), parts.concat());
        return format!("  $ref: {name}\n");
    }
    indented(&parts.concat())
}

fn generate(rng: &mut Rng) -> Files {
    let (mut files, mut paths) = (Files::new(), String::new());
    let mut names = ["/files/*", "/files/secret", "/files/{id}", "/files/{id}/acl", "/users", "/users/me"];
    rng.shuffle(&mut names);
    let either = |rng: &mut Rng, choices: &[&str]| (*rng.choice(choices).unwrap()).to_owned();
    let access = ["", "", "x-wso2-disable-security: true\n", "x-wso2-disable-security: false\n"];
    for path in &names[..rng.usize(1..=names.len())] {
        let mut parts = vec![either(rng, &access)];
        for method in &["get", "post", "delete"][..rng.usize(1..=3)] {
            let own = [
                "summary: It\n".into(),
                either(rng, &access),
                either(rng, &["", "", "", "x-auth-type: None\n", "x-auth-type: Application\n"]),
                either(rng, &["", "x-timeouts:\n  route: 5\n"]),
            ];
            parts.push(format!("{method}:\n{}", level(own.into(), &mut files, rng)));
        }
        paths += &format!("{path}:\n{}", level(parts, &mut files, rng));
    }
    let mut top = vec![
        "info:\n  title: Shop\n".to_owned(),
        format!("paths:\n{}", indented(&paths)),
        either(rng, &access),
        either(rng, &["", "x-wso2-basePath: /shop\n"]),
        either(rng, &["servers:\n  - url: http://b/v1\n", "host: b\nbasePath: /v1\n"]),
        either(
            rng,
            &[
                "",
                "x-wso2-production-endpoints:\n  urls: [http://c]\n  advanceEndpointConfig:\n    timeoutInMillis: 7\n",
            ],
        ),
    ];
    rng.shuffle(&mut top);
    files.insert("api.yaml".into(), format!("openapi: 3.0.3\n{}", top.concat()));
    files
}

fn misspelt(key: &str, rng: &mut Rng) -> String {
    let (mut letters, at) = (key.chars().collect::<Vec<_>>(), rng.usize(1..key.len()));
    match rng.u8(..4) {
        0 if at > 1 => letters.swap(at - 1, at),
        1 => drop(letters.remove(at)),
        2 => letters.insert(at, letters[at]),
        _ => letters[at] = 'z',
    }
    letters.into_iter().collect()
}

struct Slip {
    file: String,
    /// `None` if the file is gone.
    text: Option<String>,
    is_cut: bool,
    /// The files alone, with no earlier version beside them, show it.
    is_evident: bool,
}

fn slips(files: &Files, rng: &mut Rng) -> Vec<Slip> {
    let mut slips = Vec::new();
    for (file, text) in files {
        let mut add = |text, is_cut, is_evident| slips.push(Slip { file: file.clone(), text, is_cut, is_evident });
        let lines: Vec<&str> = text.split_inclusive('\n').collect();
        for (index, line) in lines.iter().enumerate() {
            let (before, after) = (lines[..index].concat(), lines[index + 1..].concat());
            let key = line.trim_start_matches([' ', '-']).split(':').next().unwrap();
            let is_read_alike = |typo: &str| typo.eq_ignore_ascii_case(key) || typo == "x-wso2-production-endpoint";
            let typo = KEYS.contains(&key).then(|| misspelt(key, rng)).filter(|typo| !is_read_alike(typo));
            if let Some(typo) = typo {
                add(Some(format!("{before}{}{after}", line.replacen(key, &typo, 1))), false, true);
            }
            let lacks_paths = file == "api.yaml" && index > 0 && !before.contains("paths:");
            let is_evident =
                lacks_paths || before.ends_with(":\n") && file == "api.yaml" || index == 0 && file != "api.yaml";
            add(Some(before), true, is_evident);
        }
        if file != "api.yaml" {
            add(None, false, true);
        }
    }
    slips
}

fn catalog_of(settings: &str, files: &Files) -> Catalog {
    let mut catalog = Catalog::new(config(settings));
    catalog.apply(None, files.iter().map(|(file, text)| written(file, text)).collect());
    catalog
}

/// What `check --deny-warnings` fails on.
fn complaints(catalog: &Catalog) -> Vec<String> {
    catalog.view().diagnostics().filter(|each| each.severity != Severity::Info).map(|each| each.message).collect()
}

/// Whether a request is let through, if it has a route.
fn is_open(catalog: &Catalog, (method, target): &(String, String)) -> Option<bool> {
    let view = catalog.view();
    match lookup::find(
        &view.apis_in(DEFAULT).map(|api| &**api).collect::<Vec<_>>(),
        Some(&(Side::Production, "localhost".into())),
        method,
        target,
    ) {
        Found::Route { route, .. } => Some(route.is_open()),
        _ => None,
    }
}

#[test]
fn no_slip_goes_unnoticed_or_opens_a_closed_route() {
    let seeds = std::env::var("SLIP_SEEDS").map_or(8, |count| count.parse().unwrap());
    let (mut tried, mut refused) = (0, 0);
    for seed in 0..seeds {
        let mut rng = Rng::with_seed(seed);
        let (files, settings) =
            (generate(&mut rng), rng.choice(["[enforcer]", "[security]\nmode = 'closed'", ""]).unwrap());
        let good = catalog_of(settings, &files);
        let (view, known) = (good.view(), complaints(&good));
        let request = |id: &crate::model::RouteId| {
            (id.method.to_string(), id.path.text.replace('*', "a/b/c").replace("{id}", "7"))
        };
        let requests: Vec<_> = view.routes().map(|(_, route)| (request(&route.id), route.is_open())).collect();
        assert!(!requests.is_empty(), "seed {seed}: {known:?}");
        for Slip { file, text, is_cut, is_evident } in slips(&files, &mut rng) {
            let mut slipped = files.clone();
            slipped.remove(&file);
            slipped.extend(text.clone().map(|text| (file.clone(), text)));
            let case = format!("seed {seed}, {settings:?}, {file} as:\n{}", text.as_deref().unwrap_or("gone"));
            let (fresh, mut running) = (catalog_of(settings, &slipped), catalog_of(settings, &files));
            running.apply(
                None,
                vec![text.map_or_else(|| (file.as_str().into(), Change::Gone), |text| written(&file, &text))],
            );
            assert!(!is_evident || complaints(&fresh).iter().any(|each| !known.contains(each)), "unnoticed: {case}");
            for (request, was_open) in &requests {
                let now = is_open(&running, request);
                assert!(*was_open || now != Some(true), "{request:?} opens: {case}");
                assert!(
                    *was_open || is_cut || is_open(&fresh, request) != Some(true),
                    "{request:?} starts open: {case}"
                );
                assert!(!is_evident || now == Some(*was_open), "{request:?} is lost: {case}");
            }
            tried += 1;
            refused += usize::from(running.view().diagnostics().any(|each| each.is_error()));
        }
    }
    println!("{tried} slips, of which {refused} were refused");
    assert!(refused > tried / 4 && refused < tried, "{refused} of {tried}");
}

#[test]
fn slips_of_other_kinds_are_refused() {
    const CLOSER: &str = "      x-wso2-disable-security: false\n";
    let api = format!(
        "swagger: '2.0'\nhost: b\nschemes: [https]\nx-wso2-basePath: /a\nx-wso2-disable-security: true
x-wso2-production-endpoints: {{urls: 'http://p'}}\nx-wso2-sandbox-endpoints: {{urls: 'http://s'}}
paths:\n  /*:\n    get: {{}}\n  /secret:\n    get:\n      responses:\n        '200':\n          description: It\n{CLOSER}  /last:\n    get: {{}}\n"
    );
    let without_endpoints: String = api.split_inclusive('\n').filter(|line| !line.contains("-endpoints")).collect();
    let project = "data: {context: /p, endpointConfig: {production_endpoints: {url: 'http://p'}, sandbox_endpoints: {url: 'http://s'}}}";
    for (file, good, right, wrong) in [
        ("a", &*api, "    get:\n      responses", "  get:\n      responses"),
        ("a", &api, CLOSER, "        x-wso2-disable-security: false\n"),
        ("a", &api, CLOSER, "          x-wso2-disable-security: false\n"),
        ("a", &api, CLOSER, "  x-wso2-disable-security: false\n"),
        ("a", &api, CLOSER, "      x_wso2_disable_security: false\n"),
        ("a", &api, CLOSER, "      x-disable-security: false\n"),
        ("a", &api, "  /last", "components:\n  schemas: {}\n  /last"),
        ("a", &api, "x-wso2-basePath", "x-basePath"),
        ("a", &api, "production-endpoints", "prod-endpoints"),
        ("a", &without_endpoints, "schemes", "scheme"),
        ("p/api.yaml", project, "production_endpoints", "prodution_endpoints"),
        ("p/api.yaml", project, "{url: 'http://p", "{ulr: 'http://p"),
        ("p/api.yaml", project, "context", "contxt"),
    ] {
        let definition =
            ("p/Definitions/swagger.yaml".to_owned(), "{openapi: 3.0.3, paths: {/x: {get: {}}}}".to_owned());
        let files = Files::from([("p/api.yaml".into(), project.into()), definition, (file.into(), good.into())]);
        let mut catalog = catalog_of("[security]\nmode = 'closed'", &files);
        let (before, known) = (catalog.view(), complaints(&catalog));
        assert!(before.diagnostics().all(|each| !each.is_error()), "{known:?}");
        catalog.apply(None, vec![written(file, &good.replace(right, wrong))]);
        assert_ne!(complaints(&catalog), known, "{wrong}");
        let [old, new] = [&before, &catalog.view()].map(|view| {
            view.routes()
                .map(|(_, route)| (route.id.clone(), route.is_open(), route.policy.backend.value.clone()))
                .collect::<Vec<_>>()
        });
        assert_eq!(old, new, "{wrong}");
    }
}

#[test]
fn an_edit_of_the_issuers_lets_no_slip_through() {
    let issuer =
        |name| format!("[security.issuers.{name}]\nissuer = '{name}'\njwks = 'https://b/k'\naudiences = ['a']\n");
    let before = format!("[security]\nmode = 'enforce'\n{}", issuer("corp"));
    let after = before.clone() + &issuer("partner");
    let good = "openapi: 3.0.3\nservers: [{url: 'http://b'}]\ncomponents: {securitySchemes: {oauth: {type: oauth2}}}
paths:\n  /x: {get: {security: [{oauth: []}]}}\n  /y: {get: {security: []}}\n";
    for (right, wrong) in [("components", "oops"), ("security: []", "securty: []")] {
        for is_one_save in [true, false] {
            let mut catalog = catalog_of(&before, &Files::from([("a".into(), good.into())]));
            catalog.apply(is_one_save.then(|| config(&after)), vec![written("a", &good.replace(right, wrong))]);
            if !is_one_save {
                catalog.apply(Some(config(&after)), Vec::new());
            }
            let view = catalog.view();
            let issuers_of = |route: &crate::model::Route| {
                (route.is_open(), route.policy.access.value.protection().map(|rule| rule.issuers().len()))
            };
            let routes: Vec<_> = view.routes().map(|(_, route)| issuers_of(route)).collect();
            assert_eq!(routes, [(false, Some(2)), (true, None)], "{wrong}, in one save: {is_one_save}");
            assert!(view.diagnostics().any(|each| each.is_error()), "{wrong}");
        }
    }
}

#[test]
fn an_edit_that_may_be_meant_applies() {
    let start = "openapi: 3.0.3\nhost: b\npaths:\n  /x:\n    get: {x-timeout: 5}";
    for new in [start.to_owned(), format!("{start}\n"), format!("{start}\n  /z:\n    get: {{x-timeout: 5}}")] {
        let mut catalog = catalog_of("", &Files::from([("a".into(), format!("{start}\n  /y:\n    get: {{}}"))]));
        catalog.apply(None, vec![written("a", &new)]);
        assert_eq!(is_open(&catalog, &("GET".into(), "/y".into())), None, "{new}");
    }
}
