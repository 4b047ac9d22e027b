//! What an edit, or a first start, may do: hourgate's own tables are strict, a suspicion with a harm is refused, and a
//! restriction that matches nothing fails closed.

use crate::support::gateway::Plan;
use crate::support::load::Load;
use crate::support::*;

const PATHS: &str = "paths:\n  /orders: {get: {}}\n  /admin: {get: {operationId: admin}}\n";

fn statuses<const N: usize>(gateway: &Gateway, targets: [&str; N]) -> [u16; N] {
    targets.map(|target| gateway.get(target).status)
}

/// Writes a file, and gives what `status` says once hourgate has refused it.
#[track_caller]
pub fn refused(gateway: &Gateway, name: &str, text: &str) -> String {
    gateway.site.write(name, text);
    gateway.wait_synced();
    gateway.status("--wait").exits(1)
}

#[test]
fn an_unknown_key_in_one_of_our_own_tables_is_one_true_error() {
    let in_file = |keys: &str| api("a", &format!("{keys}\n{PATHS}"));
    for (config, file, key) in [
        ("[apis.'a.yaml']\nhost = 'a.test'", in_file(""), "host"),
        ("[apis.'a.yaml']\ncolour = 'red'", in_file(""), "colour"),
        ("[apis.'a.yaml'.timeots]\nroute = 2", in_file(""), "timeots"),
        ("[apis.'a.yaml'.operations.admin]\nretrys = 2", in_file(""), "retrys"),
        (
            "[apis.'a.yaml']\ncors = {allowOrigin = ['https://a.test'], allowOrigins = ['*']}",
            in_file(""),
            "allowOrigin",
        ),
        ("[apis.'a.yaml']\nextraOperations = ['GET /x']\naccess = {colour = 1}", api("a", ""), "colour"),
        ("[environments.prod]\nvhots = 'a.test'", in_file(""), "vhots"),
        ("[traffic]\nwindo = '1h'", in_file(""), "windo"),
        ("[router.headers.request]\nremve = ['x']", in_file(""), "remve"),
        ("[routr]", in_file(""), "routr"),
        ("[router]\naccess = 'closed'", in_file(""), "access"),
        ("", in_file("x-hourgate: {rateLimt: 1/s}"), "rateLimt"),
        ("", in_file("x-timeouts: {rute: 2}"), "rute"),
    ] {
        let found = Site::with_api(config, &file).json("check");
        assert_eq!(found.as_array().unwrap().len(), 1, "{config}: {found}");
        assert_eq!([&found[0]["severity"], &found[0]["code"]], ["error", "unknown-key"], "{config}");
        assert!(found[0]["message"].as_str().unwrap().starts_with(&format!("unknown key `{key}`;")), "{found}");
    }
    for (config, file) in [("[router]\ncolour = 1", in_file("")), ("", in_file("x-wso2-cors: {colour: 1}"))] {
        assert!(Site::with_api(config, &file).diagnostics()[0].starts_with("warning unknown-key"));
    }
}

