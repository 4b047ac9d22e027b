//! A real HAProxy in front of gateways. It ends TLS, and checks `/healthz`.

use super::certificates::Authority;
use super::process::Process;
use super::{Site, free_port, tool, wait_until};

pub struct HaProxy {
    pub process: Process,
    pub http_port: u16,
    pub https_port: u16,
}

impl HaProxy {
    /// It retries nothing, so a gateway's failure shows.
    pub fn before(ports: &[u16], site: &Site, authority: &Authority) -> HaProxy {
        let pair = authority.write_pair(site, "front", "localhost").map(|path| std::fs::read_to_string(path).unwrap());
        site.write_bytes("front.crt", pair.concat().as_bytes());
        let (http_port, https_port) = (free_port(), free_port());
        let server =
            |port: &u16| format!("  server at{port} 127.0.0.1:{port} source 127.0.0.2 check inter 1s fall 1\n");
        let config = format!(
            "global\n  maxconn 200\n  nbthread 1\n\
             listen front\n  mode http\n  retries 0\n  timeout connect 20s\n  timeout client 60s\n  timeout server 60s\n  \
             timeout check 20s\n  bind 127.0.0.1:{http_port}\n  bind 127.0.0.1:{https_port} ssl crt conf/front.crt\n  \
             option forwardfor\n  option httpchk GET /healthz\n  \
             http-request set-header x-forwarded-proto %[ssl_fc,iif(https,http)]\n  \
             http-request set-header x-request-id front-%rt\n{}",
            ports.iter().map(server).collect::<String>()
        );
        site.write_bytes("haproxy.cfg", config.as_bytes());
        let mut command = tool("haproxy");
        let process = Process::spawn(command.args(["-db", "-f", "conf/haproxy.cfg"]).current_dir(site.path("..")));
        wait_until("HAProxy to listen", || authority.served(https_port).is_some());
        HaProxy { process, http_port, https_port }
    }
}
