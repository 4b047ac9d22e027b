//! A real Envoy says no.

use crate::support::certificates::Authority;
use crate::support::gateway::Plan;
use crate::support::load::Load;
use crate::support::*;
use crate::watching::timed;

/// Refuses `a.yaml` as `bad`, with `words`, while `b.yaml` goes on updating.
fn assert_rolled_back(gateway: &mut Gateway, bad: &str, words: &str) {
    gateway.expects_refusals = true;
    let load = Load::on(gateway.port, &["/api/a/x", "/api/b/x"]);
    gateway.site.write("apis/a.yaml", bad);
    assert_has(&gateway.status("--wait").exits(1), &["refused conf/apis/a.yaml", words]);
    for seconds in 7..10 {
        let backend = format!("{}:{}", ["localhost", "127.0.0.1"][seconds as usize % 2], gateway.backend.port);
        gateway.site.write("apis/b.yaml", &timed("api/b", seconds).replace("BACKEND", &backend));
        gateway.wait_for_deadline("/api/b/x", seconds);
    }
    assert_eq!(gateway.deadline("/api/a/x"), 5);
    assert_eq!(gateway.server.metric("hourgate_nacks_total"), 1.0);
    assert_eq!(gateway.server.process.log().lines().filter(|line| line.contains(words)).count(), 1);
    let status = gateway.server.status();
    assert!(status["converged"] == false && status["proxies"][0]["synced"] == false);
    assert_has(status["proxies"][0]["error"].as_str().unwrap(), &[words]);
    assert_eq!(
        (&status["diagnostics"][0]["code"], &status["diagnostics"][0]["file"]),
        (&"proxy-refused".into(), &"conf/apis/a.yaml".into())
    );

    gateway.server.restart();
    assert_has(&gateway.status("--wait").exits(1), &["refused conf/apis/a.yaml", words]);
    assert_eq!(gateway.deadline("/api/a/x"), 5);
    gateway.save("apis/a.yaml", &timed("api/a", 4));
    assert_eq!(gateway.deadline("/api/a/x"), 4);
    load.assert_no_failure();
}

fn two_apis(protocol: Protocol, config: &str) -> Gateway {
    let gateway = Gateway::over(protocol, config, &timed("api/a", 5));
    gateway.save("apis/b.yaml", &timed("api/b", 5));
    gateway
}

#[test]
fn a_refused_cluster_takes_back_its_api_alone() {
    Protocol::each(|protocol| {
        let mut gateway =
            two_apis(protocol, "[router.upstream.tls]\nciphers = 'NOSUCH'\ndisableSslVerification = true");
        let words = "NOSUCH; see [router.upstream.tls] in conf/config.toml";
        assert_rolled_back(&mut gateway, &timed("api/a", 6).replace("http:", "https:"), words);
    });
}

#[test]
fn a_refused_route_takes_back_its_api_alone_even_in_a_shared_table() {
    Protocol::each(|protocol| {
        let mut gateway = two_apis(protocol, "");
        gateway.envoy.set_runtime("re2.max_program_size.error_level=30");
        assert_rolled_back(
            &mut gateway,
            &timed("api/a", 6).replace("/y:", "/{a}/{b}/{c}/{d}/{e}/{f}/{g}:"),
            "program size",
        );
    });
}

#[test]
fn an_edit_that_removes_the_refused_route_is_live_once_its_grace_is_over() {
    Protocol::each(|protocol| {
        let mut gateway = two_apis(protocol, "");
        gateway.envoy.set_runtime("re2.max_program_size.error_level=30");
        gateway.expects_refusals = true;
        gateway.site.write("apis/a.yaml", &timed("api/a", 6).replace("/y:", "/{a}/{b}/{c}/{d}/{e}/{f}/{g}:"));
        gateway.server.wait_for_status("the NACK", |status| status["proxies"][0]["error"].is_string());
        gateway.site.write("apis/a.yaml", &timed("api/a", 7));
        gateway.wait_for_deadline("/api/a/x", 7);
    });
}

#[test]
fn a_new_proxy_serves_the_rest_when_it_refuses_one_api() {
    Protocol::each(|protocol| {
        let plan = Plan::new();
        plan.site.write("config.toml", "[router.upstream.tls]\nciphers = 'NOSUCH'\ndisableSslVerification = true");
        plan.site.write("apis/a.yaml", &timed("a", 5).replace("http:", "https:"));
        plan.site.write("apis/b.yaml", &timed("b", 6));
        let mut gateway = plan.spawn(protocol, "");
        gateway.expects_refusals = true;
        gateway.envoy.wait_ready();
        gateway.wait_for_code("/b/x", 200);
        assert_has(&gateway.status("--wait").exits(1), &["refused conf/apis/a.yaml"]);
    });
}

