//! Input that is large in two ways at once, so that a cost which is their product shows.

use std::io::Write;

use super::{Site, api};

pub fn zip(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    for (name, bytes) in files {
        archive.start_file(*name, zip::write::SimpleFileOptions::default()).unwrap();
        archive.write_all(bytes).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

fn operations(count: usize) -> String {
    format!("paths:\n{}", (0..count).map(|number| format!("  /p{number}: {{get: {{}}}}\n")).collect::<String>())
}

fn list(count: usize, item: impl Fn(usize) -> String) -> String {
    (0..count).map(item).collect::<Vec<_>>().join(", ")
}

/// Puts 24 APIs under `/api/`, so that the table of that prefix is split once nine more are there.
pub fn crowd(site: &Site) {
    for number in 0..24 {
        site.write(&format!("apis/crowd{number}.yaml"), &api(&format!("api/crowd{number}"), &operations(1)));
    }
}

/// The file that [`shared_target`] refers to: 307 KiB for 400 APIs.
pub fn target(apis: usize, seconds: u64) -> String {
    let schema = |number: usize| {
        format!(
            "  Thing{number:05}: {{type: object, description: One of many things, properties: {{id: {{type: integer}}}}}}\n"
        )
    };
    format!("timeouts: {{route: {seconds}}}\nschemas:\n{}", (0..apis * 3248 / 400).map(schema).collect::<String>())
}

/// APIs that all refer to `apis/shared.yaml`.
pub fn shared_target(site: &Site, apis: usize) {
    site.write("apis/shared.yaml", &target(apis, 5));
    for number in 0..apis {
        let rest = format!("x-timeouts: {{$ref: 'shared.yaml#/timeouts'}}\n{}", operations(1));
        site.write(&format!("apis/n{number}.yaml"), &api(&format!("n{number}"), &rest));
    }
}

/// An API `/large` whose text has about this many bytes, nearly all of them in schemas. `rest` is as for [`api`].
pub fn large_api(bytes: usize, rest: &str) -> String {
    let schema = |number: usize| {
        format!(
            "    Thing{number:07}: {{type: object, description: One of many, properties: {{id: {{type: integer}}}}}}\n"
        )
    };
    api(
        "large",
        &format!("{rest}\ncomponents:\n  schemas:\n{}", (0..bytes / schema(0).len()).map(schema).collect::<String>()),
    )
}

/// A project with this many tiny files beside its definition.
pub fn many_entries(site: &Site, entries: usize) {
    let (names, definition) = (
        (0..entries).map(|number| format!("d/{number}.json")).collect::<Vec<_>>(),
        site.fill(&api("z", &operations(1))),
    );
    let tiny = names.iter().map(|name| (&**name, &b"{}"[..]));
    site.write_bytes(
        "apis/z.zip",
        &zip(&tiny.chain([("Definitions/swagger.yaml", definition.as_bytes())]).collect::<Vec<_>>()),
    );
}

/// One API, `/NAME`, with this many CORS origins, `https://NAME0.test` and on, and as many operations.
pub fn many_origins(site: &Site, name: &str, count: usize) {
    let origins = list(count, |number| format!("'https://{}{number}.test'", name.replace('/', "-")));
    let rest = format!("x-wso2-cors: {{accessControlAllowOrigins: [{origins}]}}\n{}", operations(count));
    site.write(&format!("apis/{name}.yaml"), &api(name, &rest));
}

/// One API with this many URLs, and as many operations.
pub fn many_urls(site: &Site, count: usize) {
    let urls = list(count, |number| format!("http://127.0.{}.{}:1", number / 250, number % 250 + 1));
    site.write("apis/urls.yaml", &api("urls", &operations(count)).replace("http://BACKEND", &urls));
}

/// `apis/bundle.yaml`.
pub fn bundle(site: &Site, count: usize, seconds: u64) {
    site.write("apis/bundle.yaml", &api("bundle", &format!("x-timeouts: {seconds}\n{}", operations(count))));
}

/// This many files, each with one route of the [`bundle`].
pub fn many_conflicts(site: &Site, count: usize) {
    bundle(site, count, 5);
    for number in 0..count {
        site.write(
            &format!("apis/part{number}.yaml"),
            &api("bundle", &format!("paths: {{/p{number}: {{get: {{}}}}}}")),
        );
    }
}

/// The bytes in the state folder.
pub fn state_size(site: &Site) -> u64 {
    let files = std::fs::read_dir(site.path(".hourgate")).into_iter().flatten().flatten();
    files.filter_map(|file| Some(file.metadata().ok()?.len())).sum()
}
