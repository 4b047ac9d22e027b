//! `hourgate status` and `hourgate probe`, which ask a running server.

use std::time::{Duration, Instant};

use anstyle::Style;
use serde::Deserialize;
use serde_json::Value;
use url::form_urlencoded::Serializer;

use super::admin_client::{self, get};
use super::flags::{DEFAULT_ADMIN_ADDRESS, Format};
use super::output::{self, BAD, GOOD, NOTABLE, QUIET};
use super::{Answer, Failure, block_on};
use crate::base::diagnostic::Code;
use crate::base::duration::{self, Timeout, Unit};
use crate::base::text::{counted, printable, quoted};
use crate::traffic::words;

/// For one answer, which comes only after the server has read every changed file.
const PATIENCE: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);
const LISTED_PROXIES: usize = 20;
const LISTED_WARNINGS: usize = 5;
/// `check` does not show these warnings, so they are spelled out.
const ONLY_WHILE_SERVING: [Code; 3] = [Code::FolderEmpty, Code::FreshStartDiffers, Code::StateUnusable];

/// Ask a running hourgate whether every edit has applied
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hourgate status
  cp orders.yaml conf/apis/ && hourgate status --wait 10s
  hourgate status --wait --env production --proxies 2")]
pub struct Args {
    /// The server's admin address
    #[arg(long, env = "HOURGATE_ADMIN_ADDRESS", value_name = "HOST:PORT", default_value = DEFAULT_ADMIN_ADDRESS)]
    admin_address: String,
    /// Wait until the files as they are now have reached every proxy, of which there must be one [default: 30s]
    #[arg(long, value_name = "DURATION", num_args = 0..=1, default_missing_value = "30s", value_parser = read_duration)]
    wait: Option<Timeout>,
    /// Count only the proxies of this environment, of which there must be one
    #[arg(long, value_name = "NAME")]
    env: Option<String>,
    /// The number of proxies that there must be, at least
    #[arg(long, value_name = "N")]
    proxies: Option<usize>,
    /// The form of the result
    #[arg(long, default_value = "text")]
    format: Format,
}

impl Args {
    /// What is missing, if too few proxies are connected.
    fn lack_of_proxies(&self, status: &Status) -> Option<String> {
        let wanted = self.proxies.unwrap_or((self.wait.is_some() || self.env.is_some()).into());
        let found = status.proxies.iter().filter(|proxy| self.env.is_none() || proxy.environment == self.env).count();
        let place = self.env.as_ref().map(|name| format!(" in environment {}", quoted(name))).unwrap_or_default();
        (found < wanted).then(|| match found {
            0 => format!("No proxy is connected{place}. `hourgate bootstrap` prints what an Envoy needs.\n"),
            _ => format!("Only {found} of {wanted} proxies are connected{place}.\n"),
        })
    }

    /// A config.toml that has errors or is being written may be the one that declares it.
    fn unknown_environment(&self, status: &Status) -> Option<Failure> {
        let (name, known) = self.env.as_ref().zip(status.environments.as_ref())?;
        let message = format!("there is no environment {}; give --env with one of: {}", quoted(name), known.join(", "));
        (status.converged && !known.contains(name)).then(|| Failure(printable(&message)))
    }
}

/// Exit with 0 if a URL answers 200, as a health check for images that have no curl
#[derive(clap::Args)]
#[command(after_help = "Example:\n  hourgate probe http://127.0.0.1:18001/readyz")]
pub struct ProbeArgs {
    /// An http:// URL with a port
    url: http::Uri,
}

#[derive(Deserialize)]
struct Status {
    converged: bool,
    refused: bool,
    reasons: Vec<String>,
    apis: Vec<Api>,
    diagnostics: Vec<Value>,
    /// Absent in an earlier release.
    environments: Option<Vec<String>>,
    proxies: Vec<Proxy>,
    #[serde(default, rename = "droppedEntries")]
    dropped_entries: u64,
}

#[derive(Deserialize)]
struct Api {
    file: String,
    state: String,
}

#[derive(Deserialize)]
struct Proxy {
    id: String,
    environment: Option<String>,
    protocol: String,
    synced: bool,
    /// Absent while `[traffic]` is off.
    traffic: Option<ProxyTraffic>,
}

#[derive(Deserialize)]
struct ProxyTraffic {
    problem: Option<String>,
}

pub fn read_duration(text: &str) -> Result<Timeout, String> {
    let parsed = duration::parse(text, Unit::Seconds);
    parsed.map(|parsed| parsed.limit).map_err(|problem| format!("it {problem}; write one such as 30s"))
}

pub fn probe(args: ProbeArgs) -> Answer {
    let (Some(address), Some(path)) = (args.url.authority(), args.url.path_and_query()) else {
        return Err(Failure("write the URL as http://HOST:PORT/PATH".into()));
    };
    block_on(async {
        let answer = get(address.as_str(), path.as_str(), PATIENCE).await;
        Ok(answer.inspect_err(|problem| output::remark(&format!("{}: {problem}\n", args.url))).is_ok())
    })
}

