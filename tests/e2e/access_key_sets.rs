//! Key sets from a server: through its outages and rotations, and under a flood of bad tokens.

use std::io::{BufReader, Write};
use std::net::TcpListener;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::json;

use crate::access::ENFORCE;
use crate::support::backend::Mood;
use crate::support::client::Head;
use crate::support::gateway::Plan;
use crate::support::key_server::KeyServer;
use crate::support::load::Load;
use crate::support::site::Output;
use crate::support::tokens::Issuer;
use crate::support::*;

/// Envoy's own filters decide the first path, and the script the second.
const FILE: &str = "paths: {/x: {get: {}}, /y: {get: {security: [{jwt: []}, {key: []}]}}}
components: {securitySchemes: {jwt: {type: http, scheme: bearer}, key: {type: apiKey, in: header, name: key}}}";

fn config(jwks: &str, more: &str) -> String {
    [ENFORCE, &Issuer::unknown("corp").table().replace("corp.json", jwks), more, "\n"].concat()
}

fn start(config: &str) -> Gateway {
    let gateway = Plan::new().with(config, &api("a", FILE)).start(Protocol::Delta);
    gateway.converge();
    gateway
}

/// The status that both paths give.
#[track_caller]
fn status(gateway: &Gateway, header: &str) -> u16 {
    let [native, by_script] = ["/a/x", "/a/y"].map(|path| gateway.request("GET", path, &[header]).status);
    if native == by_script { native } else { 0 }
}

/// A token that Envoy has never seen.
fn fresh(issuer: &Issuer) -> String {
    issuer.bearer(json!({"jti": fastrand::u64(..).to_string()}))
}

#[track_caller]
fn wait_for_diagnostic(gateway: &Gateway, code: &str, words: &str) {
    gateway.server.wait_for_status(&format!("{code} with {words:?}"), |status| {
        let mut all = status["diagnostics"].as_array().unwrap().iter();
        all.any(|each| each["code"] == code && each["message"].as_str().unwrap().contains(words))
    });
}

#[test]
fn the_last_good_keys_outlast_edits_and_restarts_during_an_outage() {
    Protocol::each(|protocol| {
        let (plan, corp) = (Plan::new(), Issuer::unknown("corp"));
        let server = KeyServer::start("", &[&corp]);
        let other = Issuer::new(&plan.site, "other").table();
        let table =
            format!("[security.issuers.corp]\nissuer = '{}'\nrefresh = 1\naudiences = ['shop']\n", server.issuer);
        let mut gateway = plan.with(&[ENFORCE, &other, &table].concat(), &api("a", FILE)).start(protocol);
        gateway.converge();
        let works = |gateway: &Gateway| {
            let signed_by =
                |issuer: &Issuer| issuer.bearer(json!({"iss": server.issuer, "jti": fastrand::u64(..).to_string()}));
            assert_eq!([&corp, &Issuer::unknown("corp")].map(|it| status(gateway, &signed_by(it))), [200, 401]);
        };
        works(&gateway);
        server.backend.set(Mood::Answers(500));
        wait_for_diagnostic(&gateway, "keys-stale", "answers 500");
        assert_has(&gateway.status("").exits(0), &["issuer `corp` has been on its last good keys since"]);
        assert_eq!(gateway.server.metric("hourgate_issuers_with_stale_keys"), 1.0);

        Issuer::new(&gateway.site, "other");
        let touched = table.replace("['shop']", "['shop', 'bank']").replace(".corp", ".renamed");
        for config in [[ENFORCE, &other, &touched].concat(), ["[router]\ntrustedHops = 1\n", ENFORCE, &table].concat()]
        {
            gateway.save("config.toml", &config);
            works(&gateway);
        }
        gateway.envoy.process.kill();
        gateway.server.restart();
        gateway.envoy = Envoy::connect(&gateway.site, gateway.server.xds_port, protocol, "");
        gateway.envoy.wait_ready();
        works(&gateway);

        // A replica with no state knows less than the proxy, and must not overrule it.
        gateway.server.process.kill();
        std::fs::remove_dir_all(gateway.site.path(".hourgate")).unwrap();
        gateway.server.restart();
        gateway.server.wait_for_status("the hold", |status| status["reasons"].to_string().contains("may have keys"));
        works(&gateway);
        server.backend.set(Mood::Well);
        gateway.converge();
        works(&gateway);
    });
}

