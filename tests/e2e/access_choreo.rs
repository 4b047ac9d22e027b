//! Choreo Connect's rules: the `enforce` mode with an `[enforcer]` table.

use base64::prelude::{BASE64_URL_SAFE, Engine};
use serde_json::{Value, json};

use crate::access::{ENFORCE, SCHEMES};
use crate::support::gateway::Plan;
use crate::support::tokens::{Issuer, at, bearer};
use crate::support::*;

const SERVICES: &str = "
[[enforcer.security.tokenService]]
name = 'Resident Key Manager'
issuer = 'https://manager.test/'
certificateAlias = 'any'
jwksURL = ''
certificateFilePath = 'manager.pem'
[[enforcer.security.tokenService]]
name = 'Strict'
issuer = 'https://strict.test/'
certificateFilePath = 'strict.json'
validateSubscription = true
[[enforcer.security.tokenService]]
name = 'APIM APIkey'
certificateFilePath = 'keys.pem'
";

struct Setup {
    gateway: Gateway,
    sandbox: Backend,
    manager: Issuer,
    strict: Issuer,
    keys: Issuer,
}

/// The files may name the backend `SANDBOX`.
fn start(config: &str, files: &[(&str, &str)]) -> Setup {
    let (mut plan, sandbox) = (Plan::new(), Backend::start());
    plan.site.words.insert("SANDBOX", sandbox.address());
    let [manager, keys] = ["manager", "keys"].map(|name| Issuer::with_certificate(&plan.site, name));
    let strict = Issuer::new(&plan.site, "strict");
    plan.site.write("config.toml", &[ENFORCE, SERVICES, config].concat());
    files.iter().for_each(|(name, text)| plan.site.write(&format!("apis/{name}"), text));
    Setup { gateway: plan.start(Protocol::Delta), sandbox, manager, strict, keys }
}

fn file(name: &str, rest: &str) -> String {
    api(name, &[rest, SCHEMES].concat())
        .replace(&format!("{{title: {name}}}"), &format!("{{title: {name}, version: '1.0'}}"))
}

/// The status, with the code of a refusal.
#[track_caller]
fn outcome(reply: &Reply) -> String {
    if reply.status == 200 {
        return "200".into();
    }
    let fields: Vec<_> = reply.json().as_object().unwrap().keys().cloned().collect();
    assert_eq!(fields, ["error_message", "code", "error_description"], "{}", reply.text());
    assert!(reply.head.get("www-authenticate").is_some() && reply.head.get("content-type") == Some("application/json"));
    format!("{} {}", reply.status, reply.json()["code"].as_str().unwrap())
}

const BAD: &str = "401 900901";

fn subscribed(name: &str, version: &str) -> Value {
    json!([{"name": "other", "version": "1.0"}, {"name": name, "version": version, "context": "/any"}])
}

