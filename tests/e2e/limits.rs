//! Input at and past each limit, under caps on memory and processor time.

use crate::support::bulk::zip;
use crate::support::site::{HOURGATE, Output};
use crate::support::*;

/// A good file stands beside it, and must still load.
fn check(name: &str, bytes: &[u8], memory_mib: u32) -> Output {
    let site = Site::with_api("", &api("good", "paths: {/x: {get: {}}}"));
    site.write_bytes(&format!("apis/{name}"), bytes);
    let script = format!("ulimit -d {} -t 30 && exec \"$0\" check", memory_mib << 10);
    Output::of(site.program("bash").args(["-c", &script, HOURGATE]))
}

fn file(rest: &str) -> Vec<u8> {
    api("b", rest).into_bytes()
}

fn nested(depth: usize) -> Vec<u8> {
    file(&format!("x: {}{}\npaths: {{/x: {{get: {{}}}}}}", "[".repeat(depth), "]".repeat(depth)))
}

fn chained(links: usize) -> Vec<u8> {
    let chain: String = (1..links).map(|link| format!("r{link}: {{$ref: '#/r{}'}}\n", link + 1)).collect();
    file(&format!("paths: {{/x: {{$ref: '#/r1'}}}}\n{chain}r{links}: {{get: {{}}}}"))
}

fn aliased(levels: usize) -> Vec<u8> {
    let level = |level: usize| format!("a{level}: &a{level} [{}]\n", format!("*a{}, ", level - 1).repeat(10));
    file(&format!("a0: &a0 x\n{}paths: {{/x: {{get: {{}}}}}}", (1..=levels).map(level).collect::<String>()))
}

fn operations(count: usize) -> Vec<u8> {
    file(&format!("paths:\n{}", (0..count).map(|n| format!("  /p{n}: {{get: {{}}}}\n")).collect::<String>()))
}

fn path(bytes: usize) -> Vec<u8> {
    file(&format!("paths:\n  /{}: {{get: {{}}}}", "p".repeat(bytes - "/b/".len())))
}

fn body(bytes: usize) -> Vec<u8> {
    file(&format!("x-timeouts: {{response: {{body: {}}}}}\npaths: {{/x: {{get: {{}}}}}}", "b".repeat(bytes)))
}

fn padded(bytes: usize) -> Vec<u8> {
    let mut text = file("paths: {/x: {get: {}}}\n#");
    text.pop();
    text.resize(bytes, b'x');
    text
}

#[test]
fn input_past_a_limit_gets_a_clear_error_and_the_rest_loads() {
    for (name, bytes, limit) in [
        ("b.yaml", padded((32 << 20) + 1), "32 MiB"),
        ("b.zip", zip(&[("Definitions/swagger.yaml", &padded((32 << 20) + 1))]), "32 MiB"),
        ("b.yaml", nested(128), "128"),
        ("b.json", "[".repeat(5_000_000).into_bytes(), "128"),
        ("b.yaml", "- ".repeat(1_000_000).into_bytes(), "128"),
        ("b.yaml", chained(129), "128"),
        ("b.yaml", aliased(30), "1000000"),
        ("b.yaml", operations(50_001), "50000"),
        ("b.yaml", path(2049), "2,048"),
        ("b.yaml", body(4097), "4 KiB"),
    ] {
        assert_has(&check(name, &bytes, 128).exits(1), &["limit-exceeded", name, limit, "1 API with 1 route"]);
    }
    assert_has(&check("b.yaml", &file("paths: {/x: {$ref: '#/paths/~1x'}}"), 128).exits(1), &["b.yaml:6"]);
}

#[test]
fn input_at_a_limit_loads() {
    for bytes in [padded(32 << 20), nested(127), chained(128), aliased(5), operations(50_000), path(2048), body(4096)] {
        assert_has(&check("b.yaml", &bytes, 256).exits(0), &["2 APIs"]);
    }
}