#[test]
fn a_near_miss_that_loosens_a_limit_a_rule_or_a_policy_is_refused_in_either_file() {
    let config = "[router.cors]\nallowOrigins = ['https://app.test']\n[router.upstream.timeouts]\nrouteTimeout = 9\n\
                  [router.upstream.tls]\ntrustedCertPath = '/etc/ssl/certs/../certs/ca-certificates.crt'\n\
                  [apis.'a.yaml'.operations.admin]\ntimeouts = {route = 2}\n# End.\n";
    let own = "x-hourgate: {rateLimit: 1/day, headers: {request: {remove: [x-debug]}}}";
    let file = api("a", &format!("{PATHS}  /limited:\n    get:\n      {own}\n      x-timeouts: 3\n# End."));
    let gateway = Gateway::start(config, &file);
    let first = gateway.request("GET", "/a/limited", &["x-debug: 1"]);
    assert_eq!((first.deadline(), first.sent_header("x-debug")), (3, None));
    for (name, right, wrong, says) in [
        ("apis/a.yaml", "rateLimit", "rateLimt", "did you mean `rateLimit`?"),
        ("apis/a.yaml", "headers", "heders", "did you mean `headers`?"),
        ("apis/a.yaml", "x-hourgate", "x-hourgat", "this edit weakens `GET /a/limited` (its `headers`)"),
        ("apis/a.yaml", "x-timeouts", "x-timeots", "this edit weakens `GET /a/limited` (its `route`)"),
        ("apis/a.yaml", "      x-timeouts: 3\n# End.\n", "", "seems to be cut short, which weakens"),
        ("apis/a.yaml", "operationId: admin", "operationId: manage", "weakens `GET /a/admin` (its `route`)"),
        ("config.toml", "timeouts = ", "timeots = ", "did you mean `timeouts`?"),
        ("config.toml", "operations.admin", "operations.admn", "weakens `GET /a/admin` (its `route`)"),
        ("config.toml", "allowOrigins", "allowOrigin", "(its `cors`)"),
        ("config.toml", "routeTimeout", "routeTimout", "weakens `GET /a/orders` (its `route`)"),
        ("config.toml", "trustedCertPath", "trustedCertPth", "changes `upstream.tls.trustedCertPath`"),
    ] {
        let good = if name == "config.toml" { config } else { &file };
        assert_has(&refused(&gateway, name, &good.replacen(right, wrong, 1)), &[says]);
        assert_eq!(gateway.get("/a/limited").status, 429, "{wrong}");
        assert_eq!(["/a/admin", "/a/orders"].map(|target| gateway.deadline(target)), [2, 9], "{wrong}");
        let stranger = gateway.request("GET", "/a/orders", &["origin: https://other.test"]);
        assert_eq!(stranger.head.get("access-control-allow-origin"), None, "{wrong}");
        gateway.save(name, good);
    }
    // A stricter value is no harm, and an operation may go though its selector stays.
    gateway.save("config.toml", &config.replace("routeTimeout = 9", "routeTimeout = 4\nidleTimout = 1"));
    assert_eq!(gateway.deadline("/a/orders"), 4);
    gateway.save("apis/a.yaml", &file.replace("  /admin: {get: {operationId: admin}}\n", ""));
    assert_eq!(gateway.get("/a/admin").status, 404);
}

#[test]
fn at_a_first_start_a_restriction_that_matches_nothing_keeps_its_file_from_serving() {
    for (config, is_served) in [
        ("[apis.'ordres.yaml']\naccess = 'closed'", false),
        ("[apis.'orders.json']\nexpose = false", false),
        ("[apis.'shop/orders.yaml']\nhosts = 'internal.test'", false),
        ("[apis.'orders.yaml']\nretries = 1\n[apis.'order.yaml'.operations.admin]\nexpose = false", false),
        ("[apis.'orders.yaml'.operations.'GET /admn']\nexpose = false", false),
        ("[apis.'orders.yaml'.operations.purge]\naccess = 'closed'", false),
        ("[apis.'billing.yaml']\naccess = 'closed'", true),
        ("[apis.'orders2.yaml']\naccess = 'closed'", true),
        ("[apis.'ordres.yaml']\nretries = 1", true),
    ] {
        let site = Site::new(config);
        site.write("apis/orders.yaml", &api("orders", PATHS));
        let severity = if is_served { "warning" } else { "error" };
        let found = site.diagnostics();
        assert!(
            matches!(&found[..], [one] if one.starts_with(&format!("{severity} unused-settings"))),
            "{config}: {found:?}"
        );
        assert_eq!(site.run("routes").stdout.contains("/orders/admin"), is_served, "{config}");
    }
    let plan = Plan::new().with("[apis.'ordres.yaml']\naccess = 'closed'", &api("a", PATHS));
    plan.site.write("apis/orders.yaml", &api("orders", PATHS));
    let gateway = plan.start(Protocol::Delta);
    assert_eq!(statuses(&gateway, ["/orders/admin", "/a/admin"]), [404, 200]);
    gateway.save("config.toml", "[apis.'orders.yaml']\naccess = 'closed'");
    assert_eq!(gateway.get("/orders/admin").status, 401);
}

