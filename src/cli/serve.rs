//! `hourgate serve`.

use std::path::PathBuf;

use tokio::signal::unix::{SignalKind, signal};

use super::args::{DEFAULT_ADMIN_ADDRESS, DEFAULT_XDS_ADDRESS, Files};
use super::{Answer, Failure, block_on, offline, process_env};
use crate::serve::{Error, Options, Server, Serving};

/// Watch the files, and serve them to Envoy over ADS
#[derive(clap::Args)]
#[group(id = "serve")]
#[command(after_help = "\
Examples:
  hourgate serve
  hourgate serve --config /etc/hourgate/config.toml --state-dir /var/lib/hourgate")]
pub struct Args {
    #[command(flatten)]
    files: Files,
    /// Where proxies connect
    #[arg(long, env = "HOURGATE_XDS_ADDRESS", value_name = "HOST:PORT", default_value = DEFAULT_XDS_ADDRESS)]
    xds_address: String,
    /// Where the status page, /status and /metrics are
    #[arg(long, env = "HOURGATE_ADMIN_ADDRESS", value_name = "HOST:PORT", default_value = DEFAULT_ADMIN_ADDRESS)]
    admin_address: String,
    /// Where the last good files are kept [default: `.hourgate` beside the config file]
    #[arg(long, env = "HOURGATE_STATE_DIR", value_name = "DIR")]
    state_dir: Option<PathBuf>,
}

pub fn run(args: Args) -> Answer {
    block_on(until_stopped(args, async |_| std::future::pending().await))
}

/// Serves until a signal comes, or until `alongside`, which starts once the files are served, has ended.
pub async fn until_stopped(args: Args, alongside: impl AsyncFnOnce(Serving) -> Answer) -> Answer {
    let stop = stop_signal()?;
    raise_open_file_limit();
    let config = args.files.config.clone();
    let (mut server, started) = Server::start(Options {
        state_dir: args.state_dir.unwrap_or_else(|| config.with_file_name(".hourgate")),
        locations: args.files.locations(),
        xds_address: args.xds_address,
        admin_address: args.admin_address,
        env: process_env(),
    });
    let serving = async {
        match started.await {
            Ok(serving) => tokio::select! {
                answer = alongside(serving) => answer,
                () = server.failure() => Err(Failure("the file watcher has failed; start hourgate again".into())),
            },
            Err(Error::Config(_)) if offline::is_missing(&config) => Err(offline::missing_config(&config)),
            Err(Error::Config(diagnostics)) => {
                diagnostics.iter().filter(|each| each.is_error()).for_each(|error| tracing::error!("{error}"));
                tracing::error!(
                    "{config:?} has errors and there is no stored copy that works, so nothing can be served"
                );
                Ok(false)
            }
            Err(error) => Err(Failure(error.to_string())),
        }
    };
    tokio::select! {
        // Ctrl-C ends a child too, which is then no failure.
        biased;
        () = stop => {
            tracing::info!("stopping");
            Ok(true)
        }
        answer = serving => answer,
    }
}

pub fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Each proxy takes a descriptor, and the usual soft limit is 1,024.
fn raise_open_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).ok();
}
