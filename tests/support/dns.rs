//! Names with several addresses, from a DNS server on loopback.

use std::net::{TcpListener, UdpSocket};

use serde_json::{Value, json};

use super::gateway::Plan;
use super::{Backend, Envoy, Gateway, Protocol, Server, free_port};

const ADDRESSES: [[u8; 4]; 2] = [[127, 0, 0, 2], [127, 0, 0, 3]];

/// Two backends, and the URL of a name that stands for both.
pub fn twins() -> ([Backend; 2], String) {
    let port = free_port();
    let backends =
        ADDRESSES.map(|ip| Backend::on(TcpListener::bind((std::net::Ipv4Addr::from(ip), port)).unwrap(), None));
    (backends, format!("http://twins.test:{port}"))
}

/// Answers every question for IPv4 with both addresses, and gives its port.
fn serve() -> u16 {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let port = socket.local_addr().unwrap().port();
    std::thread::spawn(move || {
        let mut query = [0; 512];
        while let Ok((_, asker)) = socket.recv_from(&mut query) {
            let name_end = 12 + query[12..].iter().position(|&byte| byte == 0).unwrap();
            let addresses: &[[u8; 4]] = if query[name_end + 2] == 1 { &ADDRESSES } else { &[] };
            let header = [query[0], query[1], 0x81, 0x80, 0, 1, 0, addresses.len() as u8, 0, 0, 0, 0];
            let mut answer = [&header, &query[12..name_end + 5]].concat();
            for address in addresses {
                answer.extend([0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 60, 0, 4].iter().chain(address));
            }
            socket.send_to(&answer, asker).unwrap();
        }
    });
    port
}

/// No setting names a DNS server. So the bootstrap gets hourgate's own clusters with this one added, and Envoy keeps
/// those in the place of the ones that it is sent.
pub fn start(plan: Plan) -> Gateway {
    let resolvers = json!([{"socket_address": {"address": "127.0.0.1", "port_value": serve()}}]);
    let Plan { site, backend, port } = plan;
    let mut clusters = String::from("  clusters:\n");
    for mut cluster in site.run("translate").json()["clusters"].as_array().unwrap().clone() {
        if let Some(Value::Object(resolver)) =
            cluster.pointer_mut("/clusterType/typedConfig/typedDnsResolverConfig/typedConfig")
        {
            resolver.insert("resolvers".into(), resolvers.clone());
            cluster.as_object_mut().unwrap().remove("@type");
            clusters += &format!("    - {cluster}\n");
        }
    }
    let (server, admin_port) = (Server::start(&site, &[]), free_port());
    let bootstrap = Envoy::bootstrap(&site, server.xds_port, admin_port, Protocol::Delta, "");
    let envoy = Envoy::run(&bootstrap.replace("  clusters:\n", &clusters), admin_port);
    Gateway { envoy, server, backend, site, port, expects_refusals: false }.once_ready()
}