#[test]
fn on_a_running_gateway_a_misspelt_restriction_holds_for_what_it_resembles() {
    let mut gateway = Gateway::start("", &api("a", PATHS));
    for (config, expected) in [
        ("[apis.'a.yaml'.operations.'GET /admn']\nexpose = false", [200, 404]),
        ("[apis.'a.yaml'.operations.'/a/admin']\naccess = 'closed'", [200, 401]),
        ("[apis.'a.yml']\naccess = 'closed'", [401, 401]),
        // It may wait for an operation that is yet to come.
        ("[apis.'a.yaml'.operations.'/reports']\nexpose = false", [200, 200]),
    ] {
        assert_has(&refused(&gateway, "config.toml", config), &["unused-settings", "stale"]);
        assert_eq!(statuses(&gateway, ["/a/orders", "/a/admin"]), expected, "{config}");
        gateway.server.restart();
        gateway.wait_synced();
        assert_eq!(statuses(&gateway, ["/a/orders", "/a/admin"]), expected, "{config}");
        gateway.save("config.toml", "");
        assert_eq!(statuses(&gateway, ["/a/orders", "/a/admin"]), [200, 200]);
    }
}

#[test]
fn a_generator_that_renames_a_restricted_operation_is_refused_and_told_the_selector() {
    for (selector, restriction, wider, renamed) in [
        ("admin", "expose = false", "", ("Id: admin", "Id: list_users_get")),
        ("'GET /admin'", "access = 'closed'", "", ("/admin", "/management")),
        ("'/admin'", "expose = false", "  /{page}/*: {get: {}}\n  /{page}: {get: {}}\n", ("/admin", "/management")),
    ] {
        let file = api("a", &format!("{PATHS}{wider}"));
        let gateway =
            Gateway::start(&format!("# Line 1.\n[apis.'a.yaml'.operations.{selector}]\n{restriction}"), &file);
        let said = refused(&gateway, "apis/a.yaml", &file.replace(renamed.0, renamed.1));
        assert_has(&said, &["config.toml:2:", "this selector matches no operation"]);
        assert_ne!(gateway.get("/a/admin").status, 200);
        assert_eq!(gateway.server.state_of("a.yaml").unwrap(), "stale");
    }
}

#[test]
fn an_operation_that_leaves_a_selector_which_still_matches_others_needs_a_selector_of_its_own() {
    let config = "[apis.'a.yaml'.operations.'/internal/*']\nexpose = false\n";
    let file = api("a", "paths:\n  /internal/dump: {get: {operationId: dump}}\n  /internal/x: {get: {}}\n");
    let gateway = Gateway::start(config, &file);
    let moved = file.replace("/internal/dump", "/private/dump");
    for edited in [file.replace("/internal/dump", "/private/all"), moved.replace("Id: dump", "Id: other")] {
        assert_has(&refused(&gateway, "apis/a.yaml", &edited), &["config.toml:2:", "seems to have become"]);
        assert_eq!(statuses(&gateway, ["/a/private/dump", "/a/private/all"]), [404, 404]);
    }
    gateway.save("config.toml", &format!("{config}[apis.'a.yaml'.operations.'/private/*']\nexpose = true\n"));
    assert_eq!(gateway.get("/a/private/dump").status, 200);
    // A new base path moves no operation.
    let both = format!("{moved}  /x: {{get: {{}}}}\n");
    gateway.save("apis/a.yaml", &both);
    gateway.save("apis/a.yaml", &both.replace("basePath: /a", "basePath: /b"));
    assert_eq!(statuses(&gateway, ["/b/x", "/b/internal/x"]), [200, 404]);
    // An unrelated operation may come as a hidden one goes.
    gateway.save("apis/a.yaml", &both.replace("/internal/x: {get: {}}", "/internal/y: {get: {}}\n  /new: {get: {}}"));
    assert_eq!(gateway.get("/a/new").status, 200);
}

