//! Real processes, a scriptable backend and a plain HTTP client, for the end-to-end tests and the benchmark.

pub mod ads;
pub mod backend;
pub mod browser;
pub mod bulk;
pub mod certificates;
pub mod client;
pub mod dns;
pub mod envoy;
pub mod flood;
pub mod gateway;
pub mod haproxy;
pub mod key_server;
pub mod load;
pub mod pair;
pub mod process;
pub mod python;
pub mod server;
pub mod site;
pub mod tokens;
pub mod traffic;

use std::fs::File;
use std::net::TcpListener;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Mutex;
use std::time::{Duration, Instant};

pub use backend::Backend;
pub use client::{Connection, Reply};
pub use envoy::{Envoy, Protocol};
pub use gateway::Gateway;
pub use server::Server;
pub use site::{Site, api};

pub const PATIENCE: Duration = Duration::from_secs(40);

#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let (start, mut pause) = (Instant::now(), Duration::from_millis(1));
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(50));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

pub fn sleep(millis: u64) {
    std::thread::sleep(Duration::from_millis(millis));
}

/// Below the range that the kernel hands out, and locked against other test processes.
pub fn free_port() -> u16 {
    static LOCKS: Mutex<Vec<File>> = Mutex::new(Vec::new());
    let folder = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("ports");
    std::fs::create_dir_all(&folder).unwrap();
    rustix::process::setrlimit(rustix::process::Resource::Nofile, {
        let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
        rustix::process::Rlimit { current: limit.maximum, ..limit }
    })
    .ok();
    loop {
        let port = fastrand::u16(20000..30000);
        let lock = File::create(folder.join(port.to_string())).unwrap();
        // Binding to try it would leave the port in any child that another thread is just starting.
        if lock.try_lock().is_ok() && std::net::TcpStream::connect(("127.0.0.1", port)).is_err() {
            LOCKS.lock().unwrap().push(lock);
            return port;
        }
    }
}

pub fn occupy(port: u16) -> TcpListener {
    TcpListener::bind(("127.0.0.1", port)).unwrap()
}

/// Closes the listener, and waits until its port refuses. A process that another test is starting may hold it for a moment.
pub fn vacate(listener: TcpListener) {
    let address = listener.local_addr().unwrap();
    drop(listener);
    wait_until("the port to close", || std::net::TcpStream::connect(address).is_err());
}

/// A command that runs one of the programs which `scripts/tool` provides.
pub fn tool(name: &str) -> Command {
    Command::new(tool_path(name))
}

/// Asks `scripts/tool` for a program, which it installs if need be. The test fails if that is impossible.
pub fn tool_path(name: &str) -> String {
    // Only one test at a time may install anything, in this process or in another.
    let lock = File::create(PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("tools.lock")).unwrap();
    lock.lock().unwrap();
    let found = site::Output::of(Command::new(repository("scripts/tool")).arg(name).stderr(Stdio::inherit()));
    assert_eq!(found.code, 0, "this test needs {name}, which `scripts/tool {name}` could not provide");
    found.stdout.trim().into()
}

pub fn repository(path: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Shown even when the test passes.
pub fn say_skipped(why: &str) {
    let name = std::thread::current().name().unwrap_or_default().to_owned();
    std::io::Write::write_all(&mut std::io::stderr(), format!("SKIPPED {name}: {why}\n").as_bytes()).unwrap();
}

/// Other people's API files, which are not part of this project.
pub fn corpus() -> Option<PathBuf> {
    let folder = std::env::var_os("HOURGATE_CORPUS").map_or_else(|| repository("../shared/corpus"), PathBuf::from);
    if !folder.is_dir() {
        say_skipped("there is no corpus of API files");
    }
    folder.is_dir().then_some(folder)
}

/// The values of `names`, which are split at spaces, with null for a header that is absent.
pub fn among(headers: &serde_json::Value, names: &str) -> serde_json::Value {
    names.split(' ').map(|name| headers[name].clone()).collect()
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is missing from:\n{text}");
    }
}
