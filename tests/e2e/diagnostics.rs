//! What `check` says, and where.

use serde_json::json;

use crate::support::*;

const PATHS: &str = "paths: {/x: {get: {}}, /y: {get: {}, put: {}}}";

#[test]
fn a_clamped_value_is_marked_with_its_remedy() {
    let site =
        Site::with_api("", &api("a", &format!("  advanceEndpointConfig:\n    timeoutInMillis: 120000\n{PATHS}")));
    let mut found = site.json("check");
    found[0].as_object_mut().unwrap().remove("help");
    let message = "120s is above maxRouteTimeoutInSeconds; 60s applies";
    assert_eq!(
        found,
        json!([{"severity": "warning", "code": "timeout-clamped", "file": "conf/apis/a.yaml", "line": 7, "column": 22, "message": message}])
    );
    let excerpt = " --> conf/apis/a.yaml:7:22\n  |\n7 |     timeoutInMillis: 120000\n  |                      ^^^^^^\n";
    assert_has(&site.run("check").exits(0), &[excerpt, "help: raise maxRouteTimeoutInSeconds"]);
    site.run("check --deny-warnings").exits(1);
}

/// Each fault is on line 6, and reaches three routes.
#[test]
fn each_fault_in_an_api_is_named_once_at_its_line() {
    for (line, expected, hint) in [
        ("x-timeouts: -1", "error invalid-duration", "negative"),
        ("x-timeouts: soon", "error invalid-duration", "500ms"),
        ("x-timeouts:", "error invalid-duration", "500ms"),
        ("x-timeouts: [1]", "error invalid-duration", "500ms"),
        ("x-timeouts: 721h", "error invalid-duration", "30 days"),
        ("x-timeouts: {connect: 0}", "error invalid-duration", "above 0"),
        ("x-timeouts: ${nothing}", "error undefined-variable", "[environments.Default]"),
        ("x-timeouts: {readHeader: 1}", "error gateway-only-timeout", "requestHeadersTimeoutInSeconds"),
        ("x-timeouts: {response: {status: 204}}", "error invalid-value", "204"),
        ("x-timeouts: {async: true, streaming: true}", "error invalid-value", "both"),
        ("x-timeouts: {route: 1, route: 2}", "error duplicate-key", "route"),
        ("x-timeouts: {route: 1us}", "warning duration-rounded", "1ms"),
        ("x-timeouts: {rout: 1}", "error unknown-key", "did you mean `route`"),
        ("x-timeout: 1", "warning unknown-key", "`x-timeouts`"),
        ("x-timeouts: {idle: 1}", "warning idle-below-route", "1s"),
        ("x-timeouts: {perTry: 60}", "warning per-try-above-route", "never fire"),
        ("x-timeouts: {total: 5}", "warning total-below-route", "5s"),
        ("x-timeouts: {route: 1, connect: 2}", "warning timeout-never-fires", "`connect`"),
        ("x-timeouts: {streaming: true, total: 2h}", "warning timeout-never-fires", "maxStreamingTimeoutInSeconds"),
        ("  type: fail-over", "warning invalid-value", "`failover`"),
        ("x-timeouts: 0", "warning timeout-clamped", "off is above"),
        ("  advancedEndpointConfig: {}", "warning unknown-key", "`advanceEndpointConfig`"),
        ("  advanceEndpointConfig: {timeoutInMilis: 1}", "warning unknown-key", "`timeoutInMillis`"),
        ("  timeoutInMillis: 1", "warning unknown-key", "under an endpoint's `advanceEndpointConfig`"),
        ("  advanceEndpointConfig: {retryConfig: {count: 6}}", "warning retry-count-clamped", "maxRetryCount"),
        (
            "  advanceEndpointConfig: {retryConfig: {count: 1, statusCodes: [200]}}",
            "warning retry-status-dropped",
            "401",
        ),
        (
            "  advanceEndpointConfig: {timeoutInMillis: 50, retryConfig: {count: 5}}",
            "warning retries-cannot-fit",
            "6 attempts",
        ),
        ("x-wso2-sandbox-endpoints: {urls: ['etcd(a, http://b)']}", "error invalid-url", "etcd"),
        ("x-wso2-sandbox-endpoints: {urls: ['consul(a, http://b)']}", "error invalid-url", "consul"),
        ("x-wso2-sandbox-endpoints: {urls: ['ftp://b']}", "error invalid-url", "https"),
        ("x-wso2-sandbox-endpoints: {urls: ['b:80']}", "warning url-no-scheme", "http applies"),
        ("x-wso2-sandbox-endpoints: {urls: ['http://b/1', 'http://c/2']}", "warning url-paths-differ", "first"),
        ("x-wso2-sandbox-endpoints: '#/x-wso2-endpoints/gone'", "error invalid-ref", "gone"),
        ("x-wso2-sandbox-endpoints: {$ref: '../config.toml'}", "error invalid-ref", "folder"),
        ("x-wso2-sandbox-endpoints: {$ref: 'http://127.0.0.1:1/a.yaml'}", "error invalid-ref", "fetches nothing"),
        ("x-wso2-request-interceptor: {}", "warning not-supported", "x-wso2-request-interceptor"),
        ("x-mgw-basePath: /a", "warning not-supported", "x-wso2-"),
        ("a: b: c", "error syntax", "a: b: c"),
    ] {
        let site = Site::with_api("", &api("a", &format!("{line}\n{PATHS}")));
        assert_eq!(site.diagnostics(), [format!("{expected} 6")], "{line}");
        assert_has(&site.run("check").exits(expected.starts_with("error").into()), &[hint]);
    }
}

