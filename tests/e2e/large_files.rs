//! A file that takes seconds to parse, beside the edits of others.

use crate::support::bulk::large_api;
use crate::support::load::Load;
use crate::support::*;
use crate::watching::timed;

const BYTES: usize = 12 << 20;

fn large(seconds: u64, paths: &str) -> String {
    large_api(BYTES, &format!("x-timeouts: {seconds}\npaths: {{{paths}}}"))
}

fn wait_until_parsing(gateway: &Gateway) {
    // The answer comes once the file has been read, which is before it is parsed.
    let status = client::get(gateway.server.admin_port, "/status?refresh=true").json();
    assert_has(&status["pending"].to_string(), &["apis/large.yaml"]);
}

#[test]
fn another_edit_is_live_first_and_the_large_files_own_edits_keep_their_order() {
    let gateway = Gateway::start("", &timed("a", 5));
    gateway.site.write("apis/large.yaml", &large(5, "/x: {get: {}}"));
    wait_until_parsing(&gateway);
    gateway.site.write("apis/a.yaml", &timed("a", 6));
    gateway.wait_for_deadline("/a/x", 6);
    assert_eq!(gateway.get("/large/x").status, 404);
    gateway.save("apis/large.yaml", &timed("large", 7));
    assert_eq!(gateway.deadline("/large/x"), 7);
}

#[test]
fn a_route_that_moves_into_it_and_its_rename_fail_no_request() {
    let gateway = Gateway::start("", &timed("large", 5));
    let load = Load::on(gateway.port, &["/large/x"]);
    gateway.site.write("../next", &large(6, "/x: {get: {}}"));
    gateway.site.remove("apis/a.yaml");
    std::fs::rename(gateway.site.path("../next"), gateway.site.path("apis/large.yaml")).unwrap();
    gateway.converge();
    assert_eq!(gateway.deadline("/large/x"), 6);
    std::fs::rename(gateway.site.path("apis/large.yaml"), gateway.site.path("apis/renamed.yaml")).unwrap();
    gateway.converge();
    load.assert_no_failure();
}

#[test]
fn an_edit_of_config_toml_does_not_overtake_it() {
    let hidden = "[apis.'large.yaml'.operations.'/y']\nexpose = false";
    let gateway = Gateway::start(hidden, &timed("a", 5));
    gateway.save("apis/large.yaml", &timed("large", 5));
    let load = Load::checked(gateway.port, &["/large/y"], 1, |reply| reply.status == 404);
    gateway.site.write("apis/large.yaml", &large(6, "/x: {get: {}}"));
    wait_until_parsing(&gateway);
    gateway.save("config.toml", "[router]");
    assert_eq!(gateway.deadline("/large/x"), 6);
    load.assert_no_failure();
}