pub fn run(args: Args) -> Answer {
    let address = admin_client::address(&args.admin_address);
    block_on(async {
        let (status, json) = ask(&address, &args).await.map_err(|problem| {
            let remedy = "start `hourgate serve`, or give its address with --admin-address";
            Failure(format!("cannot get the status from {address}: {problem}; {remedy}"))
        })?;
        if let Some(failure) = args.unknown_environment(&status) {
            return Err(failure);
        }
        let lack = args.lack_of_proxies(&status);
        let is_fine = status.converged && lack.is_none();
        match args.format {
            Format::Json => output::json(&json)?,
            Format::Text => output::styled(&status.to_text(is_fine))?,
        }
        lack.filter(|_| status.converged).inspect(|lack| output::remark(lack));
        Ok(is_fine)
    })
}

async fn ask(address: &str, args: &Args) -> Result<(Status, Value), String> {
    let wait = args.wait;
    let allowed = wait.map_or(Duration::ZERO, |wait| wait.duration().unwrap_or(Duration::MAX));
    let (start, mut pause, mut must_refresh) = (Instant::now(), FIRST_PAUSE, wait.is_some());
    loop {
        let query = [must_refresh.then_some(("refresh", "true")), args.env.as_deref().map(|name| ("env", name))];
        let path =
            format!("/status?{}", Serializer::new(String::new()).extend_pairs(query.into_iter().flatten()).finish());
        let answer =
            get(address, &path, allowed.saturating_sub(start.elapsed()).max(PATIENCE)).await.and_then(|body| {
                let read =
                    serde_json::from_slice(&body).and_then(|json: Value| Ok((Status::deserialize(&json)?, json)));
                read.map_err(|_| "what answers there is not hourgate".into())
            });
        must_refresh &= answer.is_err();
        let is_settled = |(status, _): &(Status, Value)| {
            status.refused
                || args.unknown_environment(status).is_some()
                || (status.converged && args.lack_of_proxies(status).is_none())
        };
        if answer.as_ref().is_ok_and(is_settled) || start.elapsed() >= allowed {
            return answer;
        }
        tokio::time::sleep(pause).await;
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}

impl Status {
    fn about_traffic(&self) -> String {
        let silent =
            self.proxies.iter().filter_map(|proxy| Some((&proxy.id, proxy.traffic.as_ref()?.problem.as_ref()?)));
        let silent: Vec<_> = silent.collect();
        let silence = silent.split_first().map(|((id, problem), others)| match others.len() {
            0 => format!("proxy {id:?} {problem}"),
            count => format!("proxy {id:?}, like {}, {problem}", counted(count, "other", "others")),
        });
        let dropped = (self.dropped_entries > 0).then(|| {
            format!(
                "{} arrived too fast to be counted; raise `sample` under [traffic]",
                words::counted(self.dropped_entries, "request")
            )
        });
        silence
            .into_iter()
            .chain(dropped)
            .map(|line| format!("{NOTABLE}traffic{NOTABLE:#}: {}\n", printable(&line)))
            .collect()
    }

    fn to_text(&self, is_fine: bool) -> String {
        let (style, verdict) = if is_fine { (GOOD, "converged") } else { (BAD, "not converged") };
        let live = self.apis.iter().filter(|api| api.state == "live").count();
        let synced = self.proxies.iter().filter(|proxy| proxy.synced).count();
        let (apis, proxies) =
            (counted(self.apis.len(), "API", "APIs"), counted(self.proxies.len(), "proxy", "proxies"));
        let mut text = format!("{style}{verdict}{style:#}: {live} of {apis} live, {synced} of {proxies} in sync\n");
        let unwell = self.apis.iter().filter(|api| api.state != "live");
        let mut rows: Vec<_> =
            unwell.map(|api| vec![(BAD, printable(&api.state)), (Style::new(), printable(&api.file))]).collect();
        rows.extend(self.proxies.iter().filter(|proxy| !proxy.synced || self.proxies.len() <= LISTED_PROXIES).map(
            |proxy| {
                let environment = proxy.environment.as_deref().unwrap_or("no environment");
                let name = printable(&format!("proxy {:?} ({environment}, {})", proxy.id, proxy.protocol));
                vec![
                    if proxy.synced { (GOOD, "in sync".into()) } else { (NOTABLE, "behind".into()) },
                    (Style::new(), name),
                ]
            },
        ));
        text += &output::table(&rows);
        text.extend(self.reasons.iter().map(|reason| format!("{}\n", printable(reason))));
        text += &self.about_traffic();
        let warnings = self.diagnostics.iter().filter(|diagnostic| diagnostic["severity"] == "warning");
        let (spelled_out, others): (Vec<_>, Vec<_>) =
            warnings.partition(|warning| ONLY_WHILE_SERVING.iter().any(|code| warning["code"] == code.name()));
        for warning in spelled_out.iter().take(LISTED_WARNINGS) {
            let [file, message] =
                ["file", "message"].map(|field| printable(warning[field].as_str().unwrap_or_default()));
            text += &format!("{NOTABLE}warning{NOTABLE:#}: {file}: {message}\n");
        }
        match others.len() + spelled_out.len().saturating_sub(LISTED_WARNINGS) {
            0 => text,
            count => format!("{text}{QUIET}{}: see the status page{QUIET:#}\n", counted(count, "warning", "warnings")),
        }
    }
}
