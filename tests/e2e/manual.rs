//! Holds the README and `docs/` to the product.

use std::path::PathBuf;

use crate::schemas;
use crate::support::*;

pub fn read(page: impl AsRef<std::path::Path>) -> String {
    std::fs::read_to_string(repository("").join(page)).unwrap()
}

fn pages() -> Vec<PathBuf> {
    let docs = std::fs::read_dir(repository("docs")).unwrap().map(|entry| entry.unwrap().path());
    docs.filter(|path| path.extension().unwrap() == "md").chain([repository("README.md")]).collect()
}

pub fn blocks<'a>(text: &'a str, language: &str) -> Vec<&'a str> {
    let blocks: Vec<&str> = text.split("```").filter_map(|block| block.strip_prefix(language)).collect();
    assert!(!blocks.is_empty());
    blocks
}

#[test]
fn every_link_leads_to_a_file_and_heading() {
    let anchor = |heading: &str| heading.to_lowercase().replace(' ', "-").replace(['?', ',', '`', '\'', '.'], "");
    for page in pages() {
        let text = read(&page);
        let links = text.split("](").skip(1).map(|rest| rest.split_once(')').unwrap().0);
        for link in links.filter(|link| !link.starts_with("http")) {
            let (file, fragment) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let is_it = |line: &str| line.starts_with('#') && anchor(line.trim_start_matches(['#', ' '])) == fragment;
            let has_heading = || read(&target).lines().any(is_it);
            assert!(target.exists() && (fragment.is_empty() || has_heading()), "{link} in {page:?}");
        }
    }
}

#[test]
fn every_key_is_in_the_manual() {
    let manual = ["config", "ci", "access", "settings", "api-files", "timeouts", "resilience"]
        .map(|page| read(format!("docs/{page}.md")))
        .concat();
    for schema in ["config.schema.json", "api.schema.json"].map(schemas::load) {
        for (keys, schema) in schemas::places(&schema) {
            let Some((key, about)) = keys.last().zip(schema["description"].as_str()) else { continue };
            // The manual gives one example for the keys that are spelled as headers, and none that hourgate ignores.
            let is_exempt = key.starts_with("access-control-") || about.contains("does not act on");
            assert!(is_exempt || manual.contains(key), "{keys:?}");
        }
    }
}

#[test]
fn the_readmes_api_is_explained_as_it_shows() {
    let readme = read("README.md");
    let site = Site::new(&read("conf/config.toml"));
    site.write("apis/shop.yaml", blocks(&readme, "yaml\n")[0]);
    let (command, shown) = blocks(&readme, "console")[0].split_once("$ hourgate ").unwrap().1.split_once('\n').unwrap();
    assert_has(&site.run(command).exits(0), &shown.split("…\n").collect::<Vec<_>>());
}

#[test]
fn the_config_for_production_has_nothing_to_warn_of() {
    let site = Site::with_api(blocks(&read("docs/production.md"), "toml\n")[0], &api("a", "paths: {/x: {get: {}}}"));
    assert_eq!(site.diagnostics(), [""; 0]);
}

#[test]
fn the_list_of_commands_is_whole() {
    let (help, page) = (Site::new("").run("--help").exits(0), read("docs/commands.md"));
    let listed = help.split_once("Commands:\n").unwrap().1.split_once("\n\n").unwrap().0;
    let names = listed.lines().filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    for name in names.filter(|name| !["", "help"].contains(name)) {
        assert_has(&page, &[&format!("| `{name}")]);
    }
}

#[test]
fn the_config_for_access_has_nothing_to_warn_of() {
    let mut site = Site::new(&blocks(&read("docs/access.md"), "toml\n").concat());
    site.env.insert("MOBILE_KEY".into(), "key".into());
    site.write("apis/shop.yaml", &api("shop", "paths: {/admin/users: {get: {}}, /webhook: {post: {}}}"));
    site.write("apis/orders.yaml", &api("orders", "paths: {/reports/daily: {get: {}}}"));
    assert_eq!(site.diagnostics(), [""; 0]);
}
