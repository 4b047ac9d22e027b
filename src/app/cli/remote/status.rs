//! `hourgate status`, which asks one running server, or all replicas.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde::Deserialize;
use serde_json::Value;

use super::admin_client::{NOT_HOURGATE, Replicas, START_A_SERVER, get, with_query};
use crate::app::cli::flags::{Format, read_duration};
use crate::app::cli::{Answer, Failure, block_on, output};
use crate::base::Timeout;
use crate::report::status::Status;
use crate::report::status::replicas::{self, Replica};

/// The least time to wait for one answer, which comes only after the server has read every changed file.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// Ask a running hourgate whether every edit has applied
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hourgate status
  cp orders.yaml conf/apis/ && hourgate status --wait 10s
  hourgate status --wait --env production --proxies 2
  hourgate status --wait --admin-address a.internal:18001,b.internal:18001")]
pub struct Args {
    #[command(flatten)]
    replicas: Replicas,
    /// Wait until the files as they are now have reached every proxy, of which there must be one [default: 30s]
    #[arg(long, value_name = "DURATION", num_args = 0..=1, default_missing_value = "30s", value_parser = read_duration)]
    wait: Option<Timeout>,
    /// Count only the proxies of this environment, of which there must be one
    #[arg(long, value_name = "NAME")]
    env: Option<String>,
    /// The number of proxies that there must be, at least, on all replicas together
    #[arg(long, value_name = "N")]
    proxies: Option<usize>,
    /// The form of the result
    #[arg(long, default_value = "text")]
    format: Format,
}

impl Args {
    fn objection(&self, replicas: &[Replica]) -> Option<String> {
        let wanted = self.proxies.unwrap_or((self.wait.is_some() || self.env.is_some()).into());
        replicas::objection(replicas, wanted, self.env.as_deref())
    }

    fn unknown_environment(&self, replica: &Replica) -> Option<String> {
        replica.unknown_environment(self.env.as_ref()?)
    }

    /// Whether waiting would change nothing.
    fn is_settled(&self, replicas: &[Replica]) -> bool {
        replicas.iter().any(|replica| replica.status.refused)
            || replicas.iter().all(|replica| self.unknown_environment(replica).is_some())
            || (have_converged(replicas) && self.objection(replicas).is_none())
    }
}

fn have_converged(replicas: &[Replica]) -> bool {
    replicas.iter().all(|replica| replica.status.converged)
}

pub fn run(args: Args) -> Answer {
    let mut replicas = block_on(ask_until_settled(&args.replicas.addresses()?, &args))?;
    replicas::forget_moved_proxies(&mut replicas);
    if let Some(message) = replicas.iter().find_map(|replica| args.unknown_environment(replica)) {
        return Err(Failure(message));
    }
    let objection = args.objection(&replicas);
    let is_fine = have_converged(&replicas) && objection.is_none();
    if args.replicas.are_several() {
        args.format.print(|| replicas::json(&replicas, is_fine), || replicas::text(&replicas, is_fine))?;
    } else {
        args.format.print(|| &replicas[0].json, || replicas[0].status.text(is_fine))?;
    }
    if have_converged(&replicas) {
        output::remark(&objection.unwrap_or_default());
    }
    Ok(is_fine)
}

async fn ask_until_settled(addresses: &[String], args: &Args) -> Result<Vec<Replica>, Failure> {
    let allowed = args.wait.map_or(Duration::ZERO, |wait| wait.duration().unwrap_or(Duration::MAX));
    let (start, mut pause, mut must_refresh) = (Instant::now(), FIRST_PAUSE, args.wait.is_some());
    loop {
        let path = with_query("/status", &[("refresh", must_refresh.then_some("true")), ("env", args.env.as_deref())]);
        let timeout = allowed.saturating_sub(start.elapsed()).max(ANSWER_TIMEOUT);
        let answers = join_all(addresses.iter().map(|address| ask(address, &path, timeout))).await;
        let mut answers: Result<Vec<Replica>, Failure> = answers.into_iter().collect();
        if let Ok(replicas) = &mut answers {
            // Two addresses may lead to one server, whose proxies must not count twice.
            let mut seen = HashSet::new();
            replicas.retain(|replica| seen.insert(replica.status.instance.clone()));
        }
        must_refresh &= answers.is_err();
        if answers.as_ref().is_ok_and(|replicas| args.is_settled(replicas)) || start.elapsed() >= allowed {
            return answers;
        }
        tokio::time::sleep(pause).await;
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}

async fn ask(address: &str, path: &str, timeout: Duration) -> Result<Replica, Failure> {
    let failure = |problem: &str| format!("cannot get the status from {address}: {problem}; {START_A_SERVER}");
    let body = get(address, path, timeout).await.map_err(|problem| failure(&problem))?;
    let json: Value = serde_json::from_slice(&body).map_err(|_| failure(NOT_HOURGATE))?;
    let status = Status::deserialize(&json).map_err(|_| failure(NOT_HOURGATE))?;
    Ok(Replica { address: address.into(), status, json })
}