#[test]
fn requirements_scopes_and_subscriptions() {
    let paths = "paths:
  /none: {get: {}}
  /empty: {get: {security: []}}
  /anyone: {get: {security: [{}]}}
  /scoped: {get: {security: [{oauth: [read, write]}]}}
  /bearer: {get: {security: [{jwt: []}]}}
  /off: {x-wso2-disable-security: true, get: {security: [{oauth: [read]}]}}
  /loose: {x-auth-type: None, get: {}}";
    let inheriting = file("b", "security: [{oauth: [admin]}]\npaths: {/x: {get: {security: []}}}");
    let mutual = file("c", "x-wso2-mutual-ssl: mandatory\nx-wso2-disable-security: true\npaths: {/x: {get: {}}}");
    let Setup { gateway, manager, strict, .. } =
        start("", &[("a.yaml", &file("a", paths)), ("b.yaml", &inheriting), ("c.yaml", &mutual)]);
    let ask = |path: &str, header: &str| outcome(&gateway.request("GET", path, &[header]));
    let plain = manager.bearer(json!({"aud": "anything"}));
    let paths = ["/a/none", "/a/empty", "/a/anyone", "/a/loose", "/a/scoped", "/b/x", "/a/bearer", "/c/x", "/a/off"];
    assert_eq!(paths.map(|path| ask(path, "a: b")), [BAD, BAD, BAD, BAD, BAD, BAD, BAD, BAD, "200"]);
    assert_eq!(
        paths.map(|path| ask(path, &plain)),
        ["200", "200", "200", "200", "403 900910", "403 900910", BAD, BAD, "200"]
    );
    assert_eq!(
        [json!("x write"), json!(["read"])].map(|scope| ask("/a/scoped", &manager.bearer(json!({"scope": scope})))),
        ["200"; 2]
    );
    for bad in [
        manager.bearer(json!({"exp": at(-60)})),
        manager.bearer(json!({"exp": null})),
        manager.bearer(json!({"token_type": "InternalKey"})),
        manager.bearer(json!({"iss": "https://localhost:9443/oauth2/token"})),
        plain.replace("Bearer ", ""),
        plain.replace("Bearer", "Something"),
        plain.replace("authorization: Bearer", "internal-key:"),
        bearer("aaa.bbb.ccc"),
    ] {
        assert_eq!(ask("/a/none", &bad), BAD, "{bad}");
    }
    let lists = [
        subscribed("a", "1.0"),
        subscribed("a", "2.0"),
        subscribed("b", "1.0"),
        json!("a"),
        json!([null, 1]),
        json!(null),
    ];
    let outcomes = lists.map(|list| ask("/a/none", &strict.bearer(json!({"subscribedAPIs": list}))));
    assert_eq!(outcomes, ["200", "403 900908", "403 900908", "403 900908", "403 900908", "403 900908"]);
    let whole = [ENFORCE, SERVICES].concat();
    for cut in ["validateSubscription", "[[enforcer"] {
        gateway.site.write("config.toml", &whole[..whole.find(cut).unwrap()]);
        assert_has(&gateway.status("--wait").exits(1), &["seems to be cut short"]);
    }
    gateway.save("config.toml", &whole);
    assert_has(&gateway.site.run("check").exits(0), &["client certificates", "which alone takes tokens"]);
}

#[test]
fn api_keys_are_jwts_in_the_place_that_the_scheme_names() {
    let paths = "paths: {/x: {get: {security: [{header: []}, {query: []}, {oauth: []}]}}, /token: {get: {}}}";
    let Setup { gateway, manager, keys, .. } =
        start("[security.clients.new]\nkeys = ['own']", &[("a.yaml", &file("a", paths))]);
    let key = |changes: Value| {
        let mut claims = json!({"iss": "any", "exp": null, "token_type": "apiKey", "permittedIP": "", "subscribedAPIs": subscribed("a", "1.0")});
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        // API Manager pads its keys.
        let signed = [json!({"alg": "RS256"}), keys.claims(claims)]
            .map(|part| BASE64_URL_SAFE.encode(part.to_string()))
            .join(".");
        format!("{signed}.{}", BASE64_URL_SAFE.encode(keys.sign(signed.as_bytes())))
    };
    let good = key(json!({}));
    let ask = |target: &str, header: &str| outcome(&gateway.request("GET", target, &[header]));
    for (query, header) in [
        (format!("?key={good}"), "a: b".into()),
        (format!("?key={}", good.replace('=', "%3D")), bearer("x")),
        (String::new(), format!("x-key: {good}")),
    ] {
        let echo = gateway.request("GET", &format!("/a/x{query}"), &[&header]).echo();
        assert!(
            echo["target"] == "/x" && !echo.to_string().contains(&good[..30]) && !echo.to_string().contains("gate"),
            "{echo}"
        );
    }
    assert_eq!(gateway.get("/a/x?key=own").sent_header("x-client-id").as_deref(), Some("new"));
    for header in [
        format!("key: {good}"),
        bearer(&good),
        format!("x-key: Bearer {good}"),
        format!("x-key: {}", manager.token(json!({}))),
    ] {
        assert_eq!(ask("/a/x", &header), BAD);
    }
    assert_eq!(ask("/a/token", &format!("x-key: {good}")), BAD);
    for changes in [
        json!({"exp": at(-60)}),
        json!({"token_type": "InternalKey"}),
        json!({"permittedIP": "10.0.0.1"}),
        json!({"permittedReferer": "a.test"}),
    ] {
        assert_eq!(ask("/a/x", &format!("x-key: {}", key(changes))), BAD);
    }
    assert_eq!(ask("/a/x", &format!("x-key: {}", key(json!({"subscribedAPIs": []})))), "403 900908");
}

