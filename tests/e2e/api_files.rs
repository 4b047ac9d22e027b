//! API files in the forms that people write and save.

use serde_json::{Value, json};

use crate::support::bulk::zip;
use crate::support::gateway::Plan;
use crate::support::*;

/// Each route as "side METHOD path urls routeMillis".
fn routes(site: &Site) -> Vec<String> {
    let brief = |route: &Value| {
        let parts =
            [&route["side"], &route["method"], &route["path"], &route["urls"], &route["timeouts"]["route"]["millis"]];
        parts.map(Value::to_string).join(" ").replace(['"', '[', ']'], "")
    };
    site.json("routes").as_array().unwrap().iter().map(brief).collect()
}

#[track_caller]
fn assert_reads(text: &str, expected: &[&str]) {
    let site = Site::with_api("", text);
    assert_eq!(routes(&site), expected, "{}", site.run("check").stdout);
}

#[test]
fn a_file_is_read_however_it_was_saved() {
    let yaml = "---\nopenapi: 3.0\ninfo: {version: 4.0}\nx-shared: &shared {Urls: 'http://b/v1'}\nX-WSO2-BASEPATH: shop/{version}/\n\
                x-wso2-production-endpoint:\n  <<: *shared\n  type: http\n  advanceendpointconfig: {timeoutInMillis: '7000.0'}\n\
                paths:\n  /é:\n    GET: {summary: a, summary: b, responses: {200: {$ref: '#/nowhere'}}}\n...\n";
    let json = "{\n\t\"swagger\": \"2.0\", \"x-note\": \"\\ud83d\\ude00 \u{7f}\u{92}\",\n\t\"host\": \"b\", \"schemes\": [\"http\"], \"basePath\": \"\\/v1\",\n\t\
                \"x-wso2-basePath\": \"/shop/4.0\", \"x-timeouts\": 7, \"paths\": {\"/\\u00e9\": {\"get\": {}}}}";
    for (name, text) in [("a.YML", yaml), ("deep/er/a.Json", json)] {
        let utf16: Vec<u8> = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.into(), format!("\u{feff}{}", text.replace('\n', "\r\n")).into_bytes(), utf16] {
            let site = Site::new("");
            site.write_bytes(&format!("apis/{name}"), &bytes);
            for leftover in [".a.yaml", "a.yaml~", "a.yaml.swp", "#a.yaml#", "a.yaml.tmp", "a.yaml.bak", ".git/a.yaml"]
            {
                site.write(&format!("apis/{leftover}"), "{");
            }
            assert_eq!(site.diagnostics(), [""; 0]);
            assert_eq!(routes(&site), ["production GET /shop/4.0/é http://b/v1 7000"]);
        }
    }
}

#[test]
fn bytes_that_are_no_utf_8_are_an_error_only_where_they_are_used() {
    let site = Site::new("");
    let check = |config: &str, file: &str| {
        let latin_1 = |text: &str| text.chars().map(|c| c as u8).collect::<Vec<u8>>();
        site.write_bytes("config.toml", &latin_1(config));
        site.write_bytes("apis/a.yaml", &latin_1(&site.fill(file)));
        site.run("check")
    };
    let file = api("a", "paths: {/x: {get: {summary: é}}} # é").replace("title: a", "title: é");
    check("# é", &file).exits(0);
    for (config, file, place) in [
        ("", file.replace("Path: /a", "Path: /é"), "a.yaml:3"),
        ("", file.replace("BACKEND", "me:hushé@b"), "a.yaml:5"),
        ("", file.replace("summary: é", "x-hourgate: {headers: {request: {set: {x-a: é}}}}"), "a.yaml:6"),
        ("", file.replace("/x:", "/é:"), "a.yaml:6"),
        ("", file.replace("summary", "operationId"), "a.yaml:6"),
        ("", file.replace("summary: é", "servers: [{url: 'http://b/é'}]"), "a.yaml:6"),
        ("", file.replace("summary: é", "security: [{oauth: [é]}]"), "a.yaml:6"),
        ("", file.chars().flat_map(|c| [c, '\0']).collect(), "may be UTF-16"),
        ("[router.timeoutResponse]\nbody = 'é'", file.clone(), "config.toml:2"),
        ("[environments.'é']", file.clone(), "config.toml:1"),
        ("[environments.é]", file.clone(), "config.toml:1"),
    ] {
        let output = check(config, &file).exits(1);
        assert_has(&output, &[place, "save the file as UTF-8"]);
        assert!(!output.contains("hush"), "{output}");
    }
}

