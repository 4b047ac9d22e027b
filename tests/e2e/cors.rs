//! A CORS policy lets in the pages that it lists, and no others.

use crate::support::*;

const PATHS: &str = "paths: {/x: {get: {security: [{key: []}]}}}
components: {securitySchemes: {key: {type: apiKey, in: header, name: X-API-Key}}}";
const PASSTHROUGH: &str = "[security]\nmode = 'passthrough'\n";

#[test]
fn the_policy_alone_decides_whatever_the_backend_says() {
    let config = format!("{PASSTHROUGH}[router.cors]\nallowOrigins = ['https://shop.test']");
    let gateway = Gateway::start(&config, &api("a", PATHS));
    let granted = |origin: &str| {
        let target = "/a/x?header=access-control-allow-origin:*&header=access-control-allow-credentials:true";
        let head = gateway.request("GET", target, &[&format!("origin: {origin}")]).head;
        head.headers
            .into_iter()
            .filter(|(name, _)| name.starts_with("access-control"))
            .map(|(_, value)| value)
            .collect::<Vec<_>>()
    };
    assert_eq!(granted("https://evil.test"), [""; 0]);
    assert_eq!(granted("https://shop.test"), ["https://shop.test"]);
    gateway.save("config.toml", &format!("{config}\n[apis.'a.yaml']\ncors = false"));
    assert_eq!(granted("https://evil.test"), ["*", "true"]);
}

#[test]
fn by_default_a_preflight_allows_the_headers_that_the_gateway_reads() {
    let config = format!("{PASSTHROUGH}[router]\ndeadlineHeader = 'x-timeout-ms'\n[router.cors]\n");
    let gateway = Gateway::start(&config, &api("a", PATHS));
    let allowed = || {
        let reply =
            gateway.request("OPTIONS", "/a/x", &["origin: https://a.test", "access-control-request-method: GET"]);
        reply.head.get("access-control-allow-headers").unwrap().to_lowercase()
    };
    assert_has(&allowed(), &["authorization", "x-api-key", "x-timeout-ms"]);
    gateway.save("config.toml", &(config + "allowHeaders = ['x-own']"));
    assert_eq!(allowed(), "x-own");
}

#[test]
fn credentials_for_an_origin_that_anyone_can_have_are_an_error() {
    for (origin, is_anyones) in [
        ("*", true),
        ("https://*", true),
        ("https://*.com", true),
        ("https://*example.com", true),
        ("https://example.com*", true),
        ("null", true),
        ("https://*.example.com", false),
        ("http://localhost:*", false),
    ] {
        let file = |keys: &str| api("a", &format!("{keys}\npaths: {{/x: {{get: {{}}}}}}"));
        let in_file =
            format!("x-wso2-cors: {{accessControlAllowOrigins: ['{origin}'], accessControlAllowCredentials: true}}");
        let in_config = format!("[router.cors]\nallowOrigins = ['{origin}']\nallowCredentials = true");
        for site in [Site::with_api("", &file(&in_file)), Site::with_api(&in_config, &file(""))] {
            let said = site.run("check").exits(is_anyones.into());
            assert_eq!(said.contains("list the origins"), is_anyones, "{said}");
        }
    }
}