#[test]
fn a_cut_config_that_takes_the_urls_of_an_api_with_it_is_refused() {
    let file = "openapi: 3.0.3\npaths: {/orders: {get: {}}, /admin: {get: {security: []}}}";
    let (security, table) = ("[security]\nmode = 'closed'\n", "[apis.'a.yaml']\nurls = 'http://BACKEND'\n");
    let config = format!("# Start.\n{security}{table}operations.'/admin'.expose = false\n");
    let gateway = Gateway::start(&config, file);
    let whole = std::fs::read_to_string(gateway.site.path("config.toml")).unwrap();
    for end in ["[security]", "[apis"] {
        let said = refused(&gateway, "config.toml", &whole[..whole.find(end).unwrap()]);
        assert_has(&said, &["config.toml", "seems to be cut short"]);
        assert_eq!(statuses(&gateway, ["/orders", "/admin"]), [401, 404], "{end}");
    }
}

#[test]
fn a_new_operation_waits_while_the_config_that_may_restrict_it_is_refused() {
    let (file, hiding) = (api("a", PATHS), "[apis.'a.yaml'.operations.'/secret']\nexpose = false\n");
    let grown = format!("{file}  /secret: {{get: {{}}}}\n  /public: {{get: {{}}}}\n");
    for (right, wrong) in [("expose", "exposee"), ("false", "fals"), ("apis", "apsi")] {
        let mut gateway = Gateway::start("", &file);
        refused(&gateway, "config.toml", &hiding.replace(right, wrong));
        assert_has(&refused(&gateway, "apis/a.yaml", &grown), &["which may restrict it"]);
        assert_eq!(statuses(&gateway, ["/a/orders", "/a/secret"]), [200, 404], "{wrong}");
        gateway.site.write("apis/other.yaml", &api("other", PATHS));
        gateway.wait_for_code("/other/orders", 200);
        gateway.server.restart();
        gateway.wait_synced();
        assert_eq!(statuses(&gateway, ["/a/orders", "/a/secret"]), [200, 404], "{wrong}");
        gateway.save("config.toml", hiding);
        assert_eq!(statuses(&gateway, ["/a/public", "/a/secret"]), [200, 404], "{wrong}");
    }
}

#[test]
fn a_route_moves_to_a_file_that_a_refused_config_names_unless_that_opens_it() {
    let file = |paths: &[&str]| {
        api(
            "a",
            &format!("paths:\n{}", paths.iter().map(|path| format!("  /{path}: {{get: {{}}}}\n")).collect::<String>()),
        )
    };
    let good = "[apis.'a.yaml'.operations.'/secret']\naccess = 'closed'\n";
    let broken = format!("{good}[apis.'b.yaml'.operations.'/secret']\nacess = 'closed'\n");
    let (from, to) = (file(&["one", "secret"]), file(&["two", "moving"]));
    let [config, from, to] = [("config.toml", &*broken), ("apis/a.yaml", &from), ("apis/b.yaml", &to)];
    for order in [[config, from, to], [config, to, from], [from, config, to]] {
        let gateway = Gateway::start(good, &file(&["one", "moving", "secret"]));
        gateway.save("apis/b.yaml", &file(&["two"]));
        let load = Load::on(gateway.port, &["/a/moving"]);
        for (name, text) in order {
            gateway.site.write(name, text);
            sleep(50);
        }
        gateway.server.wait_until_read();
        gateway.wait_synced();
        assert_eq!(statuses(&gateway, ["/a/moving", "/a/secret"]), [200, 401]);
        load.assert_no_failure();

        gateway.site.write("apis/a.yaml", &file(&["one"]));
        assert_has(&refused(&gateway, "apis/b.yaml", &file(&["two", "moving", "secret"])), &["which may restrict it"]);
        assert_ne!(gateway.get("/a/secret").status, 200);
    }
}