#[test]
fn servers_and_host_stand_in_for_an_endpoint() {
    assert_reads(
        "openapi: 3.1.0\nservers: [{url: 'https://{host}/{v}', variables: {host: {default: b}, v: {default: v2}}}, {url: 'http://c'}]\n\
         paths: {/a: {get: {}}, /b: {servers: [{url: 'http://[::1]:81/p'}], get: {}}}",
        &["production GET /v2/a https://b/v2 60000", "production GET /v2/b http://::1:81/p 60000"],
    );
    assert_reads(
        "openapi: 3.0.0\nservers: [{url: 'http://b'}]\nx-wso2-sandbox-endpoints: {urls: [ws://s]}\npaths: {/a: {get: {}}}",
        &["sandbox GET /a ws://s 60000"],
    );
    assert_reads(
        "openapi: 3.0.0\nservers: [{url: /}]\nx-wso2-production-endpoints: {urls: ['b:81']}\npaths: {'/a?x=1': {get: {}}}",
        &["production GET /a http://b:81 60000"],
    );
}

#[test]
fn named_endpoints_are_a_list_or_a_map_and_keep_their_own_timeouts() {
    let named = "{urls: [http://n], advanceEndpointConfig: {timeoutInMillis: 2000}}";
    for endpoints in [format!("[{{n: {named}}}]"), format!("{{n: {named}}}")] {
        assert_reads(
            &format!(
                "openapi: 3.0.0\nx-wso2-endpoints: {endpoints}\nx-wso2-production-endpoints: '#/x-wso2-endpoints/n'\npaths:
  /a: {{get: {{x-wso2-sandbox-endpoints: {{$ref: '#/x-wso2-endpoints/n'}}}}}}
  /b: {{x-wso2-production-endpoints: {{urls: [http://own], advanceEndpointConfig: {{timeoutInMillis: 0}}}}, get: {{}}}}"
            ),
            &["production GET /a http://n 2000", "sandbox GET /a http://n 2000", "production GET /b http://own 60000"],
        );
    }
}

#[test]
fn settings_in_config_toml_mend_a_file_and_are_not_capped() {
    let text = "openapi: 3.0.0\nx-timeouts: 3\npaths: {/a: {get: {}, put: {x-timeouts: 4}}}";
    let site = Site::with_api("", text);
    assert_has(&site.run("check").exits(1), &["no-endpoint", "]` under [apis.\"a.yaml\"]"]);
    site.write(
        "config.toml",
        "[apis.'a.yaml']\nurls = ['http://b/v1']\nbasePath = '/bill'\ntimeouts = {route = '90s'}",
    );
    assert_eq!(routes(&site), ["production GET /bill/a http://b/v1 90000", "production PUT /bill/a http://b/v1 4000"]);
    assert_eq!(
        site.json("routes")[0]["timeouts"]["route"],
        json!({"millis": 90000, "source": "gateway", "at": "conf/config.toml:4"})
    );
}

#[test]
fn the_target_of_a_ref_is_followed_and_watched() {
    let plan = Plan::new();
    plan.site.write("apis/shop/a.yaml", &api("a", "paths: {/x: {$ref: '../parts/paths.yaml#/~1x'}}"));
    plan.site.write("apis/parts/paths.yaml", "/x: {get: {x-timeouts: 4}}");
    let gateway = plan.start(Protocol::Delta);
    assert_eq!(gateway.deadline("/a/x"), 4);
    gateway.site.write("apis/parts/paths.yaml", "/x: {get: {x-timeouts: 5}}");
    gateway.wait_for_deadline("/a/x", 5);
    gateway.site.remove("apis/parts/paths.yaml");
    assert_has(&gateway.status("--wait").exits(1), &["invalid-ref"]);
    assert_eq!(gateway.deadline("/a/x"), 5);
}

#[test]
fn an_apictl_project_serves_as_a_folder_or_a_zip() {
    let plan = Plan::new();
    let project = |name: &str| {
        plan.site.fill(&format!(
            "data:\n  context: /{name}\n  version: v1\n  endpointConfig:
    production_endpoints: {{url: 'http://127.0.0.1:{}/p', config: {{actionDuration: '4000', retryTimeOut: '1'}}}}
    production_failovers: [{{url: 'http://BACKEND/p'}}]
    sandbox_endpoints: [{{url: 'http://BACKEND/s'}}]",
            free_port()
        ))
    };
    let definition = "swagger: '2.0'\npaths: {/x: {get: {}}}";
    let deployments = |name: &str| format!("data: [{{deploymentEnvironment: {name}}}]");
    for (name, environment) in [("folder", "Default"), ("elsewhere", "Other")] {
        plan.site.write(&format!("apis/{name}/api.yaml"), &project(name));
        plan.site.write(&format!("apis/{name}/Definitions/swagger.yaml"), definition);
        plan.site.write(&format!("apis/{name}/deployment_environments.yaml"), &deployments(environment));
    }
    let zipped =
        zip(&[("p/api.yaml", project("zipped").as_bytes()), ("p/Definitions/swagger.yaml", definition.as_bytes())]);
    plan.site.write_bytes("apis/p.zip", &zipped);
    let gateway = plan.start(Protocol::Delta);
    for base in ["/folder/v1", "/zipped/v1"] {
        assert_eq!(gateway.deadline(&format!("{base}/x")), 4);
        assert_eq!(gateway.request("GET", &format!("{base}/x"), &["host: sandbox.a"]).echo()["target"], "/s/x");
    }
    assert_eq!(gateway.get("/elsewhere/v1/x").status, 404);
    let written = std::fs::read_to_string(gateway.site.path("apis/folder/api.yaml")).unwrap();
    gateway.site.write("apis/folder/api.yaml", &written.replace("'4000'", "'6000'"));
    gateway.wait_for_deadline("/folder/v1/x", 6);
}

#[test]
fn what_stands_beside_a_ref_or_on_a_nearer_level_wins() {
    let route = |text: &str| {
        let site = Site::with_api("[environments.Default]\nvariables = {stage = 'v1'}", text);
        assert_eq!(site.diagnostics(), [""; 0], "{text}");
        let route = site.json("routes")[0].take();
        let millis = ["route", "idle"].map(|key| route["timeouts"][key]["millis"].to_string()).join(" ");
        format!("{} {} {millis}", route["path"], route["urls"][0]).replace('"', "")
    };
    let head = "openapi: 3.0.3\nservers: [{url: 'http://h/${stage}'}]\nx-slow: {route: 1, idle: 20}\nx-short: 2";
    for (operation, expected) in [
        ("{x-timeouts: {$ref: '#/x-slow', route: 9}}", "/v1/x http://h/v1 9000 20000"),
        ("{x-timeouts: {$ref: '#/x-short', idle: 9}}", "/v1/x http://h/v1 2000 9000"),
        ("{servers: [{url: /v2}]}", "/v1/x http://h/v2 60000 300000"),
    ] {
        assert_eq!(route(&format!("{head}\npaths: {{/x: {{get: {operation}}}}}")), expected);
    }
    let swagger = "swagger: '2.0'\nhost: h\nschemes: [http]\npaths: {/x: {get: {schemes: [https]}}}";
    assert_eq!(route(swagger), "/x https://h 60000 300000");
}

#[test]
fn a_slip_that_would_route_in_another_way_than_meant_is_named() {
    let file = api("a", "paths: {/x: {get: {}}}");
    for (from, to, expected) in [
        ("[http://BACKEND]", "'http://a/v1, http://b/v1'", "error invalid-url 5"),
        ("Path: /a", "Path: http://h/a", "error invalid-path 3"),
        ("/x:", "/x/**/y:", "warning invalid-path 6"),
        ("/x:", "/*/x:", "warning invalid-path 6"),
        ("title: a", "title: a, x-timeouts: 5", "warning unknown-key 2"),
    ] {
        assert_eq!(Site::with_api("", &file.replace(from, to)).diagnostics(), [expected]);
    }
}

#[test]
fn what_a_project_asks_for_in_vain_is_named() {
    let site = Site::new("");
    site.write("apis/p/Definitions/swagger.yaml", &api("p", "paths: {/x: {get: {}}}"));
    site.write(
        "apis/p/api.yaml",
        "data:\n  isDefaultVersion: true\n  lifeCycleStatus: BLOCKED\n  securityScheme: [oauth2]",
    );
    site.write(
        "apis/p/deployment_environments.yaml",
        "data: [{deploymentEnvironment: Default, deploymentVhost: a.test}]",
    );
    let named = ["isDefaultVersion", "lifeCycleStatus", "so requests get 401"];
    assert_has(&site.run("check").exits(0), &named);

    site.write("config.toml", "[environments.Default]\nvhost = 'a.test'");
    site.write("apis/p/api.yaml", &api("own", "paths: {/x: {get: {}}}"));
    assert_has(&site.run("check --deny-warnings").exits(0), &["2 APIs"]);
}

#[test]
fn a_zip_of_utf_16_with_no_byte_order_mark_serves_also_from_its_stored_copy() {
    for order in [u16::to_le_bytes, u16::to_be_bytes] {
        let plan = crate::support::gateway::Plan::new();
        let text = plan.site.fill(&api("z", "paths: {/x: {get: {}}}"));
        let mut zip = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
        zip.start_file("p/Definitions/swagger.yaml", zip::write::SimpleFileOptions::default()).unwrap();
        std::io::Write::write_all(&mut zip, &text.encode_utf16().flat_map(order).collect::<Vec<u8>>()).unwrap();
        plan.site.write_bytes("apis/p.zip", &zip.finish().unwrap().into_inner());
        let mut gateway = plan.start(Protocol::Delta);
        assert_eq!(gateway.get("/z/x").status, 200);
        gateway.site.write("apis/p.zip", "broken");
        gateway.server.restart();
        gateway.wait_synced();
        assert_eq!(gateway.server.state_of("p.zip").unwrap(), "stale");
    }
}