#[test]
fn the_claim_keytype_picks_the_side_with_its_timeout_and_password() {
    let sandbox = "x-wso2-sandbox-endpoints:\n  urls: [http://SANDBOX/test]\n  advanceEndpointConfig: {timeoutInMillis: 7000}\n  \
                   securityConfig: {type: basic, username: tester, password: 'pa%ss'}\npaths: {/x: {get: {}}, /open: {get: {x-auth-type: None}}}";
    let only = |name: &str| file(name, "paths: {/x: {get: {}}}");
    let files = [
        ("a.yaml", file("a", sandbox)),
        ("tenant.yaml", file("tenant", sandbox).replace("basePath: /tenant", "basePath: /{tenant}/t")),
        ("live.yaml", only("live")),
        ("test.yaml", only("test").replace("production", "sandbox").replacen("BACKEND", "SANDBOX", 1)),
    ];
    let Setup { gateway, sandbox, manager, .. } = start("", &files.each_ref().map(|(name, text)| (*name, &**text)));
    let ask = |path: &str, keytype: Value, host: &str| {
        gateway.request("GET", path, &[&manager.bearer(json!({"keytype": keytype})), &format!("host: {host}")])
    };
    for (path, host) in [("/a/x", "localhost:80"), ("/a/x", "sandbox.localhost"), ("/acme/t/x", "127.0.0.1:9")] {
        let seen = |keytype: Value| {
            let reply = ask(path, keytype, host);
            (reply.echo()["port"] == sandbox.port, reply.deadline(), reply.sent_header("authorization"))
        };
        assert_eq!(seen(json!("SANDBOX")), (true, 7, Some("Basic dGVzdGVyOnBhJXNz".into())));
        assert_eq!([json!("PRODUCTION"), json!(null)].map(seen), [(false, 60, None), (false, 60, None)]);
        for other in [json!("sandbox"), json!(""), json!(["SANDBOX"]), json!(false)] {
            assert_eq!(outcome(&ask(path, other, host)), BAD);
        }
    }
    assert_eq!(ask("/test/x", json!("SANDBOX"), "localhost").echo()["port"], sandbox.port);
    for (path, keytype, words) in
        [("/live/x", "SANDBOX", "no sandbox endpoint"), ("/test/x", "PRODUCTION", "no production endpoint")]
    {
        let reply = ask(path, json!(keytype), "localhost");
        assert_eq!(outcome(&reply), BAD);
        assert_has(&reply.text(), &[words]);
    }
    assert_eq!(outcome(&gateway.get("/test/x")), BAD);
    assert_has(&gateway.site.run("explain GET /test/x").exits(0), &["sandbox, in", "keytype picks the side"]);
    assert_eq!(ask("/a/open", json!("SANDBOX"), "localhost").echo()["port"], gateway.backend.port);
}

