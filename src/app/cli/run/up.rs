//! `hourgate up`.

use std::ffi::OsString;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use tokio::process::{Child, Command};

use super::signals::{self, Stop, StopSignals};
use super::{demo_backend, serve};
use crate::app::cli::offline::bootstrap::EnvoyFlags;
use crate::app::cli::remote::drain::{self, Drain};
use crate::app::cli::{Answer, Failure, block_on, reachable, reachable_ip};
use crate::app::serve::Serving;
use crate::base::joined;

/// How long Envoy has to end after SIGTERM, before it is killed.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

/// The flags that Envoy gets unless the user gives them: each flag's spellings, and its value.
const FLAGS: [(&[&str], Option<&str>); 3] = [
    (&["--log-level", "-l"], Some("warn")),
    (&["--file-flush-interval-msec"], Some("200")),
    // Envoy would warn of each long expression in a route.
    (&["--skip-deprecated-logs"], None),
];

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
    #[command(flatten)]
    drain: Drain,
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
    flags: EnvoyFlags,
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
        let answer = serve::serve_during(args.serve, async |serving, stop| {
            let admin = match args.proxy.envoy_admin_port {
                Some(port @ 1..) => (Ipv4Addr::LOCALHOST, port).into(),
                _ => TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?,
            };
            let envoy = child.insert(args.proxy.spawn(&serving, admin)?);
            tokio::select! {
                // Ctrl-C may end Envoy too, which is then no failure.
                biased;
                () = until_stopped(stop, args.drain, admin) => Ok(true),
                status = envoy.wait() => match status? {
                    status if status.success() => Ok(true),
                    status => Err(Failure(format!("Envoy has ended ({status}); its log above says why"))),
                },
            }
        });
        let answer = answer.await;
        if let Some(child) = &mut child {
            stop(child).await;
        }
        answer
    })
}

/// Tells systemd when Envoy is ready, and drains it on SIGTERM.
async fn until_stopped(stop: &mut StopSignals, drain: Drain, admin: SocketAddr) {
    let admin = admin.to_string();
    let announce = async {
        drain::until_ready(&admin).await;
        signals::notify_ready();
    };
    let how = tokio::select! {
        how = stop.next() => how,
        () = announce => stop.next().await,
    };
    if how == Stop::Gently {
        tokio::select! {
            _ = stop.next() => {}
            outcome = drain.run(&admin) => if let Err(Failure(problem)) = outcome { tracing::warn!("{problem}") },
        }
    }
    tracing::info!("stopping");
}

impl Proxy {
    fn spawn(self, serving: &Serving, admin: SocketAddr) -> Result<Child, Failure> {
        let (config, xds) = (&serving.config, serving.xds_address);
        let environment = config.one_environment(self.env.as_deref())?;
        let servers = vec![(reachable_ip(xds.ip()).to_string(), xds.port())];
        let bootstrap = self.flags.bootstrap(servers, "envoy", &environment.name, admin);
        if config.xds_tls.is_some() && bootstrap.tls.is_none() {
            return Err(Failure("the xDS port needs mutual TLS; give --tls-cert, --tls-key and --tls-ca".into()));
        }
        let mut command = Command::new(&self.envoy);
        command.args(["--config-yaml", &bootstrap.to_yaml(), "--disable-hot-restart"]).stdin(Stdio::null());
        // Envoy refuses a flag that is given twice.
        for (names, value) in FLAGS {
            if !self.envoy_args.iter().any(|arg| names.iter().any(|name| arg == name)) {
                command.arg(names[0]).args(value);
            }
        }
        command.env_remove("NOTIFY_SOCKET");
        end_with_this_process(command.args(&self.envoy_args));
        let remedy = "install Envoy (https://www.envoyproxy.io/docs/envoy/latest/start/install), or give --envoy PATH";
        let child = command.spawn().map_err(|error| format!("cannot run {:?}: {error}; {remedy}", self.envoy))?;
        let listeners = [("http", environment.http()), ("https", environment.https())].into_iter();
        let urls = listeners.filter_map(|(scheme, at)| Some(format!("{scheme}://{}", reachable(&at?.to_string()))));
        tracing::info!("started Envoy, which opens the gateway on {}", joined(urls, " and "));
        Ok(child)
    }
}

/// Makes the child end when this process does, on Linux even after `kill -9`.
fn end_with_this_process(command: &mut Command) {
    command.kill_on_drop(true);
    // A SIGTERM to the whole group would end Envoy before it has drained.
    #[cfg(target_os = "linux")]
    command.process_group(0);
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
    if tokio::time::timeout(STOP_TIMEOUT, child.wait()).await.is_err() {
        drop(child.kill().await);
    }
}
