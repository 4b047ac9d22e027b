//! What `check`, `explain` and `diff` say of ejection, health checks, weights, retries, hedges and deadlines.

use serde_json::json;

use crate::support::*;

const PATHS: &str = "paths: {/x: {get: {}, put: {}, post: {}}}";
const TWO_URLS: &str = "[apis.'a.yaml']\nurls = ['http://127.0.0.1:1', 'http://127.0.0.1:2']";

fn diagnostics(config: &str, rest: &str) -> Vec<String> {
    Site::with_api(config, &api("a", rest)).diagnostics()
}

#[test]
fn a_bad_value_is_an_error_at_its_line() {
    let table = "apis.'a.yaml'";
    let cases: [(&str, &str, &[&str]); 9] = [
        (
            "router",
            "deadlineHeader",
            &[
                "'x timeout'",
                "'x-%REQ(a)%'",
                "':path'",
                "'Host'",
                "'grpc-timeout'",
                "'x-envoy-a'",
                "true",
                "5",
                "['a']",
            ],
        ),
        ("router.upstream.health", "ejectOn", &["'4xx'", "true", "''"]),
        ("router.upstream.health", "ejectAfter", &["0", "-1", "1.5", "'often'"]),
        ("router.upstream.health", "ejectForInSeconds", &["0", "-1", "'off'", "'31d'"]),
        ("router.upstream.retry", "retryOnReset", &["2", "'sometimes'"]),
        ("router.upstream.retry", "budgetPercent", &["0", "101", "0.2", "'20%'"]),
        (
            table,
            "health",
            &[
                "'healthz'",
                "'http://b/healthz'",
                "'/a b'",
                "\"/a\\n\"",
                "'/é'",
                "true",
                "{}",
                "['/a']",
                "{ interval = 1 }",
                "{ path = '/a', interval = 0 }",
                "{ path = '/a', timeout = 'off' }",
                "{ path = '/a', statuses = [] }",
                "{ path = '/a', statuses = [99] }",
                "{ path = '/a', statuses = '2xx' }",
                "'${nowhere}'",
            ],
        ),
        (
            table,
            "urls",
            &[
                "[{ weight = 1 }]",
                "[{ url = 'http://b', weight = 0 }]",
                "[{ url = 'http://b', weight = -1 }]",
                "[{ url = 'http://b', weight = 0.5 }]",
                "[{ url = 'http://b', weight = 10001 }]",
                "[{ url = ['http://b'] }]",
                "[{ url = 'ftp://b', weight = 2 }]",
            ],
        ),
        (table, "timeouts", &["{ hedge = -1 }", "{ hedge = 'soon' }", "{ hedge = 1, perTry = 2 }"]),
    ];
    for (table, key, values) in cases {
        for value in values {
            let said = diagnostics(&format!("[{table}]\n\n{key} = {value}"), PATHS);
            assert!(
                matches!(&said[..], [only] if only.starts_with("error") && only.ends_with(" 3")),
                "{key} = {value}: {said:?}"
            );
        }
    }
}