#[test]
fn a_project_names_its_header_its_keys_and_its_password() {
    const VARIABLES: &str = "[environments.Default.variables]\npassword = 'admin'\n";
    let project = "type: api
data:
  name: Shop
  version: v2
  context: /shop
  authorizationHeader: X-Project
  securityScheme: [oauth2, api_key, oauth_basic_auth_api_key_mandatory]
  endpointConfig:
    production_endpoints: {url: 'http://BACKEND'}
    endpoint_security: {production: {enabled: true, type: BASIC, username: admin, password: '${password}'}, sandbox: {enabled: false}}";
    let files = [
        ("shop/api.yaml", project),
        (
            "shop/Definitions/swagger.yaml",
            "{openapi: 3.0.1, info: {title: other}, security: [{default: []}], paths: {/x: {get: {}}}, \
             components: {securitySchemes: {default: {type: oauth2}}}}",
        ),
        ("own.yaml", &file("own", "x-wso2-auth-header: X-Own\npaths: {/x: {get: {}}}")),
        ("a.yaml", &file("a", "paths: {/x: {get: {}}}")),
    ];
    let Setup { gateway, manager, keys, .. } =
        start(&[VARIABLES, "[enforcer.security.authHeader]\nauthorizationHeader = 'X-Gateway'"].concat(), &files);
    let (token, headers) = (manager.token(json!({})), ["x-project", "x-own", "x-gateway", "authorization"]);
    for (path, right) in ["/shop/v2/x", "/own/x", "/a/x"].into_iter().zip(headers) {
        for header in headers {
            let reply = gateway.request("GET", path, &[&format!("{header}: Bearer {token}")]);
            assert_eq!(outcome(&reply), if header == right { "200" } else { BAD });
            assert!(!reply.text().contains(&token));
        }
    }
    let key = keys.token(json!({"subscribedAPIs": subscribed("Shop", "v2")}));
    for reply in [
        gateway.get(&format!("/shop/v2/x?apikey={key}")),
        gateway.request("GET", "/shop/v2/x", &[&format!("apikey: {key}"), "authorization: mine"]),
    ] {
        assert_eq!(among(&reply.echo()["headers"], "authorization apikey"), json!(["Basic YWRtaW46YWRtaW4=", null]));
    }
    gateway.save(
        "config.toml",
        &[ENFORCE, SERVICES, VARIABLES, "[enforcer.security.authHeader]\nenableOutboundAuthHeader = true"].concat(),
    );
    assert_eq!(
        gateway.request("GET", "/a/x", &[&bearer(&token)]).sent_header("authorization"),
        Some(format!("Bearer {token}"))
    );
}

/// A project in the folder `name`, under the base path `/name/1`.
fn project(name: &str, data: &str, definition: &str) -> [(String, String); 2] {
    let data = format!(
        "type: api\ndata:\n  name: {name}\n  version: '1'\n  context: /{name}\n  \
         endpointConfig: {{production_endpoints: {{url: 'http://BACKEND'}}}}\n  {data}\n"
    );
    let schemes = "{default: {type: oauth2, flows: {}}, petstore_auth: {type: oauth2, flows: {}}, \
                   api_key: {type: apiKey, in: header, name: x-key}}";
    let definition = format!("openapi: 3.0.1\n{definition}\ncomponents: {{securitySchemes: {schemes}}}\n");
    [(format!("{name}/api.yaml"), data), (format!("{name}/Definitions/swagger.yaml"), definition)]
}

fn start_with(config: &str, files: &[(String, String)]) -> Setup {
    start(config, &files.iter().map(|(name, text)| (&**name, &**text)).collect::<Vec<_>>())
}

