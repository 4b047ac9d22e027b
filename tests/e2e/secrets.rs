//! A value from `$env{}` is hidden where it was used, and nowhere else.

use envoy_types::pb::envoy::service::status::v3::client_status_discovery_service_client::ClientStatusDiscoveryServiceClient;
use envoy_types::pb::envoy::service::status::v3::{ClientStatusRequest, ClientStatusResponse, ConfigStatus};
use prost::Message;

use crate::support::gateway::Plan;
use crate::support::*;

fn client_status(gateway: &Gateway) -> ClientStatusResponse {
    let ask = async |channel| {
        ClientStatusDiscoveryServiceClient::new(channel).fetch_client_status(ClientStatusRequest::default()).await
    };
    ads::call(gateway.server.xds_port, ask).unwrap().into_inner()
}

/// All that hourgate shows of a gateway, one output at a time.
fn outputs(gateway: &Gateway, target: &str) -> Vec<String> {
    let explain = format!("explain GET {target}");
    let commands =
        ["check", "routes", &explain].into_iter().flat_map(|line| [line.to_owned(), format!("{line} --format json")]);
    let printed =
        commands.chain(["translate".into()]).map(|line| gateway.site.run(&line)).map(|run| run.stdout + &run.stderr);
    let page = |path: &str| client::get(gateway.server.admin_port, path).text();
    let detail =
        page("/").split("href=\"?route=").nth(1).map(|rest| format!("/?route={}", rest.split('#').next().unwrap()));
    let pages = ["/", "/status", "/metrics"].map(str::to_owned).into_iter().chain(detail).map(|path| page(&path));
    let csds = String::from_utf8_lossy(&client_status(gateway).encode_to_vec()).into_owned();
    printed.chain(pages).chain([csds, gateway.server.process.log()]).collect()
}

#[test]
fn a_secret_that_is_also_a_word_of_a_path_leaves_that_path_alone() {
    let mut plan = Plan::new();
    plan.site.env.insert("pwd".into(), "admin".into());
    plan.site.write(
        "config.toml",
        "[analytics]\npassword = '$env{pwd}'\n[apis.'b.yaml']\nurls = 'http://BACKEND/$env{pwd}'",
    );
    plan.site.write("apis/a.yaml", &api("admin", "paths: {/users: {get: {}}}"));
    plan.site.write("apis/b.yaml", &api("b", "paths: {/x: {get: {}}}"));
    let gateway = plan.start(Protocol::Delta);
    assert_eq!(gateway.get("/b/x").echo()["target"], "/admin/x");
    let all = outputs(&gateway, "/admin/users").concat();
    assert_has(&all, &["GET /admin/users", "^/admin/users/?", &format!("{}/$env{{pwd}}", gateway.backend.address())]);
    assert!(
        !all.contains("$env{pwd}/users") && !all.contains(&format!("{}/admin", gateway.backend.address())),
        "{all}"
    );
}