#[test]
fn a_setting_that_is_unsafe_or_defeated_gets_advice() {
    const BUDGET: &str = "[router.upstream.retry]\nbudgetPercent = 20";
    let cases: [(&str, &str, &[&str]); 24] = [
        (
            "",
            "  advanceEndpointConfig: {retryConfig: {count: 1}}\npaths: {/x: {post: {}}, /y: {patch: {}}}",
            &["warning retries-not-idempotent 6"],
        ),
        ("", "x-hourgate: {retries: 1}\npaths: {/x: {get: {}, put: {}, delete: {}}}", &[]),
        ("", "x-hourgate: {retries: 1}\npaths: {/x: {get: {}, post: {x-hourgate: {expose: false}}}}", &[]),
        (
            "[apis.'a.yaml'.operations.'POST /*']\nretries = 0",
            "x-hourgate: {retries: 1}\npaths: {/x: {get: {}, post: {}}}",
            &[],
        ),
        (TWO_URLS, PATHS, &[]),
        (
            "[apis.'a.yaml']\nurls = ['http://b', { url = 'http://c', weight = 5 }]",
            PATHS,
            &["info weight-by-default 2"],
        ),
        ("[apis.'a.yaml']\ntimeouts.hedge = 50", PATHS, &["info duration-in-seconds 2"]),
        ("[apis.'a.yaml']\ntimeouts.hedge = '50s'", PATHS, &[]),
        ("[router.upstream.health]\ninterval = 500", PATHS, &["info duration-in-seconds 2"]),
        (
            "[router.upstream.retry]\nbudgetPercent = 'off'",
            "x-hourgate: {circuitBreakers: {maxRetries: 9}}\npaths: {/x: {get: {}}}",
            &[],
        ),
        ("[apis.'a.yaml'.operations.'GET /*']\nretries = 2", PATHS, &[]),
        ("", "x-timeouts: {hedge: 1}\npaths: {/x: {get: {}, post: {x-timeouts: {perTry: 2}}}}", &[]),
        ("", "paths: {/x: {get: {},\n post: {x-timeouts: {hedge: 1}}}}", &["warning hedge-ignored 7"]),
        ("", "paths: {/x: {get: {}},\n /y: {x-timeouts: {hedge: 1}, post: {}}}", &["warning hedge-ignored 7"]),
        ("", "paths: {/x: {get: {x-timeouts: {hedge: 1, streaming: true}}}}", &["warning hedge-ignored 6"]),
        ("[apis.'a.yaml'.operations.'PUT /x']\ntimeouts.hedge = 1", PATHS, &["warning hedge-ignored 2"]),
        ("", "x-timeouts: {hedge: 2, route: 2}\npaths: {/x: {get: {}}}", &["warning timeout-never-fires 6"]),
        ("", "x-timeouts: {perTry: 2}\npaths: {/x: {get: {x-timeouts: {hedge: 1, perTry: off}}}}", &[]),
        (
            BUDGET,
            "x-hourgate: {circuitBreakers: {maxRetries: 9}}\npaths: {/x: {get: {}}}",
            &["warning setting-defeated 6"],
        ),
        ("[router.upstream.health]\nejectOn = 'off'\nejectAfter = 2", PATHS, &["warning setting-defeated 3"]),
        ("[router.upstream.retry]\nmaxRetryCount = 0\nretryOnReset = true", PATHS, &["warning setting-defeated 3"]),
        (
            "[router.upstream.retry]\nbaseIntervalInMillis = 9000\nretryOnReset = true",
            "x-timeouts: 1\npaths: {/x: {get: {}}}",
            &["warning retries-cannot-fit 3"],
        ),
        ("[apis.'a.yaml']\nhealth = '/healthz'", PATHS, &["info setting-defeated 2"]),
        (
            "[apis.'a.yaml']\nurls = ['http://b', { url = 'http://c', weight = 3 }]",
            "  type: failover\npaths: {/x: {get: {}}}",
            &["warning setting-defeated 2"],
        ),
    ];
    for (config, rest, expected) in cases {
        assert_eq!(diagnostics(config, rest), expected, "{config}\n{rest}");
    }
}

#[test]
fn a_misplaced_key_is_told_its_place() {
    for (config, rest, place) in [
        ("[apis.'a.yaml']\nhedge = 1", "", "under an API's `timeouts`"),
        ("[router.upstream.timeouts]\nhedge = 1", "", "under an API's `timeouts`"),
        ("[apis.'a.yaml']\nweights = [9, 1]", "", "in an entry of `urls`"),
        ("", "x-hourgate: {hedge: 1}", "under an API's `timeouts`"),
        ("", "x-timeouts: {health: /up}", "under `x-hourgate`"),
    ] {
        assert_has(&Site::with_api(config, &api("a", &format!("{rest}\n{PATHS}"))).run("check").stdout, &[place]);
    }
}