#[test]
fn a_projects_schemes_replace_the_definitions_and_an_operations_requirements_are_merged() {
    // The answers to a token with no scope, with `write` and with `admin`, and to a key in `x-key` and in `apikey`.
    let cases = [
        ("[api_key]", "[]", "[{default: []}]", [401, 401, 401, 401, 200]),
        ("[oauth2]", "[]", "[{api_key: []}, {default: [admin]}]", [403, 403, 200, 401, 401]),
        ("[oauth2]", "[]", "[{petstore_auth: [write]}, {default: [admin]}]", [403, 403, 200, 401, 401]),
        ("[oauth2]", "[]", "[{api_key: []}]", [200, 200, 200, 401, 401]),
        ("[]", "[]", "[{petstore_auth: [write]}, {default: []}]", [403, 200, 403, 401, 401]),
        ("[]", "[]", "[{default: []}, {petstore_auth: [write]}, {api_key: []}]", [403, 200, 403, 200, 401]),
        ("[]", "[]", "[{default: [write]}, {default: [admin]}]", [403, 403, 200, 401, 401]),
        ("[]", "[{default: [admin]}]", "[{undefined: []}]", [403, 403, 200, 401, 401]),
        ("[oauth2]", "[{default: [admin]}]", "[{petstore_auth: [write]}]", [403, 403, 200, 401, 401]),
        ("[oauth2, api_key]", "[{default: [admin]}]", "[{default: [write]}]", [403, 200, 403, 401, 200]),
        ("[oauth2, api_key]", "[]", "[]", [401, 401, 401, 401, 200]),
        ("[basic_auth]", "[]", "[{api_key: [admin]}]", [401, 401, 401, 200, 401]),
    ];
    let files = cases.iter().zip(0..).flat_map(|((schemes, of_api, own, _), at)| {
        let definition = format!("security: {of_api}\npaths: {{/x: {{get: {{security: {own}}}}}}}");
        project(&format!("p{at}"), &format!("securityScheme: {schemes}"), &definition)
    });
    let Setup { gateway, manager, keys, .. } = start_with("", &files.collect::<Vec<_>>());
    for (case @ (.., expected), at) in cases.iter().zip(0..) {
        let key = keys.token(json!({"subscribedAPIs": subscribed(&format!("p{at}"), "1")}));
        let tokens = ["", "write", "admin"].map(|scope| manager.bearer(json!({"scope": scope})));
        let headers = tokens.into_iter().chain(["x-key", "apikey"].map(|name| format!("{name}: {key}")));
        let statuses: Vec<u16> =
            headers.map(|it| gateway.request("GET", &format!("/p{at}/1/x"), &[&it]).status).collect();
        assert_eq!(statuses, expected, "{case:?}");
    }
    assert_has(
        &gateway.site.run("check").exits(0),
        &["drop scheme `undefined`, which is not among", "scheme `basic_auth`"],
    );
    let [(name, misspelt), _] = project("p0", "securityScheme: [apikey]", "");
    gateway.site.write(&format!("apis/{name}"), &misspelt);
    assert_has(&gateway.status("--wait").exits(1), &["suspected-slip", "did you mean `api_key`"]);
}

#[test]
fn what_choreo_connect_would_guard_is_closed_in_every_mode_until_access_says_otherwise() {
    let open = "x-wso2-disable-security: true\npaths: {/x: {get: {}}}";
    let policy = "operations: [{target: /x, verb: GET, operationPolicies: {request: [{policyName: opa}]}}]";
    let files = [
        project("blocked", "lifeCycleStatus: BLOCKED", open),
        project("retired", "lifeCycleStatus: RETRIED", open),
        project("mock", "endpointImplementationType: MOCKED_OAS", open),
        project("policy", policy, open),
        project("whole", "", &format!("x-wso2-request-interceptor: {{}}\n{open}")),
        project("part", "", &open.replace("{get: {}}", "{get: {x-wso2-request-interceptor: {}}}, /y: {get: {}}")),
        project("live", "lifeCycleStatus: DEPRECATED", &format!("x-wso2-response-interceptor: {{}}\n{open}")),
    ];
    let Setup { gateway, manager, .. } = start_with("", files.as_flattened());
    let (token, closed) = (manager.bearer(json!({})), ["blocked", "retired", "mock", "policy", "whole", "part"]);
    let ask = |name: &str, path: &str| gateway.request("GET", &format!("/{name}/1/{path}"), &[&token]).status;
    assert_has(
        &gateway.site.run("check").exits(0),
        &["blocked or retired", "under [apis.\"blocked\"]", "under [apis.\"part\".operations."],
    );
    for mode in ["enforce", "closed", "passthrough"] {
        gateway.save("config.toml", &format!("[security]\nmode = '{mode}'\n{SERVICES}"));
        assert_eq!(
            (closed.map(|name| ask(name, "x")), ask("part", "y"), ask("live", "x")),
            ([401; 6], 200, 200),
            "{mode}"
        );
    }
    let opened = closed.map(|name| format!("[apis.{name}]\naccess = {{scopes = []}}\n")).concat();
    gateway.save("config.toml", &[ENFORCE, SERVICES, &opened].concat());
    assert_eq!(closed.map(|name| ask(name, "x")), [200; 6]);
    gateway.save("config.toml", &[ENFORCE, SERVICES, &opened, "[[enforcer.filters]]\nclassName = 'a.B'\n"].concat());
    assert_eq!((ask("blocked", "x"), ask("live", "x")), (200, 401));
}

