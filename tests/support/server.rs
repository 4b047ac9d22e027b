//! A running `hourgate serve`.

use std::process::Command;

use serde_json::Value;

use super::process::Process;
use super::{Site, client, free_port, wait_until};

pub struct Server {
    pub process: Process,
    command: Command,
    pub xds_port: u16,
    pub admin_port: u16,
}

impl Server {
    pub fn start(site: &Site, args: &[&str]) -> Server {
        let mut server = Server::spawn(site, args, free_port());
        server.wait_ready();
        server
    }

    pub fn spawn(site: &Site, args: &[&str], xds_port: u16) -> Server {
        Server::on_ports(site, args, xds_port, free_port())
    }

    pub fn on_ports(site: &Site, args: &[&str], xds_port: u16, admin_port: u16) -> Server {
        let mut command = site.command(&["serve", "--xds-address", &format!("127.0.0.1:{xds_port}")]);
        command.env("HOURGATE_ADMIN_ADDRESS", format!("127.0.0.1:{admin_port}")).args(args);
        Server { process: Process::spawn(&mut command), command, xds_port, admin_port }
    }

    pub fn wait_ready(&mut self) {
        wait_until("hourgate to be ready", || {
            assert!(!self.process.has_ended(), "hourgate has ended");
            client::try_get(self.admin_port, "/readyz").is_ok_and(|reply| reply.status == 200)
        });
    }

    /// After `kill -9`, if it still runs.
    pub fn restart(&mut self) {
        self.respawn();
        self.wait_ready();
    }

    /// The same, without waiting for it.
    pub fn respawn(&mut self) {
        self.process.kill();
        self.process = Process::spawn(&mut self.command);
    }

    pub fn status(&self) -> Value {
        client::get(self.admin_port, "/status").json()
    }

    #[track_caller]
    pub fn wait_for_status(&self, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
        struct Last(Value);
        impl Drop for Last {
            fn drop(&mut self) {
                if std::thread::panicking() {
                    eprintln!("the last status: pending {}, proxies {}", self.0["pending"], self.0["proxies"]);
                    eprintln!("its troubles: {}", self.0["troubles"]);
                }
            }
        }
        let mut last = Last(Value::Null);
        wait_until(what, || {
            last.0 = self.status();
            holds(&last.0)
        });
        last.0.take()
    }

    /// Until the files as they are now have been read, whether or not they are good.
    pub fn wait_until_read(&self) {
        client::get(self.admin_port, "/status?refresh=true");
        self.wait_for_status("no file to be pending", |status| status["pending"].as_array().unwrap().is_empty());
    }

    /// The state of the API whose file ends with `name`.
    pub fn state_of(&self, name: &str) -> Option<String> {
        let status = self.status();
        let api = status["apis"].as_array()?.iter().find(|api| api["file"].as_str().unwrap().ends_with(name))?;
        api["state"].as_str().map(Into::into)
    }

    pub fn metric(&self, series: &str) -> f64 {
        let text = client::get(self.admin_port, "/metrics").text();
        let value = text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("no {series} in {text}")).parse().unwrap()
    }
}