const ALL: &str = "[router]
deadlineHeader = 'x-timeout-ms'
[router.upstream.health]
ejectOn = '5xx'
ejectAfter = 3
ejectForInSeconds = 12
[router.upstream.retry]
retryOnReset = true
budgetPercent = 25
[apis.'a.yaml']
urls = [{ url = 'http://127.0.0.1:1', weight = 3 }, 'http://127.0.0.1:2']
health = { path = '/healthz', interval = 2 }
timeouts = { route = 5, hedge = '200ms', connect = 1 }
";

#[test]
fn explain_gives_each_with_its_source_and_in_the_forecast() {
    let site = Site::with_api(ALL, &api("a", PATHS));
    insta::assert_snapshot!(site.run("explain GET /a/x").exits(0));
    let [get, post] = ["GET", "POST"].map(|method| site.json(&format!("explain {method} /a/x")));
    assert_eq!(
        get["gatewaySettings"]["ejectFor"],
        json!({"value": 12_000, "source": "gateway", "key": "ejectForInSeconds", "at": "conf/config.toml:6"})
    );
    assert_eq!(get["policy"]["urls"]["value"]["weights"], json!([3, 1]));
    assert_eq!(
        get["policy"]["health"]["value"],
        json!({"path": "/healthz", "intervalMillis": 2000, "timeoutMillis": 1000, "statuses": null, "grpcService": null})
    );
    assert_eq!([&get, &post].map(|route| &route["policy"]["retries"]["value"]["onReset"]), [true, false]);
    let hedge = &post["timeouts"]["hedge"];
    assert_eq!([&hedge["millis"], &hedge["asked"], &hedge["source"]], [&json!(null), &json!(200), &json!("method")]);
    assert_has(&post["forecast"].to_string(), &["that is not retried", "A body above `perConnectionBufferLimitBytes`"]);
}

#[test]
fn the_forecast_says_when_a_hanging_backend_is_never_ejected() {
    for (timeouts, is_never) in
        [("5", false), ("0", true), ("{ route = 9, total = 5 }", true), ("{ route = 0, hedge = 1 }", false)]
    {
        let site = Site::with_api(&format!("{TWO_URLS}\ntimeouts = {timeouts}"), &api("a", PATHS));
        assert_eq!(site.run("explain GET /a/x").exits(0).contains("One that hangs is not"), is_never, "{timeouts}");
    }
}

#[test]
fn diff_names_each_change() {
    let site = Site::with_api(ALL, &api("a", PATHS));
    site.write("../before/config.toml", &format!("{TWO_URLS}\ntimeouts = {{ route = 5, connect = 1 }}"));
    site.write("../before/apis/a.yaml", &api("a", PATHS));
    insta::assert_snapshot!(site.run("diff before conf").stdout);
}

#[test]
fn variables_and_secrets_work_as_in_other_keys() {
    let config = "[environments.Default]
variables = { canary = 7, check = 'ready', soon = '90ms' }
[apis.'a.yaml']
URLS = [{ URL = 'http://127.0.0.1:1', Weight = '${canary}' }, 'http://127.0.0.1:2']
health = { path = '/${check}?key=$env{KEY}', timeout = '${soon}' }
timeouts.hedge = '${soon}'";
    let mut site = Site::with_api(config, &api("a", PATHS));
    for (name, value) in [
        ("KEY", "hunter2"),
        ("CC_ROUTER_UPSTREAM_HEALTH_EJECTAFTER", "9"),
        ("CC_APIS_A_YAML_HEALTH_STATUSES", "200,401"),
    ] {
        site.env.insert(name.into(), value.into());
    }
    let explained = site.run("explain GET /a/x").exits(0);
    let check = "GET /ready?key=$env{KEY} every 10s for 200 or 401 within 90ms";
    assert_has(&explained, &["(weight 7, 87.5%)", check, "after 90ms", "fails 9 requests"]);
    let translated = site.run("translate").exits(0);
    assert_has(&translated, &["/ready?key=$env{KEY}"]);
    assert!(!(explained + &translated).contains("hunter2"));
}
