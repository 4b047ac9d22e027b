//! Files as tools write them. Each operation routes as its author meant, or is named in a diagnostic.

use serde_json::Value;

use crate::support::*;

pub fn messages(site: &Site) -> String {
    let line =
        |each: &Value| format!("{} {}: {} ({})\n", each["severity"], each["code"], each["message"], each["help"]);
    site.json("check").as_array().unwrap().iter().map(line).collect::<String>().replace("\\\"", "'").replace('"', "")
}

#[test]
fn an_aws_export_routes_every_method_under_its_stage() {
    let text =
        "openapi: 3.0.1\nservers: [{url: 'http://BACKEND/{basePath}', variables: {basePath: {default: /prod}}}]\npaths:
  /pets/{proxy+}: {get: {x-timeouts: 1}, x-amazon-apigateway-any-method: {x-timeouts: 2}}
  /$default: {x-amazon-apigateway-any-method: {x-timeouts: 3}}";
    let gateway = Gateway::start("", text);
    assert_eq!(
        ["GET", "POST", "DELETE", "OPTIONS"].map(|method| gateway.request(method, "/prod/pets/a/b", &[]).deadline()),
        [1, 2, 2, 2]
    );
    assert_eq!(
        (gateway.get("/prod/pets/a").echo()["target"].as_str(), gateway.deadline("/prod/z")),
        (Some("/prod/pets/a"), 3)
    );
    assert_eq!(gateway.site.diagnostics(), [""; 0]);
}

#[test]
fn azures_paths_own_methods_and_relative_servers_route() {
    let text =
        "openapi: 3.2.0\nservers: [{url: 'http://BACKEND/v1'}]\nx-ms-paths: {'/blobs?comp=list': {get: {}}}\npaths:
  /cache: {additionalOperations: {Purge: {}}}
  /new: {servers: [{url: ./v2}], get: {}}";
    let gateway = Gateway::start("", text);
    assert_eq!(
        ["/v1/blobs?comp=list", "/v1/new"].map(|target| gateway.get(target).echo()["target"].clone()),
        ["/v1/blobs?comp=list", "/v2/new"]
    );
    for method in ["Purge", "PURGE"] {
        assert_eq!(gateway.request(method, "/v1/cache", &[]).echo()["method"], method);
        assert_eq!(gateway.site.json(&format!("explain {method} /v1/cache"))["method"], method);
    }
}

#[test]
fn the_path_of_a_file_with_no_host_is_in_the_hint_and_is_not_dropped_in_silence() {
    for head in [
        "swagger: '2.0'\nbasePath: /v2",
        "openapi: 3.0.3\nservers: [{url: /v2}]",
        "openapi: 3.0.3\nservers: [{url: '{{baseUrl}}/v2'}]",
    ] {
        let site = Site::with_api("", &format!("{head}\npaths: {{/x: {{get: {{}}}}}}"));
        assert_has(&messages(&site), &["urls = ['http://HOST:PORT/v2']"]);
        site.write("config.toml", "[apis.'a.yaml']\nurls = 'http://b'");
        assert_has(&messages(&site), &["warning url-path-dropped", "end the URL with `/v2`"]);
        for meant in ["http://b/v2", "http://b/"] {
            site.write("config.toml", &format!("[apis.'a.yaml']\nurls = '{meant}'"));
            assert_eq!((messages(&site), &site.json("routes")[0]["path"]), (String::new(), &"/v2/x".into()));
        }
    }
    let file = "{openapi: 3.0.3, servers: [{url: 'http://b/v1'}], paths: {/x: {get: {}}, /y: {servers: [{url: /v2}], get: {}}}}";
    assert_has(
        &messages(&Site::with_api("[apis.'a.yaml']\nurls = 'http://u/v1'", file)),
        &["some operations' backend the path `/v2`"],
    );
}

#[test]
fn a_placeholder_url_costs_only_its_own_operations() {
    let file = |url: &str| {
        format!(
            "openapi: 3.0.3\nservers: [{{url: 'http://BACKEND'}}]\npaths:\n  /*: {{get: {{}}}}\n  /upload: {{get: {{servers: [{{url: '{url}'}}]}}}}"
        )
    };
    let gateway = Gateway::start("", &file("https://{your-host}/v1"));
    assert_eq!(
        ([gateway.get("/x").status, gateway.get("/upload").status], gateway.site.diagnostics()),
        ([200, 404], vec!["warning invalid-url 5".into()])
    );
    gateway.save("apis/a.yaml", &file("http://BACKEND"));
    // One that has served is not given up.
    gateway.site.write("apis/a.yaml", &file("http://<host>"));
    assert_has(&gateway.status("--wait").exits(1), &["suspected-slip"]);
    assert_eq!(gateway.get("/upload").status, 200);
    let alone = file("http://<host>").replace("  /*: {get: {}}\n", "");
    assert_eq!(Site::with_api("", &alone).diagnostics(), ["error invalid-url 4"]);
}

#[test]
fn fragments_that_a_ref_names_get_no_remark_and_the_rest_one() {
    let site = Site::with_api("", &api("a", "paths: {/x: {$ref: parts/x.yaml}}"));
    site.write("apis/parts/x.yaml", "get: {responses: {'200': {$ref: '../schemas/0.yaml#/a'}}}");
    (0..50).for_each(|number| {
        site.write(&format!("apis/schemas/{number}.yaml"), &format!("a: {{$ref: {}.yaml}}", number + 1))
    });
    assert_eq!(messages(&site), "");
    (0..3).for_each(|number| site.write(&format!("apis/stray{number}.yaml"), "a: 1"));
    assert_eq!(site.diagnostics(), ["info not-an-api 1"]);
    let server = Server::start(&site, &[]);
    server.process.wait_for_line("the same goes for 2 more files");
    site.remove("apis/schemas/9.yaml");
    server.process.wait_for_line("the same goes for 3 more files");
}