#[test]
fn no_output_has_a_secret_whichever_key_holds_it_and_envoy_gets_them_all() {
    let mut plan = Plan::new();
    plan.site.env.remove("CC_ROUTER_LISTENERHOST");
    let secrets = [
        ("NUMBER", "1234567890"),
        ("SHORT", "q~"),
        ("BASE", "/hushbase/deep"),
        ("HOST", "HushHost.test"),
        ("ORIGINS", "https://hush1.test, https://*.hush2.test"),
        ("BODY", "hush \"body\""),
        ("TYPE", "text/hush"),
        ("URL", &format!("http://localhost:{}/hushpath", plan.backend.port)),
        ("ADDRESS", "127.0.0.77"),
    ];
    plan.site.env.extend(secrets.iter().map(|(name, value)| (name.to_string(), value.to_string())));
    let config = "[router]\nlistenerHost = '$env{ADDRESS}'\n[router.cors]\nallowOrigins = '$env{ORIGINS}'
[router.timeoutResponse]\nbody = '$env{BODY}'\ncontentType = '$env{TYPE}'
[router.filters.compression.responseDirection]\ncontentType = '$env{TYPE}'
[environments.Default]\nvhost = '$env{HOST}'\nvariables = {key = $env{NUMBER}, base = '$env{BASE}'}
[apis.'a.yaml']\nurls = '$env{URL}/$env{SHORT}'";
    plan.site.write("config.toml", config);
    plan.site.write("apis/a.yaml", &api("a", "paths: {/x: {get: {}}, /job: {get: {x-timeouts: {async: true}}}}"));
    let with_variables = api("b", "paths: {'/x/{id}': {get: {}}}")
        .replace("/b", "${base}")
        .replace("[http://BACKEND]", "['http://BACKEND/${key}']");
    plan.site.write("apis/b.yaml", &with_variables);
    let gateway = plan.start(Protocol::Delta);
    let asked = |target: &str| {
        let mut connection = Connection::over(std::net::TcpStream::connect(("127.0.0.77", gateway.port)).unwrap());
        connection.request("GET", target, &["host: hushhost.test"], b"").unwrap().echo()["target"].clone()
    };
    assert_eq!(["/a/x", "/hushbase/deep/x/1"].map(asked), ["/hushpath/q~/x", "/1234567890/x/1"]);
    let entries = client_status(&gateway).config.remove(0).generic_xds_configs;
    assert_eq!(entries.iter().map(|entry| entry.config_status()).collect::<Vec<_>>(), [ConfigStatus::Synced; 8]);
    let translated = gateway.site.run("translate").exits(0);
    let clusters = entries.iter().filter(|entry| entry.type_url == ads::CLUSTER);
    clusters.for_each(|cluster| {
        assert!(translated.contains(&cluster.name) && gateway.envoy.config_dump().contains(&cluster.name))
    });

    gateway.site.write("apis/twin.yaml", &with_variables);
    gateway.site.write("config.toml", &config.replace("/$env{SHORT}", "/$env{NUMBER}"));
    gateway.server.process.wait_for_line("$env{URL}/$env{SHORT} → $env{URL}/$env{NUMBER}");
    gateway.wait_synced();
    let shown = outputs(&gateway, "/a/x");
    for output in shown.iter().chain([&translated]) {
        for secret in ["hush", "1234567890", "q~", "127.0.0.77", "localhost:"] {
            assert!(!output.to_lowercase().contains(secret), "{secret} is in:\n{output}");
        }
    }
    assert_has(&shown.concat(), &["GET /$env{BASE}/x/{id}", "$env{ORIGINS}", "$env{HOST}"]);
}

#[test]
fn what_a_proxy_says_of_a_resource_with_a_secret_is_not_quoted() {
    let mut plan = Plan::new();
    plan.site.env.insert("CA".into(), "/no/hush.pem".into());
    plan.site.write("config.toml", "[router.upstream.tls]\ntrustedCertPath = '$env{CA}'");
    let mut gateway = plan.start(Protocol::Delta);
    gateway.expects_refusals = true;
    gateway.site.write("apis/a.yaml", &api("a", "paths: {/x: {get: {}}}").replace("http:", "https:"));
    assert_has(
        &gateway.status("--wait").exits(1),
        &["refused conf/config.toml: Invalid path", "[router.upstream.tls]"],
    );
    assert!(outputs(&gateway, "/a/x").iter().all(|output| !output.contains("hush")));
}

#[test]
fn moving_a_value_into_the_environment_is_no_change_to_a_route() {
    let mut site = Site::with_api("[apis.'a.yaml']\nurls = 'http://b/v1'", &api("a", "paths: {/x: {get: {}}}"));
    site.env.insert("URL".into(), "http://b/v1".into());
    site.write("other.toml", "[apis.'a.yaml']\nurls = '$env{URL}'");
    site.run("diff conf/config.toml conf/other.toml").exits(0);
}

