//! The running control plane: the pipeline on a thread of its own, and the two ports.

mod bind;
mod journal;
pub mod keys;
mod large_files;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod memory;
mod orphans;
mod pipeline;
pub(crate) mod publisher;
pub(crate) mod recent_clusters;
pub mod settings;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::thread;

use tokio::sync::{oneshot, watch};

use super::admin;
use super::admin::metrics::Metrics;
use crate::base::{Diagnostic, printable};
use crate::catalog::Locations;
use crate::input::config::{Config, ProcessEnv};
use crate::input::source::{Signal, Watcher};
use crate::report::status::Overview;
use crate::xds::{self, Fleet, Nack, fleet::Observer};
use pipeline::{Pipeline, Starting};

pub struct Options {
    pub locations: Locations,
    pub state_dir: PathBuf,
    pub xds_address: String,
    pub admin_address: String,
    pub admin_hosts: Arc<[String]>,
    pub env: ProcessEnv,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("config.toml cannot be used, and there is no stored copy")]
    Config(Vec<Diagnostic>),
    #[error("{0}")]
    Start(String),
    #[error("stopped")]
    Stopped,
}

/// Stops the pipeline when dropped, and waits until the last good state is on disk.
pub struct Server {
    signals: mpsc::Sender<Signal>,
    pipeline: Option<thread::JoinHandle<()>>,
    overviews: watch::Receiver<Option<Arc<Overview>>>,
}

/// What is known once the first configuration is being served.
pub struct Serving {
    pub xds_address: SocketAddr,
    pub config: Arc<Config>,
    overviews: watch::Receiver<Option<Arc<Overview>>>,
}

impl Serving {
    /// Until `/readyz` says so.
    pub async fn until_ready(&mut self) {
        let admits = |overview: &Arc<Overview>| overview.publication.is_ready();
        if self.overviews.wait_for(|overview| overview.as_ref().is_some_and(admits)).await.is_err() {
            std::future::pending().await
        }
    }
}

impl Server {
    /// Returns at once, so that a signal can end even a slow start. Needs a runtime.
    pub fn start(options: Options) -> (Server, impl Future<Output = Result<Serving, Error>>) {
        let watcher = Watcher::new(&options.locations.config);
        let signals = watcher.sender.clone();
        let (overview, overviews) = watch::channel(None);
        let (started, outcome) = oneshot::channel();
        let admin = admin::Shared {
            overviews: overviews.clone(),
            fleet: Arc::new(Fleet::default()),
            metrics: Arc::new(Metrics::default()),
            signals: signals.clone(),
            situation: Arc::default(),
            standings: Arc::default(),
        };
        #[cfg(all(target_os = "linux", target_env = "gnu"))]
        thread::spawn(memory::trim_after_bursts);
        let runtime = tokio::runtime::Handle::current();
        let run = move || {
            let _inside = runtime.enter();
            match open(options, watcher, overview, admin) {
                Ok((pipeline, serving)) => {
                    drop(started.send(Ok(serving)));
                    pipeline.run();
                }
                Err(error) => drop(started.send(Err(error))),
            }
        };
        // As much stack as the offline commands have on the main thread.
        let pipeline = thread::Builder::new().name("pipeline".into()).stack_size(8 << 20).spawn(run).ok();
        let outcome = async { outcome.await.unwrap_or_else(|_| Err(Error::Start("cannot read the files".into()))) };
        (Server { signals, pipeline, overviews }, outcome)
    }

    /// Looks at the files again, asks the key servers, and has the proxies read their certificates again.
    pub fn reload(&self) {
        tracing::info!(
            "looking at the files again, asking the key servers, and having the proxies read their certificates"
        );
        drop(self.signals.send(Signal::Reload));
    }

    /// Ends only if the pipeline has died, after which no edit would apply.
    pub async fn failure(&mut self) {
        while self.overviews.changed().await.is_ok() {}
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        drop(self.signals.send(Signal::Stop));
        // A start that is still waiting for a port has nothing to store.
        if let Some(pipeline) = self.pipeline.take().filter(|_| self.overviews.borrow().is_some()) {
            drop(pipeline.join());
        }
    }
}

fn open(
    options: Options,
    watcher: Watcher,
    overview: watch::Sender<Option<Arc<Overview>>>,
    admin: admin::Shared,
) -> Result<(Pipeline, Serving), Error> {
    let starting = Starting::read_config(&options, watcher)?;
    let patience = starting.likely_config.timeouts.bind.value;
    let (admin_port, admin_address) = bind::listen(&options.admin_address, "--admin-address", patience)?;
    tokio::spawn(admin::serve(admin_port, admin.clone(), options.admin_hosts.clone()));
    let (xds_port, xds_address) = bind::listen(&options.xds_address, "--xds-address", patience)?;
    let pipeline = starting.load_apis(overview, admin.metrics.clone())?;
    let (config, tls) = (pipeline.settings.config.clone(), pipeline.settings.tls.clone());
    if tls.acceptor().is_none() && !xds_address.ip().is_loopback() {
        tracing::warn!(
            "xDS on {xds_address} is plaintext, so anyone who can reach it can read the configuration; \
             keep it on a private network, or set [adapter.keystore] and [adapter.truststore] for mutual TLS"
        );
    }
    let (fleet, publications, overviews) = (admin.fleet.clone(), pipeline.publications(), admin.overviews.clone());
    let shared = xds::Shared { publications, fleet, observer: Arc::new(admin), tls, traffic: pipeline.traffic.clone() };
    tokio::spawn(xds::transport::server::serve(xds_port, shared));
    tracing::info!("serving xDS on {xds_address}, and the status page on http://{admin_address}/");
    Ok((pipeline, Serving { xds_address, config, overviews }))
}

impl Observer for admin::Shared {
    fn nacked(&self) {
        self.metrics.nacks.inc();
    }

    fn nack_traced(&self, proxy: &str, nack: &Nack) {
        if let Some(overview) = self.overview() {
            tracing::error!("proxy {proxy:?} {}", printable(&overview.describe(nack)));
        }
    }

    fn acknowledged_edit(&self, after: std::time::Duration) {
        self.metrics.edit_seconds.observe(after.as_secs_f64());
    }
}
