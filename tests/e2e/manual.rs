//! Holds the README and `docs/` to the product.

use std::collections::{BTreeMap, BTreeSet};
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
fn every_source_file_that_is_named_exists() {
    let is_invented = |path: &str| path.replace('-', "_").contains("keep_host");
    for page in pages() {
        let text = read(&page);
        let paths = text.split('`').filter(|code| code.starts_with("src/") || code.starts_with("tests/"));
        for path in paths.filter(|path| !path.contains(['*', ' ']) && !is_invented(path)) {
            assert!(repository(path).exists(), "{path} in {page:?}");
        }
    }
}

/// The whole words of a page's code spans and of its TOML and YAML blocks.
fn code_tokens(page: &str) -> BTreeSet<&str> {
    let mut code = Vec::new();
    for (index, part) in page.split("```").enumerate() {
        if index % 2 == 0 {
            code.extend(part.split('`').skip(1).step_by(2));
        } else if part.starts_with("toml") || part.starts_with("yaml") {
            for line in part.lines() {
                let (line, comment) = line.split_once('#').unwrap_or((line, ""));
                code.push(line);
                // The words of a comment are prose, but for camelCase keys and [tables].
                code.extend(comment.split(' ').filter(|word| word.contains(|c: char| c.is_uppercase() || c == '[')));
            }
        }
    }
    code.iter().flat_map(|text| text.split(|c: char| !c.is_alphanumeric() && !"-_$".contains(c))).collect()
}

fn reference_pages() -> [String; 8] {
    ["config", "ci", "access", "providers", "settings", "api-files", "timeouts", "resilience"]
        .map(|page| read(format!("docs/{page}.md")))
}

/// The keys of the schemas that no page has as code, together with the name of a table that takes the key.
fn undocumented_keys(pages: &[String]) -> BTreeSet<String> {
    let pages: Vec<_> = pages.iter().map(|page| code_tokens(page)).collect();
    let schemas = ["config.schema.json", "api.schema.json"].map(schemas::load);
    // A key that several tables take with the same description needs to be documented for only one of them.
    let mut tables_by_key: BTreeMap<(&str, &str), BTreeSet<&str>> = BTreeMap::new();
    for (mut path, schema) in schemas.iter().flat_map(schemas::places) {
        let (Some(key), Some(description)) = (path.pop(), schema["description"].as_str()) else { continue };
        // The manual has one rule for the keys that are spelled as headers, and one for the singular of `-endpoints`.
        let is_respelling = key.starts_with("access-control-") || key.ends_with("-endpoint");
        if !is_respelling && !description.contains("does not act on") {
            let table = path.into_iter().rfind(|step| !["a.yaml", "[]"].contains(step));
            tables_by_key.entry((key, description)).or_default().insert(table.unwrap_or(key));
        }
    }
    let mut missing = BTreeSet::new();
    for ((key, _), tables) in tables_by_key {
        // One rule says that a key can be written without `InSeconds`.
        let has_key = |page: &BTreeSet<&str>| page.contains(key) || page.contains(&*format!("{key}InSeconds"));
        if !pages.iter().any(|page| has_key(page) && !page.is_disjoint(&tables)) {
            missing.insert(key.to_owned());
        }
    }
    missing
}

#[test]
fn every_key_is_in_the_manual() {
    let missing = undocumented_keys(&reference_pages());
    assert!(missing.is_empty(), "no page has these as code, along with their tables' names: {missing:?}");
}

#[test]
fn a_key_is_not_documented_by_prose_or_by_a_longer_key_or_away_from_its_table() {
    for key in ["per", "limit"] {
        let mut pages = reference_pages().map(|page| page.replace(key, &format!("{key}X"))).to_vec();
        pages.push(format!("`rateLimit` has a {key}, and `{key}Try`.\n```toml\nrateLimit = 1 # {key}\n```"));
        pages.push(format!("Another table has `{key}`."));
        assert!(undocumented_keys(&pages).contains(key));
        pages.push(format!("`rateLimit` has `{key}`."));
        assert!(!undocumented_keys(&pages).contains(key));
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
    let paths = "paths: {/admin/users: {get: {}}, /stats/x: {get: {}}, /webhook: {post: {}}}";
    let schemes = "{staffAuth: {}, adminKey: {}, Bearer: {}, masterKey: {}}";
    site.write("apis/shop.yaml", &api("shop", &format!("{paths}\nsecurityDefinitions: {schemes}")));
    site.write("apis/orders.yaml", &api("orders", "paths: {/reports/daily: {get: {}}}"));
    assert_eq!(site.diagnostics(), [""; 0]);
}
