//! `hourgate status`, which asks one running server, or all replicas.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde::Deserialize;
use serde_json::Value;
use url::form_urlencoded::Serializer;

use super::admin_client::{NOT_HOURGATE, Replicas, START_A_SERVER, get};
use crate::app::cli::flags::{Format, read_duration};
use crate::app::cli::{Answer, Failure, block_on, output};
use crate::base::duration::Timeout;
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

    fn unknown_environment(&self, replica: &Replica) -> Option<Failure> {
        replica.unknown_environment(self.env.as_ref()?).map(Failure)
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
    let replicas = block_on(ask_until_settled(&args.replicas.addresses()?, &args))?;
    if let Some(failure) = replicas.iter().find_map(|replica| args.unknown_environment(replica)) {
        return Err(failure);
    }
    let objection = args.objection(&replicas);
    let is_fine = have_converged(&replicas) && objection.is_none();
    match (args.format, args.replicas.are_several()) {
        (Format::Json, false) => output::json(&replicas[0].json)?,
        (Format::Text, false) => output::styled(&replicas[0].status.text(is_fine))?,
        (Format::Json, true) => output::json(&replicas::json(&replicas, is_fine))?,
        (Format::Text, true) => output::styled(&replicas::text(&replicas, is_fine))?,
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
        let query = [must_refresh.then_some(("refresh", "true")), args.env.as_deref().map(|name| ("env", name))];
        let path =
            format!("/status?{}", Serializer::new(String::new()).extend_pairs(query.into_iter().flatten()).finish());
        let timeout = allowed.saturating_sub(start.elapsed()).max(ANSWER_TIMEOUT);
        let answers = join_all(addresses.iter().map(|address| ask(address, &path, timeout))).await;
        let answers = answers.into_iter().collect::<Result<Vec<Replica>, Failure>>().map(without_duplicates);
        must_refresh &= answers.is_err();
        if answers.as_ref().is_ok_and(|replicas| args.is_settled(replicas)) || start.elapsed() >= allowed {
            return answers;
        }
        tokio::time::sleep(pause).await;
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}

/// Two addresses may lead to one server, whose proxies must not count twice.
fn without_duplicates(mut replicas: Vec<Replica>) -> Vec<Replica> {
    let mut seen = HashSet::new();
    replicas.retain(|replica| seen.insert(replica.status.instance.clone()));
    replicas
}

async fn ask(address: &str, path: &str, timeout: Duration) -> Result<Replica, Failure> {
    let answer = get(address, path, timeout).await.and_then(|body| {
        let read = serde_json::from_slice(&body).and_then(|json: Value| Ok((Status::deserialize(&json)?, json)));
        read.map_err(|_| NOT_HOURGATE.into())
    });
    let (status, json) = answer
        .map_err(|problem| Failure(format!("cannot get the status from {address}: {problem}; {START_A_SERVER}")))?;
    Ok(Replica { address: address.into(), status, json })
}