#[test]
fn another_gateways_timeout_gets_a_warning_until_one_is_set() {
    for (extension, to_write) in [
        ("x-kusk: {qos: {request_timeout: 5, idle_timeout: 90}}", "{route: 5s, idle: 90s}"),
        ("x-kong-service-defaults: {read_timeout: 5000, connect_timeout: 500}", "{route: 5s, connect: 500ms}"),
        ("x-amazon-apigateway-integration: {timeoutInMillis: 29000}", "{route: 29s}"),
        ("x-google-backend: {deadline: 5.0}", "{route: 5s}"),
        ("x-linkerd-timeout: 300ms", "{route: 300ms}"),
    ] {
        for file in [
            format!("MORE{extension}\npaths: {{/x: {{get: {{}}}}}}"),
            format!("paths:\n /x:\n  get:\n   MORE{extension}"),
        ] {
            let site = Site::with_api("", &api("a", &file.replace("MORE", "")));
            assert_has(&messages(&site), &["warning not-supported", &format!("`x-timeouts: {to_write}`")]);
            let indent = if file.starts_with("MORE") { "" } else { "   " };
            site.write("apis/a.yaml", &api("a", &file.replace("MORE", &format!("x-timeouts: {to_write}\n{indent}"))));
            assert_eq!(messages(&site), "");
            site.write("apis/a.yaml", &api("a", &file.replace("MORE", "")));
            site.write("config.toml", "[apis.'a.yaml']\ntimeouts = 30");
            assert_eq!(messages(&site), "");
        }
    }
}

#[test]
fn an_operation_that_declares_events_streams_unless_a_level_says_otherwise() {
    for operation in [
        "responses: {'200': {content: {'text/event-stream; charset=utf-8': {}}}}",
        "responses: {'200': {$ref: '#/events'}}",
        "produces: [text/event-stream]",
    ] {
        let site = Site::with_api(
            "",
            &api(
                "a",
                &format!("events: {{content: {{text/event-stream: {{}}}}}}\npaths: {{/x: {{get: {{{operation}}}}}}}"),
            ),
        );
        for (keys, mode) in
            [("", "streaming"), ("timeouts.streaming = false", "plain"), ("timeouts.async = true", "async")]
        {
            site.write("config.toml", &format!("[apis.'a.yaml']\n{keys}"));
            assert_eq!((&*messages(&site), &site.json("routes")[0]["mode"]), ("", &mode.into()));
        }
    }
}

const API_YAML: &str =
    "type: api\ndata:\n  context: /shop\n  version: v1\n  type: HTTP\n  endpointConfig:\n    production_endpoints:
      {url: 'http://BACKEND', config: {actionDuration: '5000', retryTimeOut: '2'}}";

#[test]
fn an_api_manager_export_keeps_its_timeout_and_retries() {
    let plan = gateway::Plan::new();
    let definition = |more: &str| api("shop", &format!("{more}\npaths: {{/x: {{get: {{}}}}}}"));
    plan.site.write("apis/shop/api.yaml", API_YAML);
    plan.site.write("apis/shop/Definitions/swagger.yaml", &definition(""));
    let gateway = plan.start(Protocol::Delta);
    assert_eq!((gateway.deadline("/shop/x"), gateway.get("/shop/x?status=504&fail=2").status), (5, 200));
    assert_eq!(messages(&gateway.site), "");
    for own in ["x-timeouts: 7", "  advanceEndpointConfig: {timeoutInMillis: 7000}"] {
        gateway.save("apis/shop/Definitions/swagger.yaml", &definition(own));
        assert_eq!(gateway.deadline("/shop/x"), 7);
    }
}

#[test]
fn where_choreo_connect_would_read_a_project_otherwise_is_named() {
    let mut site = Site::new("[environments.Default]\n[environments.staging]");
    site.write("apis/shop/api.yaml", API_YAML);
    site.write(
        "apis/shop/Definitions/swagger.yaml",
        "{swagger: '2.0', host: other, basePath: /v9, paths: {/x: {get: {}}}}",
    );
    site.write("apis/shop/Endpoint-certificates/a.crt", "");
    site.write("apis/chat/api.yaml", &API_YAML.replace("HTTP", "WS"));
    site.write("apis/graph/api.yaml", &API_YAML.replace("HTTP", "GRAPHQL"));
    site.env.insert(format!("api_{}_prod_endpoint_0", "c4".repeat(20)), "http://secret".into());
    let said = messages(&site);
    let about_the_rest = ["Endpoint-certificates/", "WebSocket project", "GraphQL project", "this variable"];
    assert_has(&said, &[&about_the_rest[..], &["the definition's, `/v9`", "the definition's `host`"]].concat());
    assert_eq!((said.matches("warning not-supported").count(), said.contains("secret")), (6, false));
    let route = site.json("explain GET /shop/v1/x --env Default");
    assert_eq!(route["urls"][0], "http://127.0.0.1:1");
    site.write(
        "config.toml",
        "[environments.staging]\n[apis.shop]\nenvironments = 'staging'\nbasePath = '/s'\nurls = 'http://b'",
    );
    assert_eq!(messages(&site).lines().count(), about_the_rest.len());
}