#[test]
fn a_move_to_discovery_costs_no_request_and_one_to_a_server_that_hangs_revokes() {
    let corp = Issuer::unknown("corp");
    let [server, hanging] = [(); 2].map(|()| KeyServer::start("", &[&corp]));
    let table = format!("{ENFORCE}[security.issuers.corp]\nissuer = '{}'\naudiences = 'any'\n", server.issuer);
    let (gateway, token) =
        (start(&format!("{table}jwks = '{}'\n", server.keys_url())), corp.bearer(json!({"iss": server.issuer})));
    let load = Load::checked(gateway.port, &[&format!("/a/x\n{token}")], 4, |reply| reply.status == 200);
    gateway.save("config.toml", &format!("{table}# by discovery\n"));
    load.assert_no_failure();
    hanging.backend.set(Mood::Hangs);
    let began = Instant::now();
    gateway
        .site
        .write("config.toml", &format!("{table}jwks = '{}/.well-known/openid-configuration'\n", hanging.issuer));
    wait_until("the keys to go", || status(&gateway, &token) == 503);
    assert!(began.elapsed() < Duration::from_secs(4));
}

#[test]
fn stored_key_sets_open_in_every_later_release() {
    let plan = Plan::new();
    plan.site.copy(&repository("tests/fixtures/state-2-keys"), ".hourgate");
    let gateway = plan.with(&config("http://127.0.0.1:1/keys", ""), &api("a", FILE)).start(Protocol::Delta);
    wait_for_diagnostic(&gateway, "keys-stale", "cannot be fetched");
    assert_has(&gateway.envoy.config_dump(), &["stored-key", "http://127.0.0.1:1/moved"]);
}