#[test]
fn each_fault_in_config_toml_is_named_once_at_its_line() {
    let routes = |lines: &str| format!("[router.upstream.timeouts]\n{lines}");
    for (config, expected, hint) in [
        (routes("routeTimeoutInSeconds = -1"), "error invalid-duration 2", "negative"),
        (routes("routeTimeoutInSeconds = true"), "error invalid-duration 2", "seconds"),
        (routes("routeTimeoutInSeconds = 1\nrouteTimeout = '1s'"), "error duplicate-key 3", "routeTimeout"),
        (routes("routeTimeoutInSecond = 1"), "warning unknown-key 2", "`routeTimeoutInSeconds`"),
        (routes("routeTimeoutInSeconds = 90"), "warning default-above-cap 2", "not clamped"),
        (routes("routeIdleTimeoutInSeconds = 5"), "warning idle-below-route 2", "5s"),
        ("[router]\nrouteTimeoutInSeconds = 1".into(), "warning unknown-key 2", "[router.upstream.timeouts]"),
        ("[router]\nlistenerPort = 70000".into(), "error invalid-value 2", "65535"),
        ("[router]\nlistenerPort = ".into(), "error syntax 2", "listenerPort"),
        (
            "[router.connectionTimeout]\nidleTimeout = 1\n[router.connection.timeouts]\nidleTimeout = 2".into(),
            "error duplicate-key 4",
            "idleTimeout",
        ),
        ("[analytics]\na = 1\n[analytics.adapter]\nb = 2".into(), "warning not-supported 1", "analytics"),
        ("[adapter.keystore]\ncertPath = 'a'\nkeyPath = 'b'".into(), "error invalid-value 1", "truststore"),
        ("[apis.'a.json']\nurls = 'http://b'".into(), "warning unused-settings 1", "`a.yaml`"),
    ] {
        let site = Site::with_api(&config, &api("a", PATHS));
        assert_eq!(site.diagnostics(), [expected], "{config}");
        assert_has(&site.run("check").exits(expected.starts_with("error").into()), &[hint]);
    }
}

#[test]
fn all_errors_come_at_once_even_with_a_broken_config() {
    let text = "x-timeouts: x\npaths:\n  /{a: {get: {}}\n  /b/{a}: {get: {x-timeouts: -1}}\n  /b/{c}: {get: {}}\n  /d#e: {get: {}}";
    let expected = [
        "error invalid-duration 6",
        "error invalid-path 8",
        "error invalid-duration 9",
        "warning duplicate-route 10",
        "warning path-query-dropped 11",
    ];
    assert_eq!(Site::with_api("", &api("a", text)).diagnostics(), expected);
    assert_eq!(Site::with_api("[", &api("a", text)).diagnostics()[1..], expected);
}

#[test]
fn pasted_text_is_refused_with_its_cause() {
    let text = api("a", PATHS);
    for (config, file, cause) in [
        ("", format!("```yaml\n{text}```"), "```"),
        ("", text.replace("openapi: ", "openapi:\u{a0}"), "no-break space"),
        ("", "{\n  // Shop\n  \"openapi\": \"3.0.3\"\n}".into(), "comment"),
        ("", text.replace("  urls", "\turls"), "tab"),
        ("[router]\nlistenerPort\u{a0}= 1", text.clone(), "no-break space"),
    ] {
        assert_has(&Site::with_api(config, &file).run("check").exits(1), &[cause]);
    }
}

#[test]
fn files_that_serve_nothing_are_remarked_on() {
    for (text, expected) in [
        ("Pet: {}", "info not-an-api 1"),
        ("\npaths: {/a: {get: {}}}", "warning not-an-api 2"),
        ("openapi: 3.1.0\nwebhooks: {}", "info no-operations 1"),
        (
            &api(
                "a",
                "  advanceEndpointConfig: {timeoutInMillis: 9}\npaths: {/a: {x-wso2-production-endpoints: {urls: 'http://b'}, get: {}}}",
            ),
            "info timeout-not-inherited 7",
        ),
    ] {
        assert_eq!(Site::with_api("", text).diagnostics(), [expected]);
    }
}

#[test]
fn control_characters_in_a_file_never_reach_the_terminal() {
    let text = api("a", "x-timeouts: {\"\\e[2J\": 1} # \u{9b}\npaths: {\"/\\e[2J\": {get: {}}}")
        .replace("title: a", "title: \"\\e]0;x\\a\"");
    let mut site = Site::with_api("", &text);
    site.env.insert("CLICOLOR_FORCE".into(), "1".into());
    for line in ["check", "routes", "explain GET /a/%1B[2J"] {
        let output = site.run(line);
        let printed = output.stdout + &output.stderr;
        assert!(
            printed.contains("\x1b[1m") && !["\x1b[2J", "\x1b]", "\u{9b}"].iter().any(|raw| printed.contains(raw)),
            "{printed:?}"
        );
    }
}