#[test]
fn x_scope_is_a_scope_and_the_backends_token_cannot_be_forged() {
    let paths = "paths: {/x: {get: {x-scope: admin}}, /y: {get: {x-scope: admin, security: [{oauth: [admin]}]}}, \
                 /odd: {get: {x-scope: {a: b}}}, /open: {get: {x-scope: admin, x-auth-type: None}}}";
    let Setup { gateway, manager, .. } =
        start("[enforcer.jwtGenerator]\nenabled = true\n", &[("a.yaml", &file("a", paths))]);
    let ask = |scope: &str| {
        let token = manager.bearer(json!({"scope": scope}));
        ["x", "y", "odd", "open"].map(|path| gateway.request("GET", &format!("/a/{path}"), &[&token]).status)
    };
    assert_eq!(gateway.request("GET", "/a/open", &["X-JWT-Assertion: a.b.c"]).sent_header("x-jwt-assertion"), None);
    assert_eq!([ask("other"), ask("admin")], [[403, 403, 401, 200], [200, 200, 401, 200]]);
    gateway.save("config.toml", &format!("{ENFORCE}undeclared = 'open'\n{}", manager.table()));
    assert_eq!([ask("other"), ask("admin")], [[403, 403, 401, 200], [200, 200, 401, 200]]);
    gateway.site.write("apis/a.yaml", &file("a", &paths.replace("x-scope: admin}", "x-scpoe: admin}")));
    assert_has(&gateway.status("--wait").exits(1), &["suspected-slip"]);
    gateway.save("apis/a.yaml", &file("a", paths));
    gateway.save("config.toml", "# no mode\n");
    assert_eq!(ask("admin"), [401, 401, 401, 200]);
}

#[test]
fn a_project_is_served_only_where_it_is_deployed_and_an_issuer_only_where_it_is_meant() {
    let deployed =
        |name: &str, entries: &str| (format!("{name}/deployment_environments.yaml"), format!("data: {entries}"));
    let mut files = ["inner", "both", "nowhere"].map(|name| project(name, "", "paths: {/x: {get: {}}}")).concat();
    files.push(deployed("inner", "[{deploymentEnvironment: Default, deploymentVhost: inner.test}]"));
    files.push(deployed("both", "[{deploymentEnvironment: Default}, {deploymentEnvironment: staging}]"));
    let of_staging = "[[enforcer.security.tokenService]]\nname = 'Test'\nissuer = 'https://keys.test/'\n\
                      certificateFilePath = 'keys.pem'\nenvironments = ['staging']\n";
    let Setup { gateway, manager, keys, .. } = start_with(of_staging, &files);
    let ask = |name: &str, host: &str, issuer: &Issuer| {
        gateway.request("GET", &format!("/{name}/1/x"), &[&issuer.bearer(json!({})), &format!("host: {host}")]).status
    };
    assert_eq!(["inner.test", "public.test"].map(|host| ask("inner", host, &manager)), [200, 404]);
    assert_eq!([&manager, &keys].map(|issuer| ask("both", "public.test", issuer)), [200, 401]);
    let environments = "[environments.Default]\n[environments.staging]\n";
    gateway.site.write("other.toml", &[ENFORCE, SERVICES, of_staging, environments].concat());
    let routes = |name: &str| gateway.site.run(&format!("routes --config conf/other.toml --env {name}")).exits(0);
    assert_eq!(["Default", "staging"].map(|name| routes(name).contains("/nowhere/")), [true, false]);
    assert_has(
        &gateway.site.run("explain GET /both/1/x --config conf/other.toml --env staging").exits(0),
        &["or Test"],
    );
}
