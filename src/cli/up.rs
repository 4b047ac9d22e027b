//! `hourgate up`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use tokio::process::{Child, Command};

use super::bootstrap::Connection;
use super::{Answer, Failure, block_on, demo_backend, reachable, serve};
use crate::envoy::bootstrap::Bootstrap;
use crate::serve::Serving;

const PATIENCE: Duration = Duration::from_secs(5);

/// Serve the files, and run a local Envoy for them; the end of either ends both
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hourgate up
  hourgate up --envoy /opt/envoy/bin/envoy --demo-backend -- --concurrency 2")]
pub struct Args {
    #[command(flatten)]
    serve: serve::Args,
    #[command(flatten)]
    proxy: Proxy,
    /// Also run the slow backend that the example API calls
    #[arg(long, value_name = "HOST:PORT", num_args = 0..=1, default_missing_value = demo_backend::DEFAULT_ADDRESS)]
    demo_backend: Option<String>,
}

#[derive(clap::Args)]
struct Proxy {
    /// The Envoy program
    #[arg(long, env = "HOURGATE_ENVOY", value_name = "PATH", default_value = "envoy")]
    envoy: PathBuf,
    /// The environment that it serves, if there are several
    #[arg(long, value_name = "NAME")]
    env: Option<String>,
    /// Envoy's admin port, on loopback [default: any free one]
    #[arg(long, value_name = "PORT")]
    envoy_admin_port: Option<u16>,
    #[command(flatten)]
    connection: Connection,
    /// More arguments for Envoy
    #[arg(last = true)]
    envoy_args: Vec<OsString>,
}

pub fn run(args: Args) -> Answer {
    block_on(async {
        if let Some(address) = &args.demo_backend {
            demo_backend::start(address).await?;
        }
        let mut child = None;
        let answer = serve::until_stopped(args.serve, async |serving| {
            match child.insert(args.proxy.spawn(&serving)?).wait().await? {
                status if status.success() => Ok(true),
                status => Err(Failure(format!("Envoy has ended ({status}); its log above says why"))),
            }
        });
        let answer = answer.await;
        if let Some(child) = &mut child {
            stop(child).await;
        }
        answer
    })
}

impl Proxy {
    fn spawn(self, serving: &Serving) -> Result<Child, Failure> {
        let (config, xds) = (&serving.config, reachable(serving.xds_address));
        let environment = config.one_environment(self.env.as_deref())?;
        let bootstrap = Bootstrap {
            servers: vec![(xds.ip().to_string(), xds.port())],
            node_id: "envoy".into(),
            environment: environment.name.to_string(),
            admin_port: self.envoy_admin_port.unwrap_or(0),
            state_of_the_world: self.connection.sotw,
            tls: self.connection.tls(&xds.ip().to_string()),
        };
        if config.xds_tls.is_some() && bootstrap.tls.is_none() {
            return Err(Failure("the xDS port needs mutual TLS; give --tls-cert, --tls-key and --tls-ca".into()));
        }
        let mut command = Command::new(&self.envoy);
        command.args(["--config-yaml", &bootstrap.to_yaml(), "--disable-hot-restart"]).stdin(Stdio::null());
        // Envoy refuses a flag that is given twice.
        for (names, value) in [(&["--log-level", "-l"][..], "warn"), (&["--file-flush-interval-msec"], "200")] {
            if !self.envoy_args.iter().any(|arg| names.iter().any(|name| arg == name)) {
                command.args([names[0], value]);
            }
        }
        end_with_this_process(command.args(&self.envoy_args));
        let child = command.spawn().map_err(|error| {
            let remedy =
                "install Envoy (https://www.envoyproxy.io/docs/envoy/latest/start/install), or give --envoy PATH";
            Failure(format!("cannot run {:?}: {error}; {remedy}", self.envoy))
        })?;
        let address = environment.listener.to_string();
        let address = address.parse().map_or(address, |address| reachable(address).to_string());
        tracing::info!("started Envoy, which opens the gateway on http://{address}");
        Ok(child)
    }
}

/// Even after `kill -9`.
fn end_with_this_process(command: &mut Command) {
    command.kill_on_drop(true);
    #[cfg(target_os = "linux")]
    // SAFETY: the closure makes one system call, and allocates nothing.
    unsafe {
        command.pre_exec(|| Ok(rustix::process::set_parent_process_death_signal(Some(Signal::TERM))?));
    }
}

async fn stop(child: &mut Child) {
    if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id as i32)) {
        kill_process(pid, Signal::TERM).ok();
    }
    if tokio::time::timeout(PATIENCE, child.wait()).await.is_err() {
        drop(child.kill().await);
    }
}
