//! The offline commands, and what all commands share.

use std::process::Stdio;

use serde_json::json;

use crate::support::*;

fn shop() -> Site {
    let text = "x-timeouts: 30\npaths:\n  /orders/{id}:\n    get: {x-timeouts: 90}\n    put: {}\n  /cart: {get: {x-timeouts: 5}}";
    Site::with_api("[router]\nclusterTimeoutInSeconds = 20", &api("shop", text).replace("BACKEND", "BACKEND/v1"))
}

#[test]
fn routes_gives_each_timeout_with_its_source() {
    let site = shop();
    let mut route = site.json("routes")[0].take();
    let policy = route.as_object_mut().unwrap().remove("policy").unwrap();
    assert_eq!(policy["access"], json!({"value": "open", "source": "default"}));
    assert_eq!(
        route,
        json!({"api": "shop", "file": "conf/apis/a.yaml", "environment": "Default", "side": "production",
            "method": "GET", "path": "/shop/orders/{id}", "urls": ["http://127.0.0.1:1/v1"],
            "mode": "plain", "access": "open", "requires": null, "retries": 0,
            "timeouts": {
                "route": {"millis": 60000, "source": "cap", "asked": 90000, "at": "conf/apis/a.yaml:9"},
                "perTry": {"millis": null, "source": "default"},
                "hedge": {"millis": null, "source": "default"},
                "total": {"millis": null, "source": "default"},
                "idle": {"millis": 300000, "source": "default"},
                "connect": {"millis": 20000, "source": "gateway", "at": "conf/config.toml:2"},
                "poolIdle": {"millis": 1500, "source": "default"}}})
    );
    insta::assert_snapshot!(site.run("routes").exits(0));
}

#[test]
fn explain_says_what_won_what_lost_and_what_clamped() {
    let site = shop();
    insta::assert_snapshot!(site.run("explain get http://localhost:9090/shop/orders/7?full").exits(0));
    let explained = site.json("explain GET /shop/orders/7?full");
    assert_eq!(explained["upstreamPath"], "/v1/orders/7?full");
    assert_eq!(
        explained["timeouts"]["route"]["lost"][0],
        json!({"millis": 30000, "source": "api", "key": "route", "at": "conf/apis/a.yaml:6"})
    );
    assert_has(&site.run("explain POST /shop/orders/7").exits(1), &["404", "GET, PUT"]);
    assert_has(&site.run("explain GET /shop/cart --host sandbox.a").exits(1), &["no sandbox endpoint"]);
}

#[test]
fn a_broken_file_is_left_out_and_reported() {
    let site = shop();
    site.write("apis/b.yaml", &api("b", "x-timeouts: -1\npaths: {/x: {get: {}}}"));
    for line in ["routes --format json", "explain GET /shop/cart --format json", "translate"] {
        let output = site.run(line);
        assert_eq!(output.code, 1);
        assert!(output.json().to_string().contains("/shop/cart") && !output.stdout.contains("/b/x"));
        assert_has(&output.stderr, &["conf/apis/b.yaml:6:13"]);
    }
}

#[test]
fn several_environments_need_a_choice_only_where_there_is_one_answer() {
    let site = shop();
    site.write("config.toml", "[environments.a]\n[environments.b]");
    assert_eq!(["routes", "routes --env b"].map(|line| site.json(line).as_array().unwrap().len()), [6, 3]);
    for line in ["translate", "explain GET /shop/cart", "check --env c"] {
        assert_has(&site.run(line).exits(2), &["--env", "a, b"]);
    }
}

#[test]
fn translate_is_the_same_in_every_folder() {
    let [first, second] =
        [shop(), shop()].map(|site| site.run(&format!("translate --config {}", site.path("config.toml").display())));
    assert_eq!(first.exits(0), second.exits(0));
}

