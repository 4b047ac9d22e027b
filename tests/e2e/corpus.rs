//! Other people's files. Every backend is pointed at loopback before Envoy sees it.

use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::support::gateway::Plan;
use crate::support::*;

fn entries(folder: &Path) -> Vec<PathBuf> {
    std::fs::read_dir(folder).unwrap().flatten().map(|entry| entry.path()).collect()
}

/// Serves one file or folder alone, sends a request for each of its routes, and gives their number.
fn try_every_route(source: &Path) -> usize {
    let (name, plan) = (source.file_name().unwrap().to_str().unwrap(), Plan::new());
    let offline = &plan.site;
    offline.copy(source, &format!("apis/{name}"));
    let key = if name == "petstore-separate" { "petstore-separate/spec/swagger.yaml" } else { name };
    let diagnostics = offline.diagnostics();
    let is_accepted = |each: &String| {
        !each.starts_with("error") || (each.contains("no-endpoint") && source.to_string_lossy().contains("oai"))
    };
    assert!(diagnostics.iter().all(is_accepted), "{name}: {diagnostics:?}");

    let urls = "urls = 'http://BACKEND'\nsandboxUrls = 'http://BACKEND'";
    let access = if name.starts_with("intercept") { "access = 'open'" } else { "" };
    let config = format!("[security]\nmode = 'passthrough'\n[apis.{key:?}]\n{urls}\n{access}");
    offline.write("config.toml", &config);
    let routes: Vec<Value> = serde_json::from_value(offline.json("routes")).unwrap();
    assert!(routes.iter().all(|route| route["urls"][0].as_str().unwrap().starts_with("http://127.0.0.1:")), "{name}");
    let gateway = plan.start(Protocol::Delta);
    // The slow ones are timed with the other timeouts.
    for route in routes.iter().filter(|route| !route["path"].as_str().unwrap().contains("/delay-")) {
        let [method, path, side] = ["method", "path", "side"].map(|field| route[field].as_str().unwrap());
        let target = path.replace(['{', '}', '*'], "_");
        let reply = gateway.request(method, &target, &[&format!("host: {side}.test")]);
        // The test's backend does not speak HTTP/2.
        assert!(
            reply.status == 200 || (name.starts_with("http2") && reply.status >= 502),
            "{name}: {method} {target}: {reply:?}"
        );
        if side == "production" && name == "spec3.yaml" {
            assert_eq!(reply.echo()["target"], *target);
        }
    }
    routes.iter().filter(|route| route["side"] == "production").count()
}

fn try_all(sources: Vec<PathBuf>) -> usize {
    sources.iter().map(|source| try_every_route(source)).sum()
}

#[test]
fn choreo_connects_apis_route() {
    let Some(corpus) = corpus() else { return };
    let (malformed, mut good): (Vec<_>, Vec<_>) =
        entries(&corpus.join("choreo/apis")).into_iter().partition(|path| path.to_string_lossy().contains("malformed"));
    good.push(corpus.join("choreo/projects/petstore"));
    assert!(try_all(good) > 50);
    let site = Site::new("");
    site.copy(&malformed[0], "apis/a.yaml");
    assert_has(&site.run("check").exits(1), &["conf/apis/a.yaml:"]);
}

#[test]
fn the_openapi_initiatives_examples_route() {
    let Some(corpus) = corpus() else { return };
    let folders = ["v2.0/yaml", "v3.0", "v3.1", "v3.2"].map(|folder| entries(&corpus.join("oai").join(folder)));
    assert!(try_all(folders.concat()) > 50);
}

#[test]
fn every_operation_of_the_stripe_file_routes() {
    let Some(corpus) = corpus() else { return };
    let file = corpus.join("stripe/spec3.yaml");
    let text = std::fs::read_to_string(&file).unwrap();
    let paths = text.split_once("\npaths:\n").unwrap().1.lines();
    let operations = paths.filter(|line| ["    get:", "    post:", "    put:", "    delete:"].contains(line)).count();
    assert_eq!(try_all(vec![file]), operations);
}

#[test]
fn choreo_connects_config_files_load_with_no_unknown_key() {
    let Some(corpus) = corpus() else { return };
    for file in entries(&corpus.join("choreo/configs")).into_iter().chain([corpus.join("choreo/reference-config.toml")])
    {
        let site = Site::new("");
        site.copy(&file, "config.toml");
        let text = site.run("check").exits(0);
        assert!(!text.contains("unknown-key"), "{file:?}: {text}");
    }
}
