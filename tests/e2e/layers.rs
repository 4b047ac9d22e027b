//! The folders of `src/` import each other in the order that docs/architecture.md gives.

use std::path::Path;

use crate::manual::read;
use crate::support::repository;

/// The text of each source file under `folder`, without its tests, which may use any layer.
fn sources(folder: &Path, found: &mut Vec<(String, String)>) {
    for path in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.file_stem().is_some_and(|name| name == "tests") {
            continue;
        }
        if path.is_dir() {
            sources(&path, found);
        } else {
            let text = std::fs::read_to_string(&path).unwrap();
            found.push((path.display().to_string(), text.split("mod tests {").next().unwrap().to_owned()));
        }
    }
}

#[test]
fn no_folder_imports_one_that_is_further_down_the_table() {
    let page = read("docs/architecture.md");
    let table = page.lines().skip_while(|line| !line.starts_with("| folder in")).skip(2);
    let layers: Vec<&str> = table.map_while(|row| row.split('`').nth(1)).collect();
    assert_eq!(layers.len(), 10);
    for (at, layer) in layers.iter().enumerate() {
        let mut files = Vec::new();
        sources(&repository("src").join(layer), &mut files);
        for (file, text) in &files {
            let mut code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
            let upward =
                code.find(|line| layers[at + 1..].iter().any(|later| line.contains(&format!("crate::{later}"))));
            assert_eq!(upward, None, "{file}");
        }
    }
}