#[test]
fn explain_offers_the_base_path_that_was_left_out() {
    assert_has(
        &shop().run("explain GET /orders/7?a=b").exits(1),
        &["Did you mean /shop/orders/7, with its API's base path?"],
    );
}

#[test]
fn diff_lists_effects_and_not_text() {
    let (old, new) = (shop(), shop());
    let line = format!("diff conf/config.toml {}", new.path("config.toml").display());
    std::fs::rename(new.path("apis/a.yaml"), new.path("apis/renamed.yaml")).unwrap();
    new.write("config.toml", "# The default, which the old one spells out.");
    assert_eq!(old.run(&line).exits(0), "No change in effect.\n");

    new.write(
        "config.toml",
        "[router.upstream.timeouts]\nmaxRouteTimeout = '10s'\n[router.connectionTimeout]\nidleTimeout = 5",
    );
    new.write("apis/new.yaml", &api("new", "paths: {/x: {get: {}}}"));
    old.write("apis/old.yaml", &api("old", "paths: {/x: {get: {}}}"));
    let expected = "\
~ gateway: idleTimeout 3600s → 5s
+ GET /new/x: added
~ GET /shop/orders/{id}: route 60s → 10s (clamped)
~ PUT /shop/orders/{id}: route 30s → 10s (clamped)
- GET /old/x: removed

Routes: 1 added, 1 removed, 2 changed.
";
    assert_eq!(old.run(&line).exits(1), expected);
    assert_eq!(old.json(&line)["routes"][2]["differences"], json!([{"name": "route", "old": "30s", "new": "10s"}]));
}

#[test]
fn init_writes_files_with_no_warnings_and_overwrites_nothing() {
    let site = Site::new("# mine");
    assert_has(&site.run("init").exits(0), &["kept conf/config.toml", "wrote conf/apis/example.yaml"]);
    assert_eq!(std::fs::read_to_string(site.path("config.toml")).unwrap(), "# mine");
    site.run("init conf/new").exits(0);
    assert_has(&site.run("check --deny-warnings --config conf/new/config.toml").exits(0), &["1 API with 2 routes"]);

    let commented = std::fs::read_to_string(site.path("new/config.toml")).unwrap();
    let is_key = |line: &&str| line.starts_with(char::is_lowercase) && line.contains(" = ");
    let lines: Vec<&str> =
        commented.lines().map(|line| line.strip_prefix("# ").filter(is_key).unwrap_or(line)).collect();
    site.write("config.toml", &lines.join("\n"));
    assert_eq!(site.json("routes")[0]["timeouts"]["connect"]["source"], "gateway");
    site.run("check --deny-warnings").exits(0);
    crate::defaults::assert_same_effect(&lines.join("\n"), &commented);

    site.write("config.toml", &commented.replace("\n#   ", "\n"));
    site.run("check --deny-warnings").exits(0);
    assert_eq!(site.json("explain GET /example/delay/1")["timeouts"]["route"]["millis"], 10_000);
}

#[test]
fn init_and_the_demo_make_the_same_choices() {
    let choices = ["deadlineHeader off → x-timeout-ms", "healthPath off → /healthz", "traffic.enabled false → true"];
    let site = Site::new("");
    site.run("init conf/init").exits(0);
    site.copy(&repository("conf/config.toml"), "demo/config.toml");
    site.copy(&repository("conf/apis"), "demo/apis");
    for folder in ["init", "demo"] {
        site.write(&format!("{folder}/defaults.toml"), "#");
        assert_has(&site.run(&format!("diff conf/{folder}/defaults.toml conf/{folder}")).exits(1), &choices);
    }
}

