//! `hourgate bootstrap`.

use std::net::{Ipv4Addr, SocketAddr};

use crate::app::cli::flags::DEFAULT_XDS_ADDRESS;
use crate::app::cli::{Answer, output, reachable};
use crate::envoy::bootstrap::{Bootstrap, ClientTls};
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
    flags: EnvoyFlags,
}

/// The flags that `bootstrap` and `up` share.
#[derive(clap::Args)]
pub struct EnvoyFlags {
    /// The paths that Envoy's admin port answers
    #[arg(long, value_name = "WHICH", default_value = "needed")]
    admin_paths: AdminPaths,
    /// Use state-of-the-world ADS instead of delta
    #[arg(long)]
    sotw: bool,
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
    /// The most connections from clients; keep it under half of Envoy's limit on open files
    #[arg(long, value_name = "COUNT", default_value_t = 50_000, value_parser = clap::value_parser!(u32).range(1..))]
    max_connections: u32,
    /// Near this much heap, Envoy answers 503 to new requests; keep it under the memory that Envoy may use
    #[arg(long, value_name = "MIB", default_value_t = 4096, value_parser = clap::value_parser!(u32).range(64..))]
    max_heap_mib: u32,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum AdminPaths {
    /// Those for probes, metrics, /clusters and `hourgate drain`
    Needed,
    /// Also those that show the configuration with its secrets, and that stop or change Envoy
    All,
}

impl EnvoyFlags {
    pub fn bootstrap(
        self,
        servers: Vec<(String, u16)>,
        node_id: &str,
        environment: &str,
        admin: SocketAddr,
    ) -> Bootstrap {
        let hosts = servers.iter().map(|(host, _)| host.clone()).collect();
        let server_names = self.tls_server_name.map_or(hosts, |name| vec![name]);
        let tls_files = self.tls_cert.zip(self.tls_key).zip(self.tls_ca);
        Bootstrap {
            servers,
            node_id: node_id.into(),
            environment: environment.into(),
            admin,
            has_all_admin_paths: self.admin_paths == AdminPaths::All,
            max_connections: self.max_connections,
            max_heap_bytes: u64::from(self.max_heap_mib) << 20,
            state_of_the_world: self.sotw,
            tls: tls_files.map(|((cert, key), ca)| ClientTls { cert, key, ca, server_names }),
        }
    }
}

fn host_and_port(text: &str) -> Result<(String, u16), &'static str> {
    // The address may be the one that `serve` listens on, which may be a wildcard.
    let text = reachable(text);
    let (host, port) = text.rsplit_once(':').unwrap_or_default();
    match (host.trim_matches(['[', ']']), port.parse()) {
        (host, Ok(port @ 1..)) if !host.is_empty() && !host.contains(['/', ' ']) => Ok((host.into(), port)),
        _ => Err("write HOST:PORT, such as hourgate:18000"),
    }
}

pub fn run(args: Args) -> Answer {
    let admin = args.admin_address.unwrap_or((Ipv4Addr::LOCALHOST, args.admin_port).into());
    let bootstrap = args.flags.bootstrap(args.xds, &args.node_id, &args.env, admin);
    output::plain(bootstrap.to_yaml().as_bytes()).map(|()| true)
}