#[test]
fn a_url_with_one_slash_is_an_error() {
    for scheme in ["http", "HTTPS", "htp"] {
        let site = Site::with_api(&format!("[apis.'a.yaml']\nurls = '{scheme}:/127.0.0.1'"), &api("a", PATHS));
        assert_eq!(site.diagnostics(), ["error invalid-url 2"], "{scheme}");
    }
}

#[test]
fn a_closed_file_that_is_renamed_and_edited_in_one_step_stays_closed() {
    #[derive(Debug, PartialEq)]
    enum Order {
        Together,
        DeletedFirst,
        CopiedFirst,
        WhileDown,
    }
    for order in [Order::Together, Order::DeletedFirst, Order::CopiedFirst, Order::WhileDown] {
        let plan = Plan::new().with("[apis.'a.yaml']\naccess = 'closed'", &api("a", PATHS));
        plan.site.write("apis/other.yaml", &api("other", PATHS));
        let mut gateway = plan.start(Protocol::Delta);
        let edited = api("a", &format!("x-timeouts: 7\n{PATHS}  /new: {{get: {{}}}}"));
        match order {
            Order::WhileDown => gateway.server.process.signal(rustix::process::Signal::TERM),
            Order::CopiedFirst => drop(refused(&gateway, "apis/backoffice.yaml", &edited)),
            _ => {}
        }
        if order == Order::WhileDown {
            gateway.server.process.exit();
        }
        gateway.site.remove("apis/a.yaml");
        if order == Order::DeletedFirst {
            gateway.wait_for_code("/a/admin", 404);
        }
        gateway.site.write("apis/backoffice.yaml", &edited);
        if order == Order::WhileDown {
            gateway.server.restart();
        }
        for _ in 0..2 {
            gateway.wait_synced();
            assert_has(&gateway.status("--wait").exits(1), &["did you mean `backoffice.yaml`?"]);
            assert_eq!(statuses(&gateway, ["/a/admin", "/a/new"]), [401, 404], "{order:?}");
            gateway.server.restart();
        }
        gateway.save("config.toml", "[apis.'backoffice.yaml'.operations.admin]\naccess = 'closed'");
        assert_eq!(statuses(&gateway, ["/a/admin", "/a/new"]), [401, 200], "{order:?}");
    }
}

#[test]
fn only_config_toml_exposes_what_config_toml_hides() {
    let file = api("a", "paths: {/x: {get: {x-hourgate: {expose: true}}}, /y: {x-hourgate: {expose: true}, get: {}}}");
    let gateway = Gateway::start("[apis.'a.yaml']\nexpose = false\n", &file);
    assert_eq!(statuses(&gateway, ["/a/x", "/a/y"]), [404, 404]);
    gateway.save("config.toml", "[apis.'a.yaml']\nexpose = false\noperations.'/y'.expose = true");
    assert_eq!(statuses(&gateway, ["/a/x", "/a/y"]), [404, 200]);
}

#[test]
fn serve_starts_on_exactly_what_check_passes() {
    let port = free_port();
    let tls = "[adapter.keystore]\ncertPath = 'x.pem'\nkeyPath = 'x.pem'\n[adapter.truststore]\nlocation = 'x.pem'";
    for (config, passes) in [
        (format!("[router]\nlistenerPort = {port}\n[router.upstream.timeouts]\nrouteTimeot = 5"), true),
        ("# Nothing.".into(), true),
        (String::new(), false),
        (" \n".into(), false),
        (tls.into(), false),
    ] {
        let site = Site::with_api("", &api("a", PATHS));
        site.write_bytes("config.toml", config.as_bytes());
        site.write("x.pem", "This is no certificate.");
        site.run("check").exits(if passes { 0 } else { 1 });
        let mut server = Server::spawn(&site, &[], free_port());
        if passes {
            server.wait_ready();
        } else {
            assert!(!server.process.exit().success(), "{config:?}");
        }
    }
}
