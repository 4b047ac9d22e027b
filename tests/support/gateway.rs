//! hourgate, Envoy and a backend, all running.

use super::certificates::Authority;
use super::site::Output;
use super::{Backend, Connection, Envoy, Protocol, Reply, Server, Site, client, free_port, wait_until};

pub struct Gateway {
    pub envoy: Envoy,
    pub server: Server,
    pub backend: Backend,
    pub site: Site,
    pub port: u16,
    /// Unless a test sets this, it fails if Envoy has refused any update.
    pub expects_refusals: bool,
}

/// A gateway's files, before it starts.
pub struct Plan {
    pub site: Site,
    pub backend: Backend,
    pub port: u16,
}

impl Plan {
    pub fn new() -> Plan {
        let (mut site, backend, port) = (Site::new(""), Backend::start(), free_port());
        site.words.insert("BACKEND", backend.address());
        site.env.insert("CC_ROUTER_LISTENERHOST".into(), "127.0.0.1".into());
        site.env.insert("CC_ROUTER_SECUREDLISTENERHOST".into(), "127.0.0.1".into());
        site.env.insert("CC_ROUTER_LISTENERPORT".into(), port.to_string());
        Plan { site, backend, port }
    }

    /// Gives the HTTPS port, and the keys of `[router]` that open it with `tls/gateway.pem` and its key.
    pub fn https(&self, authority: &Authority) -> (u16, String) {
        let ([cert, key], port) = (authority.write_pair(&self.site, "tls/gateway", "localhost"), free_port());
        (port, format!("securedListenerPort = {port}\nkeystore = {{certPath = {cert:?}, keyPath = {key:?}}}\n"))
    }

    /// With one API file, `a.yaml`.
    pub fn with(self, config: &str, api: &str) -> Plan {
        self.site.write("config.toml", config);
        self.site.write("apis/a.yaml", api);
        self
    }

    pub fn start(self, protocol: Protocol) -> Gateway {
        self.start_with(protocol, "")
    }

    pub fn start_with(self, protocol: Protocol, flags: &str) -> Gateway {
        self.spawn(protocol, flags).once_ready()
    }

    /// Does not wait for Envoy. `flags` go to `hourgate bootstrap`.
    pub fn spawn(self, protocol: Protocol, flags: &str) -> Gateway {
        let Plan { site, backend, port } = self;
        let server = Server::start(&site, &[]);
        let envoy = Envoy::connect(&site, server.xds_port, protocol, flags);
        Gateway { envoy, server, backend, site, port, expects_refusals: false }
    }
}

impl Gateway {
    /// With one API file, `a.yaml`.
    pub fn start(config: &str, api: &str) -> Gateway {
        Gateway::over(Protocol::Delta, config, api)
    }

    pub fn over(protocol: Protocol, config: &str, api: &str) -> Gateway {
        Plan::new().with(config, api).start(protocol)
    }

    pub fn once_ready(self) -> Gateway {
        self.envoy.wait_ready();
        self.wait_synced();
        self
    }

    pub fn get(&self, target: &str) -> Reply {
        client::get(self.port, target)
    }

    pub fn request(&self, method: &str, target: &str, headers: &[&str]) -> Reply {
        self.connect().request(method, target, headers, b"").unwrap()
    }

    pub fn connect(&self) -> Connection {
        Connection::open(self.port).unwrap()
    }

    /// The route timeout that a request is under, as its backend is told it, in whole seconds.
    #[track_caller]
    pub fn deadline(&self, target: &str) -> u64 {
        self.get(target).deadline()
    }

    /// Waits without prompting hourgate to look at the files.
    #[track_caller]
    pub fn wait_for_deadline(&self, target: &str, seconds: u64) {
        wait_until(&format!("{target} to have {seconds} s"), || {
            let reply = self.get(target);
            reply.status != 404 && reply.deadline() == seconds
        });
    }

    #[track_caller]
    pub fn wait_for_code(&self, target: &str, status: u16) {
        wait_until(&format!("{target} to give {status}"), || self.get(target).status == status);
    }

    pub fn status(&self, flags: &str) -> Output {
        self.site.run(format!("status --admin-address 127.0.0.1:{} {flags}", self.server.admin_port).trim())
    }

    #[track_caller]
    pub fn converge(&self) {
        // On a busy machine, a debug build can parse a large file for longer than the default wait.
        self.status("--wait 120s").exits(0);
    }

    /// Even if some file is refused.
    pub fn wait_synced(&self) {
        client::get(self.server.admin_port, "/status?refresh=true");
        self.server.wait_for_status("Envoy to be in sync", |status| {
            status["proxies"][0]["synced"] == true && status["pending"].as_array().unwrap().is_empty()
        });
    }

    #[track_caller]
    pub fn save(&self, name: &str, text: &str) {
        self.site.write(name, text);
        self.converge();
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            assert!(!self.server.process.log().contains("panicked"));
            assert_eq!(
                self.envoy.stat("update_rejected") > 0,
                self.expects_refusals,
                "whether Envoy refused an update"
            );
        }
    }
}