#[test]
fn no_output_has_a_key_or_a_password_even_where_it_is_written_out_or_next_to_a_mistake() {
    let mut plan = Plan::new();
    plan.site.env.insert("KEY".into(), "hush-from-env".into());
    plan.site.env.insert("CC_SECURITY_CLIENTS_OTHER_KEYS".into(), "hush-from-variable".into());
    let corp = tokens::Issuer::new(&plan.site, "corp");
    let config = format!(
        "[traffic]\n[enforcer]\n[security]\nmode = 'enforce'\n{}[security.clients.other]\n[security.clients.app]\nkeys = ['hush-written', '$env{{KEY}}', 'hush-$env{{KEY}}']\n",
        corp.table()
    );
    let endpoint = "{urls: [http://BACKEND], advanceEndpointConfig: {timeoutInMillis: 200}, securityConfig: {type: basic, username: me, password: hush-password}, oops: 1}";
    let file = format!(
        "openapi: 3.0.0\nx-wso2-production-endpoints: {endpoint}\npaths: {{/x: {{get: {{security: [{{query: []}}, {{oauth: []}}]}}}}}}{}",
        crate::access::SCHEMES
    );
    let gateway = plan.with(&config, &file).start(Protocol::Delta);
    let (token, basic) = (corp.token(serde_json::json!({})), "bWU6aHVzaC1wYXNzd29yZA");
    for key in ["hush-written", "hush-from-env", "hush-from-variable", "hush-hush-from-env"] {
        assert_eq!(
            gateway.get(&format!("/x?key={key}")).sent_header("authorization"),
            Some(format!("Basic {basic}=="))
        );
    }
    let replies = [
        gateway.get("/x?key=hush-wrong"),
        gateway.request("GET", "/x?delay=9000&key=hush-written", &[&tokens::bearer(&token)]),
    ];
    assert_eq!(replies.each_ref().map(|reply| reply.status), [401, 504]);
    gateway.server.wait_for_requests(6);
    let why = wait_for("the timeout to be reported", || {
        Some(gateway.server.ask("why")).filter(|why| why.stdout.contains("/x"))
    });
    gateway.envoy.logged("/x");
    let mut all = outputs(&gateway, "/x");
    all.extend([why.stdout, gateway.server.traffic().to_string(), gateway.envoy.process.log()]);
    all.extend(replies.map(|reply| format!("{:?}{}", reply.head, reply.text())));

    gateway.site.copy(&gateway.site.path("apis"), "old/apis");
    gateway.site.write("old/config.toml", &config);
    let keys = "keys = ['hush-written', ";
    let configs = [
        "keys = ['hush-new', ",
        "key = ['hush-written', ",
        "keys = [['hush-written'], ",
        "keys = ['hush-written' ",
        "keys = [{a = 'hush-written'}, ",
        "keys = [hush-written, ",
        "keys = [\n'hush-written',\n['hush-too'],\n",
    ];
    let configs = configs.map(|new| config.replace(keys, new)).into_iter().chain([
        config.replace("[security.clients.other]", "[security.clients]\nmore = 'hush-written'"),
        config.replace("[security.clients.other]", "[security.clients.twin]\nkeys = ['hush-written']"),
        config.replace("corp.json", r#"{"kty": "oct", "k": "hush"}"#),
        config.replace("mode = 'enforce'", "mode = 'closed'"),
    ]);
    let files = [
        file.replace("hush-password", "hush-changed"),
        file.replace("basic", "digest").replace("password:", "clientSecret:"),
        file.replace("password:", "password"),
        file.replace("password}", "password]"),
        file.replace("password:", "pasword:"),
    ];
    for (config, file) in configs.map(|config| (config, file.clone())).chain(files.map(|file| (config.clone(), file))) {
        gateway.site.write("config.toml", &config);
        gateway.site.write("apis/a.yaml", &file);
        gateway.server.wait_until_read();
        all.extend(
            ["check", "diff conf/old conf"].map(|line| gateway.site.run(line)).map(|run| run.stdout + &run.stderr),
        );
        all.extend(["/", "/status"].map(|path| client::get(gateway.server.admin_port, path).text()));
    }
    all.push(gateway.server.process.log());
    assert_has(&all.concat(), &["(secret)", "$env{KEY}", "1 revoked", "with another password"]);
    for output in all {
        let leak = ["hush", basic, &token].into_iter().find_map(|secret| output.find(secret));
        assert_eq!(leak.map(|at| &output[output.floor_char_boundary(at.saturating_sub(300))..at]), None);
    }
}

#[test]
fn no_output_has_a_credential_of_a_header_rule_or_a_password_of_a_url() {
    let config = "[router.headers.request]\nset = {x-api-key = 'hush0'}\n\
                  [apis.'a.yaml']\nsandboxUrls = 'http://me:hush1@BACKEND'\nheaders.request.set = {Cookie = 'a=hush2', x-team = 'shop'}";
    let rest = "x-hourgate: {headers: {request: {set: {authorization: Bearer hush3}}}}\npaths: {/x: {get: {}}}";
    let file = api("a", rest).replace("//BACKEND", "//me:hush4@BACKEND");
    let gateway = Gateway::start(config, &file);
    let sent = among(&gateway.get("/a/x").echo()["headers"], "x-api-key cookie authorization");
    assert_eq!(sent, serde_json::json!(["hush0", "a=hush2", "Bearer hush3"]));
    let mut all = outputs(&gateway, "/a/x");
    gateway.save("config.toml", &config.replace("hush", "hushed"));
    for edited in [
        file.replace("hush", "hushed"),
        file.replace("http:", "ftp:"),
        file.replace("hush3}", "hush3]"),
        file.replace("hush3}}}", "hush3}}}, oops: 1"),
    ] {
        gateway.site.write("apis/a.yaml", &edited);
        gateway.server.wait_until_read();
        all.extend(outputs(&gateway, "/a/x"));
    }
    assert_has(&all.concat(), &["(secret)", "shop"]);
    for output in all {
        assert_eq!(output.lines().find(|line| line.contains("hush")), None);
    }
}
