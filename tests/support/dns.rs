//! Names with several addresses, from a DNS server on loopback.

use std::net::{TcpListener, UdpSocket};
use std::process::Command;
use std::sync::Arc;

use parking_lot::Mutex;

use super::gateway::Plan;
use super::{Backend, Envoy, Gateway, Protocol, Server, envoy, free_port};

const ADDRESSES: [[u8; 4]; 2] = [[127, 0, 0, 2], [127, 0, 0, 3]];

/// Two backends, and the URL of a name that stands for both.
pub fn twins() -> ([Backend; 2], String) {
    let port = free_port();
    let backends =
        ADDRESSES.map(|ip| Backend::on(TcpListener::bind((std::net::Ipv4Addr::from(ip), port)).unwrap(), None));
    (backends, format!("http://twins.test:{port}"))
}

/// One backend, and the URL of a name whose other address refuses connections.
pub fn lone_twin() -> (Backend, String) {
    let port = free_port();
    let listener = TcpListener::bind((std::net::Ipv4Addr::from(ADDRESSES[0]), port)).unwrap();
    (Backend::on(listener, None), format!("http://twins.test:{port}"))
}

/// What the DNS server does with a question.
#[derive(Clone, Copy, PartialEq)]
pub enum Mood {
    /// A name that starts with `gone` does not exist, and any other has both addresses.
    Answers,
    Silent,
    Fails,
}

/// Gives the server's port.
fn serve(mood: Arc<Mutex<Mood>>) -> u16 {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let port = socket.local_addr().unwrap().port();
    std::thread::spawn(move || {
        let mut query = [0; 512];
        while let Ok((_, asker)) = socket.recv_from(&mut query) {
            let code = match *mood.lock() {
                Mood::Silent => continue,
                Mood::Fails => 2,
                Mood::Answers if query[13..].starts_with(b"gone") => 3,
                Mood::Answers => 0,
            };
            let name_end = 12 + query[12..].iter().position(|&byte| byte == 0).unwrap();
            let addresses: &[[u8; 4]] = if query[name_end + 2] == 1 && code == 0 { &ADDRESSES } else { &[] };
            let header = [query[0], query[1], 0x81, 0x80 | code, 0, 1, 0, addresses.len() as u8, 0, 0, 0, 0];
            let mut answer = [&header, &query[12..name_end + 5]].concat();
            for address in addresses {
                answer.extend([0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 60, 0, 4].iter().chain(address));
            }
            socket.send_to(&answer, asker).unwrap();
        }
    });
    port
}

/// No setting names a DNS server, so Envoy runs in a mount namespace with a resolv.conf of its own.
pub fn start(Plan { site, backend, port }: Plan) -> (Gateway, Arc<Mutex<Mood>>) {
    let mood = Arc::new(Mutex::new(Mood::Answers));
    site.write("../resolv.conf", &format!("nameserver 127.0.0.1:{}\nsearch .\n", serve(mood.clone())));
    let (server, admin_port) = (Server::start(&site, &[]), free_port());
    let mut command = Command::new("unshare");
    command.args(["--map-root-user", "--mount", "sh", "-c", r#"mount --bind "$0" /etc/resolv.conf && exec "$@""#]);
    command.arg(site.path("../resolv.conf")).arg(&*envoy::PROGRAM);
    let bootstrap = Envoy::bootstrap(&site, server.xds_port, admin_port, Protocol::Delta, "");
    let envoy = Envoy::run_with(command, &bootstrap, admin_port);
    (Gateway { envoy, server, backend, site, port, expects_refusals: false }.once_ready(), mood)
}
