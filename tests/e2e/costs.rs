//! Costs that must be the sum of the input's sizes, and not their product. The benchmark has their times.

use rustix::process::Signal;

use crate::support::gateway::Plan;
use crate::support::*;
use crate::watching::timed;

fn capped(fill: impl FnOnce(&Site)) -> Site {
    let mut site = Site::new("");
    fill(&site);
    site.cap_memory(128);
    site
}

#[test]
fn a_target_is_stored_once_however_many_apis_refer_to_it() {
    let site = capped(|site| bulk::shared_target(site, 400));
    let (mut server, size) = (Server::start(&site, &[]), bulk::target(400, 5).len() as u64);
    assert_eq!(size >> 10, 307);
    site.write("apis/shared.yaml", &bulk::target(400, 6));
    server.process.wait_for_line("route 5s → 6s");
    server.process.signal(Signal::TERM);
    server.process.exit();
    assert!((size..2 * size).contains(&bulk::state_size(&site)), "{}", bulk::state_size(&site));
    site.write("apis/shared.yaml", "[");
    server.restart();
    assert_eq!(server.metric("hourgate_api_files{state=\"stale\"}"), 400.0);
    assert_has(&client::get(server.admin_port, "/").text(), &["6s"]);
}

#[test]
fn large_input_is_served_under_a_cap_on_memory() {
    let site = capped(|site| {
        bulk::many_entries(site, 60_000);
        bulk::many_origins(site, "cors", 2000);
        bulk::many_urls(site, 4000);
    });
    assert_eq!(Server::start(&site, &[]).metric("hourgate_routes"), 6001.0);
}

#[test]
fn so_is_input_of_the_same_kinds() {
    let paths = |count: usize, path: &str, item: &str| -> String {
        (0..count).map(|number| format!("  {path}: {item}\n").replace('N', &number.to_string())).collect()
    };
    let site = capped(|site| {
        site.write("config.toml", "[security]\nmode = 'closed'");
        let open = "x-wso2-disable-security: true";
        let headers = (0..2000).map(|number| format!("x-header-{number}")).collect::<Vec<_>>().join(", ");
        let rest = format!("{open}\nx-wso2-cors: {{accessControlAllowHeaders: [{headers}]}}\npaths:\n");
        site.write("apis/headers.yaml", &api("headers", &(rest + &paths(2000, "/pN", "{get: {}}"))));
        let guarded =
            paths(1000, "/{a}/oN/{b}", &format!("{{get: {{{open}}}}}")) + &paths(60, "/{a}/cN/{b}", "{get: {}}");
        site.write("apis/guarded.yaml", &api("guarded", &format!("paths:\n{guarded}")));
        let definition = site.fill(&api("z", &format!("paths:\n{}", paths(10_000, "/pN", "{$ref: N.yaml}"))));
        let names: Vec<String> = (0..10_000).map(|number| format!("Definitions/{number}.yaml")).collect();
        let files = names.iter().map(|name| (&**name, &b"get: {}"[..]));
        let files: Vec<_> = files.chain([("Definitions/swagger.yaml", definition.as_bytes())]).collect();
        site.write_bytes("apis/z.zip", &bulk::zip(&files));
    });
    assert_eq!(Server::start(&site, &[]).metric("hourgate_routes"), 13_060.0);
}

#[test]
fn files_in_conflict_are_tried_again_when_their_rival_goes() {
    let site = capped(|site| bulk::many_conflicts(site, 2000));
    let server = Server::start(&site, &[]);
    site.write("apis/a.yaml", &timed("a", 5));
    server.wait_until_read();
    assert_eq!(server.metric("hourgate_api_files{state=\"rejected\"}"), 2000.0);
    site.remove("apis/bundle.yaml");
    server.wait_until_read();
    assert_eq!(server.metric("hourgate_api_files{state=\"live\"}"), 2001.0);
}

/// The large policy of most routes stands on the virtual host, where no other API may get it.
#[test]
fn each_api_in_a_table_has_its_own_origins_however_many_they_are() {
    let plan = Plan::new();
    bulk::crowd(&plan.site);
    bulk::many_origins(&plan.site, "api/most", 60);
    let most = std::fs::read_to_string(plan.site.path("apis/api/most.yaml")).unwrap();
    plan.site.write("apis/api/most.yaml", &most.replace("cors: {", "cors: {accessControlExposeHeaders: most, "));
    bulk::many_origins(&plan.site, "api/many", 40);
    bulk::many_origins(&plan.site, "api/few", 2);
    plan.site.write("apis/empty.yaml", &api("api/empty", "x-wso2-cors: {}\npaths: {/p0: {get: {}}}"));
    plan.site.write("apis/none.yaml", &api("api/none", "paths: {/p0: {get: {}}}"));
    let gateway = plan.start(Protocol::Delta);
    for _layout in ["own table", "fallback"] {
        for (name, owner) in ["most", "many", "few", "empty", "none"]
            .into_iter()
            .flat_map(|name| ["most", "many", "few"].map(|owner| (name, owner)))
        {
            let (target, origin) = (format!("/api/{name}/p0"), format!("origin: https://api-{owner}1.test"));
            for reply in [
                gateway.request("GET", &target, &[&origin]),
                gateway.request("OPTIONS", &target, &[&origin, "access-control-request-method: GET"]),
            ] {
                let is_allowed = reply.head.get("access-control-allow-origin").is_some();
                assert_eq!((reply.status < 300, is_allowed), (true, name == owner), "{name} from {owner}: {reply:?}");
                assert!(name == "most" || reply.head.headers.iter().all(|(_, value)| value != "most"), "{reply:?}");
            }
        }
        (0..9).for_each(|number| {
            gateway.site.write(&format!("apis/{number}.yaml"), &timed(&format!("api/n{number}"), 5))
        });
        gateway.converge();
    }
}
