//! `hourgate drain`, which `up` also does: lets an Envoy finish its requests, since on SIGTERM it ends at once.

use std::time::Duration;

use http::Method;

use super::admin_client::{address, call, get};
use crate::app::cli::flags::read_duration;
use crate::app::cli::{Answer, Failure, block_on};
use crate::base::Timeout;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Envoy's statistics for requests to the health path.
const HEALTH_CHECKS: &str = r"^http\.hourgate_https?\.health_check\.request_total$";
/// Envoy's statistics for requests in flight, responses that are not yet written, and the calls of async routes.
const UNFINISHED: &str = concat!(
    r"^http\.hourgate_https?\.downstream_(rq_active|cx_tx_bytes_buffered)$|",
    r"^cluster\..*_(production|sandbox)\.upstream_rq_(pending_)?active$"
);

/// Fail an Envoy's health path, close its ports and wait for its requests, so that it can be stopped
#[derive(clap::Args)]
#[command(after_help = "Example:\n  hourgate drain && kill \"$ENVOY_PID\"")]
pub struct Args {
    /// Envoy's admin address
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:9901")]
    envoy_admin_address: String,
    #[command(flatten)]
    drain: Drain,
}

#[derive(Clone, Copy, clap::Args)]
pub struct Drain {
    /// The longest that requests in flight may take to finish when Envoy is to stop; 0 does not wait
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = read_duration)]
    drain: Timeout,
    /// For how much of that time new requests are still taken, if a load balancer checks the health path
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = read_duration)]
    drain_delay: Timeout,
}

pub fn run(args: Args) -> Answer {
    block_on(args.drain.run(&address(&args.envoy_admin_address)))
}

impl Drain {
    /// Tells whether every request has finished. `admin` is Envoy's admin address.
    pub async fn run(self, admin: &str) -> Answer {
        let Some(longest) = self.drain.duration() else { return Ok(false) };
        tracing::info!("draining Envoy for up to {}", self.drain);
        let Ok(outcome) = tokio::time::timeout(longest, self.until_idle(admin)).await else {
            tracing::warn!("--drain is over, and requests are still in flight");
            return Ok(false);
        };
        outcome.map(|()| true).map_err(|problem| Failure(format!("cannot drain Envoy at {admin}: {problem}")))
    }

    async fn until_idle(self, admin: &str) -> Result<(), String> {
        // From here on, each response also closes its connection.
        call(Method::POST, admin, "/healthcheck/fail", ANSWER_TIMEOUT).await?;
        if sum(admin, HEALTH_CHECKS).await? > 0 {
            tokio::time::sleep(self.drain_delay.duration().unwrap_or_default()).await;
        }
        call(Method::POST, admin, "/drain_listeners", ANSWER_TIMEOUT).await?;
        // Envoy must be idle twice in a row, since a connection may have been accepted and not yet read.
        let mut idle_polls = 0;
        while idle_polls < 2 {
            tokio::time::sleep(POLL_INTERVAL).await;
            idle_polls = if sum(admin, UNFINISHED).await? == 0 { idle_polls + 1 } else { 0 };
        }
        Ok(())
    }
}

/// The sum of the statistics whose names match `pattern`.
async fn sum(admin: &str, pattern: &str) -> Result<u64, String> {
    let filter = percent_encoding::utf8_percent_encode(pattern, percent_encoding::NON_ALPHANUMERIC);
    let text = get(admin, &format!("/stats?usedonly&filter={filter}"), ANSWER_TIMEOUT).await?;
    Ok(String::from_utf8_lossy(&text).lines().filter_map(|line| line.rsplit(' ').next()?.parse::<u64>().ok()).sum())
}

/// Waits until Envoy has its first configuration, and serves.
pub async fn until_ready(admin: &str) {
    while get(admin, "/ready", ANSWER_TIMEOUT).await.is_err() {
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
