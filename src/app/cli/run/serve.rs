//! `hourgate serve`.

use std::path::PathBuf;
use std::pin::pin;

use tokio::signal::unix::{SignalKind, signal};

use super::signals::{self, StopSignals};
use crate::app::cli::flags::{DEFAULT_ADMIN_ADDRESS, DEFAULT_XDS_ADDRESS, Files};
use crate::app::cli::{Answer, Failure, block_on, offline, process_env};
use crate::app::serve::{Error, Options, Server, Serving};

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
    /// A name under which browsers may open the status page, beside IP addresses and localhost; repeat it for more
    #[arg(long, env = "HOURGATE_ADMIN_HOST", value_name = "NAME", value_delimiter = ',', value_parser = host_name)]
    admin_host: Vec<String>,
    /// Where the last good files are kept [default: `.hourgate` beside the config file]
    #[arg(long, env = "HOURGATE_STATE_DIR", value_name = "DIR")]
    state_dir: Option<PathBuf>,
}

/// Reads a host name, and drops its port.
fn host_name(text: &str) -> Result<String, &'static str> {
    let authority = text.trim().parse::<http::uri::Authority>().ok().filter(|name| !name.host().contains('*'));
    authority.map(|name| name.host().into()).ok_or("write one whole name, such as hourgate.internal")
}

pub fn run(args: Args) -> Answer {
    block_on(serve_during(args, async |mut serving, stop| {
        let announce = async {
            serving.until_ready().await;
            signals::notify_ready();
            std::future::pending().await
        };
        tokio::select! {
            _ = stop.next() => tracing::info!("stopping"),
            () = announce => {}
        }
        Ok(true)
    }))
}

/// Starts `work` once the files are served, and serves until it ends. `work` must end at a stop signal.
pub async fn serve_during(args: Args, work: impl AsyncFnOnce(Serving, &mut StopSignals) -> Answer) -> Answer {
    let (mut stop, mut hangups) = (StopSignals::new()?, signal(SignalKind::hangup())?);
    raise_open_file_limit();
    let config = args.files.config.clone();
    let (mut server, started) = Server::start(Options {
        state_dir: args.state_dir.unwrap_or_else(|| config.with_file_name(".hourgate")),
        locations: args.files.locations(),
        xds_address: args.xds_address,
        admin_address: args.admin_address,
        admin_hosts: args.admin_host.into(),
        env: process_env(),
    });
    let started = tokio::select! {
        _ = stop.next() => return Ok(true),
        started = started => started,
    };
    let serving = match started {
        Ok(serving) => serving,
        Err(Error::Config(_)) if offline::is_missing(&config) => return Err(offline::missing_config(&config)),
        Err(Error::Config(diagnostics)) => {
            for error in diagnostics.iter().filter(|each| each.is_error()) {
                tracing::error!("{error}");
            }
            tracing::error!("{config:?} has errors and there is no stored copy that works, so nothing can be served");
            return Ok(false);
        }
        Err(error) => return Err(Failure(error.to_string())),
    };
    let mut work = pin!(work(serving, &mut stop));
    loop {
        tokio::select! {
            answer = &mut work => return answer,
            () = server.failure() => return Err(Failure("the file watcher has failed; start hourgate again".into())),
            _ = hangups.recv() => server.reload(),
        }
    }
}

/// Each proxy takes a descriptor, and the usual soft limit is 1,024.
fn raise_open_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).ok();
}