#[test]
fn with_no_key_set_ever_a_token_gets_503_and_the_status_has_the_cause() {
    let corp = Issuer::unknown("corp");
    let server = KeyServer::start("", &[&corp]);
    server.backend.set(Mood::Answers(404));
    let mut gateway = Plan::new().with(&config(&server.keys_url(), ""), &api("a", FILE)).start(Protocol::Delta);
    wait_for_diagnostic(&gateway, "no-keys", "");
    assert_has(&gateway.status("").exits(1), &["not converged", "issuer `corp` has no keys", "/keys answers 404"]);
    assert_has(&client::get(gateway.server.admin_port, "/").text(), &["1 issuer has no keys"]);
    for path in ["/a/x", "/a/y"] {
        let reply = gateway.request("GET", path, &[&fresh(&corp)]);
        reply.assert_error(503, "503");
        assert_eq!(reply.head.get("www-authenticate"), Some(r#"Bearer realm="api""#));
    }
    assert_eq!([status(&gateway, "a: b"), status(&gateway, &corp.bearer(json!({"exp": 1})))], [401, 401]);
    // Its state has every API, so a restart holds no proxy back.
    gateway.server.restart();
    gateway.wait_synced();
    server.backend.set(Mood::Well);
    gateway.converge();
    assert_eq!(status(&gateway, &fresh(&corp)), 200);

    // The document is of another issuer, as when the last slash is forgotten.
    let iss = format!("{}/", server.issuer);
    gateway
        .site
        .write("config.toml", &format!("{ENFORCE}[security.issuers.corp]\nissuer = '{iss}'\naudiences = 'any'\n"));
    wait_for_diagnostic(&gateway, "invalid-value", &format!("is of the issuer `{}`", server.issuer));
    gateway.wait_synced();
    assert_eq!(status(&gateway, &corp.bearer(json!({"iss": iss}))), 503);
}

#[test]
fn a_flood_of_bad_tokens_makes_a_few_fetches_and_costs_no_good_request() {
    type Trouble = fn(&Backend);
    let troubles: [(&str, Trouble); 6] = [
        ("well", |_| {}),
        ("hangs", |server| server.set(Mood::Hangs)),
        ("500", |server| server.set(Mood::Answers(500))),
        ("429", |server| server.set(Mood::Answers(429))),
        ("garbage", |server| server.set_body("<html>")),
        ("empty", |server| server.set_body(r#"{"keys": []}"#)),
    ];
    for (name, trouble) in troubles {
        let corp = Issuer::unknown("corp");
        let server = KeyServer::start("", &[&corp]);
        let gateway = start(&config(&server.keys_url(), ""));
        trouble(&server.backend);
        let good = Load::checked(gateway.port, &[&format!("/a/x\n{}", fresh(&corp))], 1, |reply| reply.status == 200);
        let (before, began, stranger) = (server.fetches(), Instant::now(), fresh(&Issuer::unknown("corp")));
        std::thread::scope(|scope| {
            for _ in 0..40 {
                scope.spawn(|| (0..5).for_each(|_| assert_eq!(status(&gateway, &stranger), 401, "{name}")));
            }
        });
        let (fetches, rounds) = (server.fetches() - before, 1 + began.elapsed().as_secs() as usize / 2);
        println!("{name}: {fetches} fetches for 400 tokens in {:?}", began.elapsed());
        // One or two, and some more on a busy machine, where Envoy is slower to eject.
        assert!(fetches <= 10 * rounds, "{name}: {fetches} fetches in {:?}", began.elapsed());
        good.assert_no_failure();
    }
}

#[test]
fn a_withdrawn_key_stops_within_the_refresh_even_for_tokens_seen_before() {
    let [first, second, passing] = ["corp"; 3].map(Issuer::unknown);
    let server = KeyServer::start("", &[&first, &second]);
    let mut gateway = start(&config(&server.keys_url(), "refresh = '2s'"));
    let tokens = [&first, &second, &passing].map(fresh);
    let becomes = |gateway: &Gateway, keys: &[&Issuer], expected: [u16; 3]| {
        server.publish(keys);
        let began = Instant::now();
        wait_until("the keys to count", || tokens.each_ref().map(|token| status(gateway, token)) == expected);
        assert!(began.elapsed() < Duration::from_secs(4), "{expected:?} took {:?}", began.elapsed());
    };
    becomes(&gateway, &[&first, &second], [200, 200, 401]);
    becomes(&gateway, &[&second], [401, 200, 401]);
    // A key that comes and goes before hourgate sees it.
    gateway.server.process.signal(Signal::STOP);
    becomes(&gateway, &[&second, &passing], [401, 200, 200]);
    becomes(&gateway, &[&second], [401, 200, 401]);
    becomes(&gateway, &[&passing], [401, 200, 200]);
    let before = gateway.envoy.stat("jwks_fetch_success");
    wait_until("the proxy's poll", || gateway.envoy.stat("jwks_fetch_success") > before);
    becomes(&gateway, &[], [401, 200, 401]);
    gateway.server.process.signal(Signal::CONT);
    becomes(&gateway, &[], [401; 3]);
    assert_eq!(status(&gateway, &fresh(&second)), 401);
    wait_for_diagnostic(&gateway, "no-keys", "has withdrawn all its keys");
    // No crash brings it back.
    server.backend.set(Mood::Answers(503));
    gateway.server.restart();
    gateway.wait_synced();
    assert_eq!(status(&gateway, &tokens[1]), 401);
    server.backend.set(Mood::Well);
    becomes(&gateway, &[&first], [200, 401, 401]);
}

#[test]
fn a_rotation_with_no_notice_arrives_with_and_without_hourgate() {
    let [first, second, third] = ["corp"; 3].map(Issuer::unknown);
    let server = KeyServer::start("", &[&first]);
    let table = format!("[security.issuers.corp]\nissuer = '{}'\naudiences = ['shop']\n", server.issuer);
    let mut gateway = start(&[ENFORCE, &table].concat());
    let [old, new, newest] = [&first, &second, &third].map(|issuer| issuer.bearer(json!({"iss": server.issuer})));
    wait_until("Envoy's first fetch", || gateway.envoy.stat("jwks_fetch_success") > 0);
    server.publish(&[&second]);
    assert_eq!(status(&gateway, &new), 200);
    // For longer than a proxy keeps a fresh reply.
    let (load, before) =
        (Load::checked(gateway.port, &[&format!("/a/x\n{new}")], 24, |it| it.status == 200), server.fetches());
    sleep(2500);
    load.assert_no_failure();
    assert!(server.fetches() <= before + 1);
    // A SIGHUP does not wait for the refresh.
    gateway.server.process.signal(Signal::HUP);
    wait_until("the withdrawal", || status(&gateway, &old) == 401);
    gateway.server.process.kill();
    server.publish(&[&second, &third]);
    wait_until("the newest key", || status(&gateway, &newest) == 200);
}

#[test]
fn a_crowd_with_a_new_key_waits_for_one_fetch_even_if_its_first_caller_leaves() {
    for (host, millis, first_leaves) in
        [("127.0.0.1", 0, false), ("localhost", 200, false), ("127.0.0.1", 3500, false), ("localhost", 200, true)]
    {
        let [old, new] = ["corp"; 2].map(Issuer::unknown);
        let server = KeyServer::start("", &[&old]);
        let gateway = start(&config(&server.keys_url().replace("127.0.0.1", host), ""));
        wait_until("Envoy's first fetch", || gateway.envoy.stat("jwks_fetch_success") > 0);
        server.publish(&[&new]);
        server.backend.set(Mood::Slow(millis));
        let (before, token) = (server.fetches(), fresh(&new));
        if first_leaves {
            let mut first = client::Connection::open(gateway.port).unwrap();
            first.send(&format!("GET /a/x HTTP/1.1\r\nhost: localhost\r\n{token}\r\n\r\n"));
            wait_until("its fetch", || server.fetches() > before);
        }
        std::thread::scope(|scope| {
            for _ in 0..100 {
                scope.spawn(|| assert_eq!(status(&gateway, &token), 200, "{host}, {millis} ms"));
            }
        });
        let fetches = server.fetches() - before;
        println!("{host}, {millis} ms: {fetches} fetches");
        assert!(fetches <= 3, "{host}, {millis} ms: {fetches} fetches");
    }
}

/// Answers each request with `head`, and then with `chunk` for as long as anyone reads.
fn raw_server(head: String, chunk: Vec<u8>, gap: u64) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/keys", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut socket in listener.incoming().flatten() {
            let (head, chunk) = (head.clone(), chunk.clone());
            std::thread::spawn(move || {
                Head::read(&mut BufReader::new(&socket)).ok();
                socket.write_all(format!("HTTP/1.1 {head}\r\nconnection: close\r\n\r\n").as_bytes()).ok();
                while !chunk.is_empty() && socket.write_all(&chunk).is_ok() {
                    sleep(gap);
                }
            });
        }
    });
    url
}