#[test]
fn init_keeps_the_state_folder_out_of_git() {
    let site = Site::new("");
    site.run("init").exits(0);
    let server = Server::start(&site, &[]);
    wait_until("the state to be stored", || site.path(".hourgate/config.pb").exists());
    drop(server);
    let git = |line: &str| site::Output::of(site.program("git").args(line.split(' '))).exits(0);
    git("init --quiet");
    assert_eq!(
        git("ls-files --others --exclude-standard"),
        "conf/.gitignore\nconf/apis/example.yaml\nconf/config.toml\n"
    );
    site.write(".gitignore", "mine");
    assert_has(&site.run("init").exits(0), &["kept conf/.gitignore, which exists; add .hourgate/ to it"]);
}

#[test]
fn the_api_folder_can_be_named_by_flag_variable_or_config() {
    let mut site = Site::new("[adapter]\nartifactsDirectory = 'artifacts'");
    site.write("artifacts/apis/a.yaml", &api("one", "paths: {/x: {get: {}}}"));
    site.write("other/a.yaml", &api("two", "paths: {/x: {get: {}}}"));
    assert_eq!(["routes", "routes --apis conf/other"].map(|line| site.json(line)[0]["api"].clone()), ["one", "two"]);
    site.env.insert("HOURGATE_APIS".into(), "conf/other".into());
    assert_eq!(site.json("routes")[0]["api"], "two");
}

#[test]
fn a_command_that_cannot_run_says_what_to_do() {
    let site = shop();
    for (line, remedy) in [
        ("check --config nothing.toml", "hourgate init"),
        ("serve --config nothing.toml", "hourgate init"),
        ("check --apis nothing", "--apis"),
        ("explain GET shop", "start it with /"),
        ("bootstrap --xds nowhere", "HOST:PORT"),
        ("serve --xds-address nonsense --admin-address 127.0.0.1:0", "--xds-address"),
        ("up --envoy ./nothing --xds-address 127.0.0.1:0 --admin-address 127.0.0.1:0", "install Envoy"),
        (&format!("status --admin-address 127.0.0.1:{}", free_port()), "hourgate serve"),
        ("chek", "check"),
    ] {
        assert_has(&site.run(line).exits(2), &[remedy]);
    }
}

#[test]
fn a_closed_pipe_is_no_error() {
    for args in [&["routes"][..], &["translate"], &["check"], &["bootstrap"], &["completions", "zsh"], &["--help"]] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let site = shop();
        let output = site.command(args).stdout(writer).stderr(Stdio::piped()).output().unwrap();
        assert_eq!((output.status.code(), &*output.stderr), (Some(0), &b""[..]), "{args:?}");
    }
}

#[test]
fn colour_needs_a_terminal_and_no_no_color() {
    let on_terminal = |variables: &[(&str, &str)]| {
        let site = shop();
        let mut command = site.program("script");
        command
            .args(["-qec", &format!("{} check", site::HOURGATE), "/dev/null"])
            .env("TERM", "xterm")
            .envs(variables.to_vec());
        site::Output::of(&mut command).exits(0).contains('\x1b')
    };
    assert!(!shop().run("check").exits(0).contains('\x1b'));
    assert_eq!((on_terminal(&[]), on_terminal(&[("NO_COLOR", "1")])), (true, false));
}

#[test]
fn completions_know_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        assert_has(&shop().run(&format!("completions {shell}")).exits(0), &["explain", "deny-warnings"]);
    }
}

#[test]
fn diff_names_the_gateways_own_settings() {
    let tls = "[adapter]\nkeystore = {certPath = 'c', keyPath = 'k'}\ntruststore.location = 't'";
    let new = Site::new(&format!("{tls}\n[router.upstream.health]\ninterval = 5"));
    assert_has(
        &Site::new("").run(&format!("diff conf {}", new.path("").display())).exits(1),
        &["xDS port plaintext → mutual TLS", "upstream.health.interval 10s → 5s"],
    );
}

#[test]
fn an_empty_variable_counts_as_unset() {
    let mut site = Site::new("");
    site.env.extend(["CONFIG", "APIS", "LOG_FORMAT"].map(|name| (format!("HOURGATE_{name}"), String::new())));
    site.run("check").exits(0);
}
