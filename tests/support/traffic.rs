//! Asking a running server about its traffic.

use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::Value;

use super::browser::Browser;
use super::site::Output;
use super::{Gateway, Server, Site, client, wait_for, wait_until};

pub const ON: &str = "[traffic]\n";

impl Server {
    /// A command that asks this server, from a folder that has none of its files.
    pub fn ask(&self, line: &str) -> Output {
        Site::new("").run(&format!("{line} --admin-address 127.0.0.1:{}", self.admin_port))
    }

    pub fn traffic(&self) -> Value {
        self.ask("traffic --format json").json()
    }

    pub fn backends(&self) -> Value {
        self.ask("backends --format json").json()
    }

    /// The message of the first trouble of this kind, once there is one.
    #[track_caller]
    pub fn wait_for_trouble(&self, kind: &str) -> String {
        let find =
            |status: &Value| status["troubles"].as_array().unwrap().iter().find(|it| it["kind"] == kind).cloned();
        find(&self.wait_for_status(kind, |status| find(status).is_some())).unwrap()["message"].as_str().unwrap().into()
    }

    /// Waits for the page's headline to have this class and to contain `text`. With `HOURGATE_SCREENSHOTS` set to a
    /// folder, it then saves a picture of the page there.
    #[track_caller]
    pub fn assert_headline(&self, class: &str, text: &str) {
        let mut last = String::new();
        wait_until(text, || {
            let page = client::get(self.admin_port, "/").text();
            let header = page.split_once("<header").unwrap().1.split_once("</h1>").unwrap().0.replace("&#34;", "\"");
            if header != last {
                println!("{header}");
            }
            last = header;
            last.contains(&format!("class=\"{class}\"")) && last.contains(text)
        });
        if let Ok(folder) = std::env::var("HOURGATE_SCREENSHOTS") {
            let name = format!("{}-{text}", std::thread::current().name().unwrap());
            let test = name.replace(|letter: char| !letter.is_alphabetic() && letter != '_', "");
            Browser::open(&format!("http://127.0.0.1:{}/", self.admin_port))
                .save_picture(&format!("{folder}/{test}.png"));
        }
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
    /// Has `callers` share `requests`, each waiting for its answer before it asks again. `target` gets the number of the
    /// request. Gives how many did not get 200.
    pub fn crowd(
        &self,
        callers: usize,
        requests: usize,
        headers: &[&str],
        target: impl Fn(usize) -> String + Sync,
    ) -> usize {
        let next = AtomicUsize::new(0);
        let call = || {
            let numbers =
                std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).take_while(|it| *it < requests);
            let mut connection = self.connect();
            let fails = |number: &usize| {
                let reply = connection.request("GET", &target(*number), headers, b"").unwrap();
                if reply.head.get("connection") == Some("close") {
                    connection = self.connect();
                }
                reply.status != 200
            };
            numbers.filter(fails).count()
        };
        std::thread::scope(|scope| {
            let all: Vec<_> = (0..callers).map(|_| scope.spawn(call)).collect();
            all.into_iter().map(|caller| caller.join().unwrap()).sum()
        })
    }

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

/// The row of `backends` for this address.
#[track_caller]
pub fn address<'a>(backends: &'a Value, address: &str) -> &'a Value {
    let found = backends.as_array().unwrap().iter().find(|row| row["address"] == address);
    found.unwrap_or_else(|| panic!("no {address} in {backends:#}"))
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

/// For a [crowd](Gateway::crowd) whose requests are all alike.
pub fn to(target: &str) -> impl Fn(usize) -> String {
    move |_| target.into()
}