fn redirect_to(url: &str) -> String {
    raw_server(format!("302 Found\r\nlocation: {url}"), Vec::new(), 0)
}

#[test]
fn a_reply_that_is_huge_slow_or_garbage_loses_no_good_key() {
    let corp = Issuer::unknown("corp");
    let server = KeyServer::start("", &[&corp]);
    let gateway = start(&config(&server.keys_url(), "refresh = 1"));
    let huge = json!({"keys": [Issuer::unknown("next").public_key()], "pad": "x".repeat(600_000)}).to_string();
    for (body, words) in [
        (&*huge, "more than 512 KiB"),
        ("", "is empty"),
        (r#"{"keys": [{"kty": "RSA", "n": "x"}]}"#, "has no sound"),
        (r#"{"keys": [{"kty": "EC""#, "not valid JSON"),
        (r#"{"keys": null}"#, "has no sound"),
        (&"{\"a\":".repeat(50_000), "not valid JSON"),
        ("{}", "has no sound"),
    ] {
        server.backend.set_body(body);
        wait_for_diagnostic(&gateway, "keys-stale", words);
        assert_eq!([&corp, &Issuer::unknown("corp")].map(|it| status(&gateway, &fresh(it))), [200, 401], "{words}");
    }
    for (url, words) in [
        (raw_server("200 OK".into(), vec![b' '; 1 << 16], 0), "more than 512 KiB"),
        (raw_server("200 OK".into(), vec![b' '], 100), "does not answer"),
        (redirect_to("/again"), "answers 302"),
        (redirect_to("http://keys.invalid/"), "leads to plain HTTP"),
    ] {
        gateway.site.write("config.toml", &config(&url, ""));
        wait_for_diagnostic(&gateway, "no-keys", words);
        gateway.wait_synced();
        assert_eq!(status(&gateway, &fresh(&corp)), 503, "{words}");
    }
    // Envoy has not kept the endless reply.
    let status = std::fs::read_to_string(format!("/proc/{}/status", gateway.envoy.process.id())).unwrap();
    let peak_kibibytes: u64 =
        status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap();
    assert!(peak_kibibytes < 200 << 10, "{peak_kibibytes}");
}

#[test]
fn keys_may_be_behind_a_redirect_or_be_a_map_of_certificates() {
    let [first, second] = ["corp"; 2].map(Issuer::unknown);
    let server = KeyServer::start("", &[&first]);
    let mut gateway = start(&config(&redirect_to(&redirect_to(&server.keys_url())), ""));
    assert_eq!(status(&gateway, &fresh(&first)), 200);
    gateway.server.process.kill();
    server.publish(&[&second]);
    wait_until("the new key", || status(&gateway, &fresh(&second)) == 200);

    let [named, other] = ["corp", "other"].map(|name| Issuer::with_certificate(&gateway.site, name));
    let pem = |name: &str| std::fs::read_to_string(gateway.site.path(name)).unwrap();
    server.backend.set_body(&json!({"any": pem("corp.pem"), "another": pem("other.pem")}).to_string());
    wait_until("the proxy to read the map", || status(&gateway, &fresh(&named)) == 200);
    gateway.server.restart();
    wait_until("hourgate to read it", || status(&gateway, &fresh(&first)) == 401);
    server.backend.set(Mood::Answers(500));
    // Its `kid` names the first certificate.
    let misnamed = other.bearer(json!({"iss": "https://corp.test/"}));
    assert_eq!([status(&gateway, &fresh(&named)), status(&gateway, &misnamed)], [200, 401]);

    // A proxy is not sent to ask for what it cannot read.
    server.backend.set(Mood::Well);
    server.backend.set_body(&pem("other.pem"));
    gateway.server.process.signal(Signal::HUP);
    wait_until("the PEM to count", || status(&gateway, &misnamed) == 200);
    let before = server.fetches();
    assert_eq!((status(&gateway, &fresh(&named)), server.fetches()), (401, before));
}

#[test]
fn https_is_verified_whatever_is_set_for_the_backends() {
    let (mut plan, [first, second]) = (Plan::new(), ["corp"; 2].map(Issuer::unknown));
    let [own, of_system, other] = ["own", "system", "other"].map(certificates::Authority::new);
    plan.site.env.insert("SSL_CERT_FILE".into(), of_system.write(&plan.site, "system.pem"));
    own.write(&plan.site, "own.pem");
    let lax = format!(
        "[router.upstream.tls]\ndisableSslVerification = true\ntrustedCertPath = {:?}\n",
        other.write(&plan.site, "other.pem")
    );
    let serve = |tls| {
        let server = KeyServer { backend: Backend::on(occupy(free_port()), Some(tls)), issuer: String::new() };
        server.publish(&[&first]);
        (format!("https://localhost:{}/keys", server.backend.port), server)
    };
    let mut gateway = plan.with(&[&lax, ENFORCE].concat(), &api("a", FILE)).start(Protocol::Delta);
    let trust = "trustedCertPath = 'own.pem'";
    for (tls, more) in
        [(other.server("localhost"), ""), (of_system.server("localhost"), trust), (own.server("else"), trust)]
    {
        let (url, server) = serve(tls);
        gateway.site.write("config.toml", &(lax.clone() + &config(&url, more)));
        wait_for_diagnostic(&gateway, "no-keys", &format!("{url} cannot be fetched: invalid peer certificate"));
        gateway.wait_synced();
        assert_eq!((status(&gateway, &fresh(&first)), server.fetches()), (503, 0));
    }
    let openssl = "req -x509 -newkey rsa:2048 -nodes -subj /CN=x -addext subjectAltName=DNS:localhost -keyout self.key -out self.pem";
    Output::of(std::process::Command::new("openssl").args(openssl.split(' ')).current_dir(gateway.site.path("")))
        .exits(0);
    let self_signed = certificates::server_from_files(&gateway.site.path("self.pem"), &gateway.site.path("self.key"));
    for (tls, more) in [
        (of_system.server("localhost"), ""),
        (own.server("localhost"), trust),
        (self_signed, "trustedCertPath = 'self.pem'"),
    ] {
        let (url, server) = serve(tls);
        gateway.save("config.toml", &(lax.clone() + &config(&url, more)));
        assert_eq!(status(&gateway, &fresh(&first)), 200);
        // The proxy trusts it too.
        server.publish(&[&second]);
        wait_until("the new key", || status(&gateway, &fresh(&second)) == 200);
    }
    gateway.server.process.kill();
}

#[test]
fn offline_commands_fetch_nothing_and_refuse_what_is_unsafe_or_unclear() {
    let server = KeyServer::start("", &[]);
    let site = Site::with_api(&config(&server.keys_url(), ""), &api("a", FILE));
    ["check", "translate", "routes", "explain GET /a/x"].into_iter().for_each(|line| drop(site.run(line).exits(0)));
    assert_eq!(server.fetches(), 0);
    let check = |text: String, code: i32, words: &str| {
        site.write("config.toml", &text);
        assert_has(&site.run("check").exits(code), &[words]);
    };
    let discovering = |iss: &str| format!("{ENFORCE}[security.issuers.a]\nissuer = {iss}\naudiences = 'any'\n");
    check(config("http://keys.test/", ""), 1, "allowHttp = true");
    check(config("http://127.0.0.1.keys.test/", ""), 1, "allowHttp = true");
    check(discovering("'http://keys.test/'"), 1, "allowHttp = true");
    check(config("http://keys.test/", "allowHttp = true"), 0, "");
    check(config("http://[::1]:1/", ""), 0, "");
    check(discovering("'corp'"), 1, "cannot be discovered");
    check(discovering("[]"), 1, "at least one value");
    for (more, words) in [
        ("refresh = 'off'", "cannot be off"),
        ("allowHttp = 'maybe'", "`true` or `false`"),
        ("trustedCertPath = 'none.pem'", "does not exist"),
        ("trustedCertPath = 'config.toml'", "has no certificate"),
        ("require = 'access'", "error["),
        ("require = {a = []}", "at least one value"),
        ("require = {a = {b = 1}}", "one line of text"),
        ("requires = {a = 1}", "did you mean `require`"),
        ("scopeClaim = ['']", "one line of text"),
        ("audienceClaim = ['a', 'b']", "one line of text"),
        (
            "[security.issuers.twin]\nissuer = 'https://corp.test/'\naudiences = 'any'\nforwardClaims.sub = 'x-a'",
            "the same `forwardClaims`",
        ),
    ] {
        check(config("https://keys.test/", more), 1, words);
    }
}