#[test]
fn a_busy_listener_port_is_tried_again_and_then_named() {
    Protocol::each(|protocol| {
        let mut plan = Plan::new();
        plan.site.env.remove("CC_ROUTER_LISTENERPORT");
        let config =
            |port: u16, seconds: u64| format!("[router]\nlistenerPort = {port}\nbindTimeoutInSeconds = {seconds}");
        plan.site.write("config.toml", &config(plan.port, 30));
        plan.site.write("apis/a.yaml", &timed("a", 5));
        let holder = occupy(plan.port);
        let mut gateway = plan.spawn(protocol, "");
        gateway.expects_refusals = true;
        gateway
            .server
            .wait_for_status("the retry", |status| status["proxies"][0]["error"].to_string().contains("trying again"));
        drop(holder);
        gateway.converge();
        gateway.envoy.wait_ready();
        assert_eq!(gateway.deadline("/a/x"), 5);

        let busy = free_port();
        let (_holder, load) = (occupy(busy), Load::on(gateway.port, &["/a/x"]));
        gateway.site.write("config.toml", &config(busy, 2));
        let start = std::time::Instant::now();
        assert_has(
            &gateway.status("--wait").exits(1),
            &["proxy \"envoy\" refused conf/config.toml", &busy.to_string()],
        );
        assert!(start.elapsed().as_secs() >= 2);
        let nacks = gateway.server.metric("hourgate_nacks_total");
        gateway.site.write("apis/a.yaml", &timed("a", 6));
        gateway.wait_for_deadline("/a/x", 6);
        sleep(1200);
        assert_eq!(gateway.server.metric("hourgate_nacks_total"), nacks);
        load.assert_no_failure();

        gateway.port = free_port();
        gateway.save("config.toml", &config(gateway.port, 2));
        assert_eq!(gateway.deadline("/a/x"), 6);
    });
}

#[test]
fn a_port_that_stayed_busy_is_opened_after_a_reconnect() {
    Protocol::each(|protocol| {
        let plan = Plan::new();
        plan.site.write("config.toml", "[router]\nbindTimeoutInSeconds = 1");
        plan.site.write("apis/a.yaml", &timed("a", 5));
        let holder = occupy(plan.port);
        let mut gateway = plan.spawn(protocol, "");
        gateway.expects_refusals = true;
        gateway.server.wait_for_status("the retries to end", |status| status["refused"] == true);
        drop(holder);
        gateway.server.restart();
        gateway.converge();
        wait_until("the port to open", || client::try_get(gateway.port, "/a/x").is_ok_and(|reply| reply.status == 200));
    });
}

#[test]
fn a_refused_https_listener_leaves_the_http_one_alone() {
    Protocol::each(|protocol| {
        let (plan, port) = (Plan::new(), free_port());
        let config = |name: &str| {
            let [cert, key] = ["pem", "key"].map(|kind| plan.site.path(&format!("{name}.{kind}")));
            format!("[router]\nsecuredListenerPort = {port}\nkeystore = {{certPath = {cert:?}, keyPath = {key:?}}}")
        };
        let [missing, mended] = ["missing", "localhost"].map(config);
        Authority::new("ca").write_pair(&plan.site, "localhost", "localhost");
        plan.site.write("config.toml", &missing);
        plan.site.write("apis/a.yaml", &timed("a", 5));
        let mut gateway = plan.spawn(protocol, "");
        gateway.expects_refusals = true;
        gateway.envoy.wait_ready();
        assert_has(&gateway.status("--wait").exits(1), &["[router.keystore]", "missing."]);
        let load = Load::on(gateway.port, &["/a/x"]);
        gateway.save("config.toml", &mended);
        load.assert_no_failure();
    });
}

#[test]
fn a_proxy_that_refuses_two_things_of_one_file_counts_once() {
    let mut gateway = Gateway::start("[router.upstream.tls]\ntrustedCertPath = '/absent/ca.pem'", &timed("a", 5));
    gateway.expects_refusals = true;
    let wait_for_error = |proxy: usize, words: &str| {
        gateway.server.wait_for_status(words, |status| status["proxies"][proxy]["error"].to_string().contains(words));
    };
    // The first proxy has the listener's port.
    let _second = Envoy::connect(&gateway.site, gateway.server.xds_port, Protocol::Delta, "--node-id second");
    wait_for_error(1, "cannot bind");
    gateway.site.write("apis/a.yaml", &timed("a", 5).replace("http://", "https://"));
    wait_for_error(0, "trustedCertPath");
    wait_for_error(1, "trustedCertPath");
    assert_has(&gateway.server.status()["diagnostics"].to_string(), &["and 1 other refused conf/config.toml"]);
}
