//! `hourgate bootstrap`.

use std::net::{Ipv4Addr, SocketAddr};

use crate::app::cli::flags::DEFAULT_XDS_ADDRESS;
use crate::app::cli::{Answer, output, reachable};
use crate::envoy::bootstrap::{Bootstrap, ClientTls, Overload};
use crate::input::config::environment::DEFAULT;

/// Print the configuration that connects an Envoy to hourgate
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hourgate bootstrap > envoy.yaml && envoy -c envoy.yaml
  hourgate bootstrap --xds a.internal:18000 --xds b.internal:18000 --env staging")]
pub struct Args {
    /// Where Envoy reaches hourgate; repeat it for replicas
    #[arg(long, env = "HOURGATE_XDS_ADDRESS", value_name = "HOST:PORT", default_value = DEFAULT_XDS_ADDRESS)]
    #[arg(value_parser = host_and_port)]
    xds: Vec<(String, u16)>,
    /// The environment that this Envoy serves
    #[arg(long, value_name = "NAME", default_value = DEFAULT)]
    env: String,
    /// This Envoy's name in `status`
    #[arg(long, value_name = "ID", default_value = "envoy")]
    node_id: String,
    /// Envoy's admin port, on loopback
    #[arg(long, value_name = "PORT", default_value_t = 9901)]
    admin_port: u16,
    /// Envoy's admin address, for another than loopback; whoever reaches it can drain Envoy
    #[arg(long, value_name = "IP:PORT", conflicts_with = "admin_port")]
    admin_address: Option<SocketAddr>,
    #[command(flatten)]
    admin: Admin,
    #[command(flatten)]
    connection: Connection,
    #[command(flatten)]
    limits: Limits,
}

/// What an Envoy's admin port offers.
#[derive(clap::Args)]
pub struct Admin {
    /// The paths that Envoy's admin port answers
    #[arg(long, value_name = "WHICH", default_value = "needed")]
    admin_paths: AdminPaths,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum AdminPaths {
    /// Those for probes, metrics, /clusters and `hourgate drain`
    Needed,
    /// Also those that show the configuration with its secrets, and that stop or change Envoy
    All,
}

impl Admin {
    pub fn has_all_paths(&self) -> bool {
        self.admin_paths == AdminPaths::All
    }
}

/// The flags of Envoy's overload manager.
#[derive(clap::Args)]
pub struct Limits {
    /// The most connections from clients; keep it under half of Envoy's limit on open files
    #[arg(long, value_name = "COUNT", default_value_t = 50_000, value_parser = clap::value_parser!(u32).range(1..))]
    max_connections: u32,
    /// Near this much heap, Envoy answers 503 to new requests; keep it under the memory that Envoy may use
    #[arg(long, value_name = "MIB", default_value_t = 4096, value_parser = clap::value_parser!(u32).range(64..))]
    max_heap_mib: u32,
}

impl Limits {
    pub fn overload(&self) -> Overload {
        Overload { connections: self.max_connections, heap_bytes: u64::from(self.max_heap_mib) << 20 }
    }
}

/// How an Envoy talks to hourgate.
#[derive(clap::Args)]
pub struct Connection {
    /// Use state-of-the-world ADS instead of delta
    #[arg(long)]
    pub sotw: bool,
    /// For mutual TLS: Envoy's certificate, as a path on Envoy's machine
    #[arg(long, value_name = "FILE", requires_all = ["tls_key", "tls_ca"])]
    tls_cert: Option<String>,
    /// For mutual TLS: Envoy's private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<String>,
    /// For mutual TLS: the authority that signed hourgate's certificate
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_ca: Option<String>,
    /// For mutual TLS: the name in hourgate's certificate [default: any of its hosts]
    #[arg(long, value_name = "NAME", requires = "tls_cert")]
    tls_server_name: Option<String>,
}

impl Connection {
    pub fn tls(self, hosts: Vec<String>) -> Option<ClientTls> {
        let server_names = self.tls_server_name.map_or(hosts, |name| vec![name]);
        Some(ClientTls { cert: self.tls_cert?, key: self.tls_key?, ca: self.tls_ca?, server_names })
    }
}

fn host_and_port(text: &str) -> Result<(String, u16), &'static str> {
    // The address may be the one that `serve` listens on, which may be a wildcard.
    let text = text.parse().map_or_else(|_| text.into(), |address| reachable(address).to_string());
    let parts =
        text.rsplit_once(':').and_then(|(host, port)| Some((host.trim_matches(['[', ']']), port.parse().ok()?)));
    let is_valid = |&(host, port): &(&str, u16)| port > 0 && !host.is_empty() && !host.contains(['/', ' ']);
    parts.filter(is_valid).map(|(host, port)| (host.into(), port)).ok_or("write HOST:PORT, such as hourgate:18000")
}

pub fn run(args: Args) -> Answer {
    let bootstrap = Bootstrap {
        node_id: args.node_id,
        environment: args.env,
        admin: args.admin_address.unwrap_or((Ipv4Addr::LOCALHOST, args.admin_port).into()),
        has_all_admin_paths: args.admin.has_all_paths(),
        overload: args.limits.overload(),
        state_of_the_world: args.connection.sotw,
        tls: args.connection.tls(args.xds.iter().map(|(host, _)| host.clone()).collect()),
        servers: args.xds,
    };
    output::plain(bootstrap.to_yaml().as_bytes()).map(|()| true)
}
