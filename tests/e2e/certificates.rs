//! Certificates that are renewed, or go wrong, while the gateway runs.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::symlink;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::Signal;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;

use crate::support::certificates::Authority;
use crate::support::client::Head;
use crate::support::gateway::Plan;
use crate::support::load::Load;
use crate::support::*;

const PATHS: &str = "paths: {/x: {get: {}}}";

struct Secured {
    gateway: Gateway,
    authority: Authority,
    port: u16,
    config: String,
}

impl Secured {
    /// `arrange` may move the files, and gives config.toml.
    fn start(protocol: Protocol, arrange: impl Fn(&Site, String) -> String) -> Secured {
        let (plan, authority) = (Plan::new(), Authority::new("ca"));
        let (port, keys) = plan.https(&authority);
        let config = arrange(&plan.site, format!("[router]\n{keys}"));
        Secured { gateway: plan.with(&config, &api("a", PATHS)).start(protocol), authority, port, config }
    }

    /// Writes STEM.pem and STEM.key, and gives the certificate.
    fn issue(&self, stem: &str) -> CertificateDer<'static> {
        CertificateDer::from_pem_file(&self.authority.write_pair(&self.gateway.site, stem, "localhost")[0]).unwrap()
    }

    fn served(&self) -> CertificateDer<'static> {
        self.authority.served(self.port).expect("the handshake succeeds")
    }

    fn rename(&self, from: &str, to: &str) {
        fs::rename(self.gateway.site.path(from), self.gateway.site.path(to)).unwrap();
    }

    /// Runs `work` while requests come on new connections, and a WebSocket is open.
    fn under_load(&self, work: impl FnOnce()) {
        let mut stream = self.authority.connect(self.port);
        stream.send("GET /a/x HTTP/1.1\r\nhost: localhost\r\nupgrade: websocket\r\nconnection: upgrade\r\n\r\n");
        assert_eq!(Head::read(&mut stream.stream).unwrap().line[1], "101");
        let (before, is_over, (authority, port)) =
            (self.gateway.envoy.changes(), AtomicBool::new(false), (&self.authority, self.port));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_over.load(Ordering::Relaxed) {
                    assert_eq!(
                        authority.connect(port).request("GET", "/a/x?unrecorded", &[], b"").unwrap().status,
                        200
                    );
                    sleep(2);
                }
            });
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
            is_over.store(true, Ordering::Relaxed);
            outcome.unwrap();
        });
        stream.send("still here\r\n\r\n");
        assert_eq!(Head::read(&mut stream.stream).unwrap().line, ["still", "here"]);
        assert_eq!(self.gateway.envoy.changes(), before);
    }
}

#[test]
fn a_pair_that_is_renamed_over_or_written_in_place_is_served_and_half_of_one_is_not() {
    Protocol::each(|protocol| {
        let secured = Secured::start(protocol, |_, config| config);
        secured.under_load(|| {
            let (old, new) = (secured.served(), secured.issue("next/gateway"));
            secured.rename("next/gateway.pem", "tls/gateway.pem");
            wait_until("Envoy to try the half", || secured.gateway.envoy.stat("key_rotation_failed") > 0);
            assert_eq!(secured.served(), old);
            secured.rename("next/gateway.key", "tls/gateway.key");
            wait_until("the renamed pair", || secured.served() == new);

            // Envoy needs no hourgate for it.
            secured.gateway.server.process.signal(Signal::STOP);
            let new = secured.issue("tls/gateway");
            wait_until("the pair that was written in place", || secured.served() == new);
            secured.gateway.server.process.signal(Signal::CONT);
        });
        let key = fs::read_to_string(secured.gateway.site.path("tls/gateway.key")).unwrap();
        let key = key.lines().nth(1).unwrap();
        assert!(
            ![secured.gateway.site.run("translate").exits(0), secured.gateway.envoy.config_dump()]
                .concat()
                .contains(key)
        );
        assert_eq!(secured.gateway.server.status()["proxies"][0]["acknowledged"]["secrets"], 1);
    });
}

