//! Asking a running server about its traffic.

use serde_json::Value;

use super::site::Output;
use super::{Gateway, Server, Site, wait_for};

pub const ON: &str = "[traffic]\n";

impl Server {
    /// A command that asks this server, from a folder that has none of its files.
    pub fn ask(&self, line: &str) -> Output {
        Site::new("").run(&format!("{line} --admin-address 127.0.0.1:{}", self.admin_port))
    }

    pub fn traffic(&self) -> Value {
        self.ask("traffic --format json").json()
    }

    /// Until this many requests are counted in all, apart or not, with a route or without.
    #[track_caller]
    pub fn wait_for_requests(&self, count: u64) -> Value {
        let traffic = wait_for(&format!("{count} requests to be counted"), || {
            Some(self.traffic()).filter(|traffic| total(traffic) >= count)
        });
        assert_eq!(total(&traffic), count, "{traffic:#}");
        traffic
    }
}

impl Gateway {
    /// On several connections at once. Gives how many got 504.
    pub fn send_all(&self, targets: &[String]) -> usize {
        let send = |targets: &[String]| {
            let mut connection = self.connect();
            targets.iter().filter(|target| connection.request("GET", target, &[], b"").unwrap().status == 504).count()
        };
        std::thread::scope(|scope| {
            let clients: Vec<_> =
                targets.chunks(targets.len().div_ceil(8)).map(|share| scope.spawn(|| send(share))).collect();
            clients.into_iter().map(|client| client.join().unwrap()).sum()
        })
    }
}

fn total(traffic: &Value) -> u64 {
    let counts = |route: &Value| {
        route["apart"]
            .as_object()
            .unwrap()
            .values()
            .chain([&route["requests"]])
            .map(|count| count.as_u64().unwrap())
            .sum::<u64>()
    };
    traffic["routes"].as_array().unwrap().iter().map(counts).sum::<u64>() + traffic["unmatched"].as_u64().unwrap()
}

/// The first in a list of routes that has this path.
#[track_caller]
pub fn route<'a>(routes: &'a Value, path: &str) -> &'a Value {
    routes
        .as_array()
        .unwrap()
        .iter()
        .find(|route| route["path"] == path)
        .unwrap_or_else(|| panic!("no {path} in {routes:#}"))
}

/// Some fields of an object, as a list.
pub fn picked(record: &Value, fields: &str) -> Value {
    fields
        .split(' ')
        .map(|field| record.pointer(&format!("/{field}")).unwrap_or_else(|| panic!("no {field} in {record:#}")).clone())
        .collect()
}

pub fn repeated(count: usize, target: &str) -> Vec<String> {
    vec![target.into(); count]
}
