//! `hourgate status`, which asks one running server, or all replicas.

mod report;

use std::collections::HashSet;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde::Deserialize;
use serde_json::{Value, json};
use url::form_urlencoded::Serializer;

use super::admin_client::{Replicas, get};
use crate::app::cli::flags::{Format, read_duration};
use crate::app::cli::output::{self, BAD, BOLD, GOOD};
use crate::app::cli::{Answer, Failure, block_on};
use crate::base::duration::Timeout;
use crate::base::text::{counted, printable, quoted};
use report::Status;

/// For one answer, which comes only after the server has read every changed file.
const PATIENCE: Duration = Duration::from_secs(10);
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

struct Replica {
    address: String,
    status: Status,
    json: Value,
}

impl Args {
    /// What is wrong with the replicas as a whole, even if each has converged.
    fn objection(&self, replicas: &[Replica]) -> Option<String> {
        let revisions: HashSet<_> = replicas.iter().map(|replica| &replica.status.revision).collect();
        let differ = "The replicas serve different configurations. Give them the same files, variables and release.\n";
        (revisions.len() > 1).then(|| differ.into()).or_else(|| self.lack_of_proxies(replicas))
    }

    fn lack_of_proxies(&self, replicas: &[Replica]) -> Option<String> {
        let wanted = self.proxies.unwrap_or((self.wait.is_some() || self.env.is_some()).into());
        let proxies = replicas.iter().flat_map(|replica| &replica.status.proxies);
        let found = proxies.filter(|proxy| self.env.is_none() || proxy.environment == self.env).count();
        let place = self.env.as_ref().map(|name| format!(" in environment {}", quoted(name))).unwrap_or_default();
        let elsewhere = "If there are other replicas, name them all with --admin-address.";
        (found < wanted).then(|| match found {
            0 => {
                format!("No proxy is connected{place}. `hourgate bootstrap` prints what an Envoy needs. {elsewhere}\n")
            }
            _ => format!("Only {found} of {wanted} proxies are connected{place}. {elsewhere}\n"),
        })
    }

    /// A config.toml that has errors or is being written may be the one that declares it.
    fn unknown_environment(&self, Replica { status, .. }: &Replica) -> Option<Failure> {
        let (name, known) = (self.env.as_ref()?, &status.environments);
        let message = format!("there is no environment {}; give --env with one of: {}", quoted(name), known.join(", "));
        (status.converged && !known.contains(name)).then(|| Failure(printable(&message)))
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
        (Format::Text, false) => output::styled(&replicas[0].status.to_text(is_fine))?,
        (Format::Json, true) => {
            let each = replicas.iter().map(|replica| json!({"address": replica.address, "status": replica.json}));
            output::json(&json!({"converged": is_fine, "replicas": each.collect::<Value>()}))?;
        }
        (Format::Text, true) => output::styled(&text_of_several(&replicas, is_fine))?,
    }
    objection.filter(|_| have_converged(&replicas)).inspect(|objection| output::remark(objection));
    Ok(is_fine)
}

fn text_of_several(replicas: &[Replica], is_fine: bool) -> String {
    let part = |Replica { address, status, .. }: &Replica| {
        let revision = printable(&status.revision);
        format!("\n{BOLD}{address}{BOLD:#}, at revision {revision}\n{}", status.to_text(status.converged))
    };
    let (style, verdict) = if is_fine { (GOOD, "converged") } else { (BAD, "not converged") };
    let proxies = counted(replicas.iter().map(|replica| replica.status.proxies.len()).sum(), "proxy", "proxies");
    format!("{style}{verdict}{style:#}: {} with {proxies}\n", counted(replicas.len(), "replica", "replicas"))
        + &replicas.iter().map(part).collect::<String>()
}

async fn ask_until_settled(addresses: &[String], args: &Args) -> Result<Vec<Replica>, Failure> {
    let allowed = args.wait.map_or(Duration::ZERO, |wait| wait.duration().unwrap_or(Duration::MAX));
    let (start, mut pause, mut must_refresh) = (Instant::now(), FIRST_PAUSE, args.wait.is_some());
    loop {
        let query = [must_refresh.then_some(("refresh", "true")), args.env.as_deref().map(|name| ("env", name))];
        let path =
            format!("/status?{}", Serializer::new(String::new()).extend_pairs(query.into_iter().flatten()).finish());
        let patience = allowed.saturating_sub(start.elapsed()).max(PATIENCE);
        let answers = join_all(addresses.iter().map(|address| ask(address, &path, patience))).await;
        let answers = answers.into_iter().collect::<Result<Vec<Replica>, Failure>>().map(once_each);
        must_refresh &= answers.is_err();
        if answers.as_ref().is_ok_and(|replicas| args.is_settled(replicas)) || start.elapsed() >= allowed {
            return answers;
        }
        tokio::time::sleep(pause).await;
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}

/// Two addresses may lead to one server, whose proxies must not count twice.
fn once_each(mut replicas: Vec<Replica>) -> Vec<Replica> {
    let mut seen = HashSet::new();
    replicas.retain(|replica| seen.insert(replica.status.instance.clone()));
    replicas
}

async fn ask(address: &str, path: &str, patience: Duration) -> Result<Replica, Failure> {
    let answer = get(address, path, patience).await.and_then(|body| {
        let read = serde_json::from_slice(&body).and_then(|json: Value| Ok((Status::deserialize(&json)?, json)));
        read.map_err(|_| "what answers there is not hourgate".into())
    });
    let remedy = "start `hourgate serve`, or give its address with --admin-address";
    let (status, json) =
        answer.map_err(|problem| Failure(format!("cannot get the status from {address}: {problem}; {remedy}")))?;
    Ok(Replica { address: address.into(), status, json })
}