#[test]
fn a_kubernetes_secret_is_followed_through_its_symlinks() {
    Protocol::each(|protocol| {
        let secured = Secured::start(protocol, |site, config| {
            fs::rename(site.path("tls"), site.path("..0")).unwrap();
            fs::create_dir(site.path("tls")).unwrap();
            fs::rename(site.path("..0"), site.path("tls/..0")).unwrap();
            for (target, link) in
                [("..0", "..data"), ("..data/gateway.pem", "gateway.pem"), ("..data/gateway.key", "gateway.key")]
            {
                symlink(target, site.path("tls").join(link)).unwrap();
            }
            config
        });
        secured.under_load(|| {
            for version in 1..4 {
                let (site, new) = (&secured.gateway.site, secured.issue(&format!("tls/..{version}/gateway")));
                symlink(format!("..{version}"), site.path("tls/..data_tmp")).unwrap();
                secured.rename("tls/..data_tmp", "tls/..data");
                fs::remove_dir_all(site.path(&format!("tls/..{}", version - 1))).unwrap();
                wait_until("the new version", || secured.served() == new);
            }
        });
    });
}

#[test]
fn a_key_in_another_folder_is_renewed_too_and_sighup_finds_what_no_watch_sees() {
    Protocol::each(|protocol| {
        let apart = Secured::start(protocol, |site, config| {
            site.copy(&site.path("tls/gateway.key"), "private/gateway.key");
            config.replace("tls/gateway.key", "private/gateway.key")
        });
        apart.under_load(|| {
            let new = apart.issue("next/gateway");
            apart.rename("next/gateway.pem", "tls/gateway.pem");
            wait_until("Envoy to try the half", || {
                apart.gateway.envoy.stat("(key_rotation_failed|update_rejected)") > 0
            });
            apart.rename("next/gateway.key", "private/gateway.key");
            wait_until("the new pair", || apart.served() == new);
        });
        // A poll may have met the half.
        let mut apart = apart.gateway;
        apart.expects_refusals = apart.envoy.stat("update_rejected") > 0;
        drop(apart);

        // As certbot does it: the link is removed, and made anew.
        let linked = Secured::start(protocol, |_, config| config);
        let (site, new) = (&linked.gateway.site, linked.issue("archive/gateway"));
        for name in ["gateway.pem", "gateway.key"] {
            site.remove(&format!("tls/{name}"));
            symlink(site.path("archive").join(name), site.path("tls").join(name)).unwrap();
        }
        linked.under_load(|| {
            linked.gateway.server.process.signal(Signal::HUP);
            wait_until("the linked pair", || linked.served() == new);
        });
    });
}

#[test]
fn a_wrong_path_keeps_the_old_pair_and_listener_until_the_files_are_there() {
    Protocol::each(|protocol| {
        let mut secured = Secured::start(protocol, |_, config| config);
        secured.gateway.expects_refusals = true;
        let (old, moved) = (secured.served(), secured.config.replace("gateway.", "later."));
        secured.under_load(|| {
            secured.gateway.site.write("config.toml", &format!("{moved}healthPath = '/healthz'"));
            assert_has(&secured.gateway.status("--wait").exits(1), &["later.", "[router.keystore]"]);
        });
        secured.gateway.server.restart();
        secured.gateway.server.wait_for_status("the refusal", |status| status["refused"] == true);
        assert_eq!((secured.served(), secured.gateway.get("/healthz").status), (old, 404));

        let new = secured.issue("tls/later");
        secured.gateway.server.wait_for_status("the files to be read", |status| status["converged"] == true);
        secured.gateway.wait_for_code("/healthz", 200);
        assert_eq!(secured.served(), new);
    });
}

#[test]
fn a_first_keystore_that_cannot_be_read_does_not_turn_plain_requests_away() {
    Protocol::each(|protocol| {
        let plan = Plan::new();
        let (_, keys) = plan.https(&Authority::new("ca"));
        let mut gateway = plan.with("", &api("a", PATHS)).start(protocol);
        gateway.expects_refusals = true;
        let load = Load::on(gateway.port, &["/a/x"]);
        let slip = keys.replace("gateway.key", "gateway.pem");
        gateway.site.write("config.toml", &format!("[router]\nredirectToHttps = true\n{slip}"));
        assert_has(&gateway.status("--wait").exits(1), &["tls/gateway.pem, of [router.keystore]: keyPath has no key"]);
        assert_eq!(gateway.get("/a/x").status, 200);
        load.assert_no_failure();
    });
}

#[test]
fn trusted_certificates_are_renewed_and_no_route_moves_before_they_are_read() {
    Protocol::each(|protocol| {
        let (plan, [first, second]) = (Plan::new(), ["first", "second"].map(Authority::new));
        let [one, two] = [&first, &second].map(|authority| {
            let backend = Backend::on(TcpListener::bind("127.0.0.1:0").unwrap(), Some(authority.server("127.0.0.1")));
            format!("https://{}", backend.address())
        });
        plan.site.write("trust/other.pem", "");
        plan.site.write("apis/b.yaml", &api("b", PATHS).replace("http://BACKEND", &two));
        let config = format!("[router.upstream.tls]\ntrustedCertPath = {:?}", plan.site.path("trust/ca.pem"));
        let mut gateway = plan.with(&config, &api("a", PATHS)).spawn(protocol, "");
        gateway.expects_refusals = true;
        gateway.envoy.wait_ready();
        gateway.wait_for_code("/a/x", 200);

        let load = Load::on(gateway.port, &["/a/x"]);
        gateway.site.write("apis/a.yaml", &api("a", PATHS).replace("http://BACKEND", &one));
        assert_has(&gateway.status("--wait").exits(1), &["trust/ca.pem", "trustedCertPath"]);
        assert_eq!(gateway.get("/a/x").echo()["port"], gateway.backend.port);
        first.write(&gateway.site, "trust/ca.pem");
        wait_until("the route to move", || gateway.get("/a/x").echo()["port"] != gateway.backend.port);
        gateway.wait_for_code("/b/x", 503);

        let pems = [first.write(&gateway.site, "1.pem"), second.write(&gateway.site, "2.pem")];
        gateway.site.write("both.pem", &pems.map(|path| fs::read_to_string(path).unwrap()).concat());
        fs::rename(gateway.site.path("both.pem"), gateway.site.path("trust/ca.pem")).unwrap();
        gateway.wait_for_code("/b/x", 200);
        load.assert_no_failure();
    });
}

#[test]
fn a_bad_renewal_is_explained_after_sighup_and_a_slip_does_not_close_https() {
    let mut secured = Secured::start(Protocol::Delta, |_, config| config);
    secured.gateway.expects_refusals = true;
    let (gateway, old) = (&secured.gateway, secured.served());
    for (right, wrong, said) in
        [("Path", "File", "changes `listeners`"), ("keystore = ", "[keystore]\nx = ", "belongs under [router]")]
    {
        gateway.site.write("config.toml", &secured.config.replace(right, wrong));
        assert_has(&gateway.status("--wait").exits(1), &[said]);
    }
    gateway.save("config.toml", &secured.config);
    secured.issue("other");
    secured.rename("other.key", "tls/gateway.key");
    gateway.server.process.signal(Signal::HUP);
    gateway.server.process.wait_for_line("the key is not this certificate's");
    assert_eq!((gateway.status("--wait").code, secured.served()), (1, old));
}

#[test]
fn a_listener_edit_that_meets_half_a_pair_applies_once_the_pair_is_whole() {
    for (from, to, cause) in [
        ("next/gateway.key", "tls/gateway.key", "the key is not this certificate's"),
        ("empty", "tls/gateway.key", "a file is empty"),
        ("empty", "tls/gateway.pem", "a file is empty"),
    ] {
        Protocol::each(|protocol| {
            let mut secured = Secured::start(protocol, |_, config| config);
            secured.gateway.expects_refusals = true;
            let (gateway, old, new) = (&secured.gateway, secured.served(), secured.issue("next/gateway"));
            let health = || secured.authority.connect(secured.port).request("GET", "/up", &[], b"").unwrap().status;
            gateway.site.write("empty", "");
            gateway.site.copy(&gateway.site.path(from), "half");
            secured.rename("half", to);
            wait_until("Envoy to try the half", || gateway.envoy.stat("key_rotation_failed") > 0);
            gateway.site.write("config.toml", &format!("{}healthPath = '/up'", secured.config));
            gateway.server.process.wait_for_line(cause);
            wait_until("the half to be tried again", || gateway.envoy.stat("sds.*update_rejected") > 0);
            assert_eq!((secured.served(), health()), (old, 404));

            secured.rename("next/gateway.pem", "tls/gateway.pem");
            secured.rename("next/gateway.key", "tls/gateway.key");
            gateway.server.wait_for_status("the edit", |status| status["converged"] == true);
            wait_until("the new listener", || health() == 200);
            assert_eq!(secured.served(), new);
        });
    }
}

#[test]
fn an_api_edit_that_meets_half_of_the_trusted_certificates_applies_once_they_are_whole() {
    for length in [200, 0] {
        Protocol::each(|protocol| {
            let (plan, authority) = (Plan::new(), Authority::new("ca"));
            let [one, two] = [(); 2]
                .map(|()| Backend::on(TcpListener::bind("127.0.0.1:0").unwrap(), Some(authority.server("127.0.0.1"))));
            let to = |backend: &Backend| {
                api("a", PATHS).replace("http://BACKEND", &format!("https://{}", backend.address()))
            };
            let path = authority.write(&plan.site, "trust/ca.pem");
            let (whole, config) =
                (fs::read_to_string(&path).unwrap(), format!("[router.upstream.tls]\ntrustedCertPath = {path:?}"));
            let mut gateway = plan.with(&config, &to(&one)).start(protocol);
            gateway.expects_refusals = true;
            let load = Load::on(gateway.port, &["/a/x"]);
            gateway.site.write("half.pem", &whole[..length]);
            fs::rename(gateway.site.path("half.pem"), &path).unwrap();
            wait_until("Envoy to try the half", || gateway.envoy.stat("key_rotation_failed") > 0);
            gateway.site.write("apis/a.yaml", &to(&two));
            gateway.server.process.wait_for_line("trustedCertPath");
            wait_until("the half to be tried again", || gateway.envoy.stat("sds.*update_rejected") > 0);
            assert_eq!(gateway.get("/a/x").echo()["port"], one.port);

            gateway.site.write("trust/ca.pem", &whole);
            gateway.server.wait_for_status("the edit", |status| status["converged"] == true);
            assert_eq!(gateway.get("/a/x").echo()["port"], two.port);
            load.assert_no_failure();
        });
    }
}

#[test]
fn the_nack_of_a_secret_ends_with_the_edit_that_needed_it() {
    Protocol::each(|protocol| {
        let config = "[router.upstream.tls]\ntrustedCertPath = '/absent/ca.pem'";
        // Envoy's count of refusals goes with the secret.
        let gateway = Gateway::over(protocol, config, &api("a", PATHS));
        gateway.site.write("apis/a.yaml", &api("a", PATHS).replace("http://", "https://"));
        assert_has(&gateway.status("--wait").exits(1), &["trustedCertPath"]);
        gateway.save("apis/a.yaml", &api("a", PATHS));
        assert_eq!(gateway.get("/a/x").status, 200);
    });
}
