//! Asks running servers, on their admin ports.

use std::collections::{BTreeSet, HashSet};
use std::net::{SocketAddr, ToSocketAddrs};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use http::Method;
use http_body_util::{BodyExt, Empty};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use url::form_urlencoded::Serializer;

use crate::app::admin::hosts::FROM_COMMAND;
use crate::app::admin::questions::{self, Explained};
use crate::app::cli::flags::DEFAULT_ADMIN_ADDRESS;
use crate::app::cli::{Failure, block_on, output, reachable};
use crate::base::text::printable;
use crate::report::route::routing::Question;
use crate::traffic::format;
use crate::traffic::proto::{TimedOutRequest, record::Content};
use crate::traffic::route::RouteKey;
use crate::traffic::summary::Summary;

/// A summary of 10,000 busy routes takes seconds.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct Replicas {
    /// A running server's admin address; repeat it for replicas
    #[arg(long, env = "HOURGATE_ADMIN_ADDRESS", value_name = "HOST:PORT", value_delimiter = ',')]
    #[arg(default_value = DEFAULT_ADMIN_ADDRESS)]
    admin_address: Vec<String>,
    /// Ask each IP address that the name in --admin-address has, such as a scaled service's
    #[arg(long)]
    all_replicas: bool,
}

/// As it can be connected to.
pub fn address(given: &str) -> String {
    let address = given.trim().trim_start_matches("http://").trim_end_matches('/');
    address.parse().map_or_else(|_| address.into(), |address| reachable(address).to_string())
}

async fn exchange(
    method: Method,
    address: &str,
    path: &str,
    patience: Duration,
) -> Result<(http::StatusCode, Bytes), String> {
    let exchange = async {
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(TcpStream::connect(address).await?)).await?;
        tokio::spawn(connection);
        let request = http::Request::builder().method(method).uri(path).header("host", address);
        let request = request.header(FROM_COMMAND, "1").body(Empty::<Bytes>::new())?;
        let (head, body) = sender.send_request(request).await?.into_parts();
        let is_wanted = [http::StatusCode::OK, questions::CANNOT_ANSWER].contains(&head.status);
        Ok::<_, Box<dyn std::error::Error>>((
            head.status,
            if is_wanted { body.collect().await?.to_bytes() } else { Bytes::new() },
        ))
    };
    let answer = tokio::time::timeout(patience, exchange).await.map_err(|_| "it does not answer")?;
    answer.map_err(|error| error.to_string())
}

pub async fn get(address: &str, path: &str, patience: Duration) -> Result<Bytes, String> {
    call(Method::GET, address, path, patience).await
}

pub async fn call(method: Method, address: &str, path: &str, patience: Duration) -> Result<Bytes, String> {
    match exchange(method, address, path, patience).await? {
        (http::StatusCode::OK, body) => Ok(body),
        (status, _) => Err(format!("it answers {status}")),
    }
}

impl Replicas {
    pub fn are_several(&self) -> bool {
        self.all_replicas || self.admin_address.len() > 1
    }

    pub fn addresses(&self) -> Result<Vec<String>, Failure> {
        let given = self.admin_address.iter().map(|given| address(given));
        if !self.all_replicas {
            return Ok(given.collect());
        }
        let resolve = |name: String| {
            let found = name.to_socket_addrs().map_err(|error| Failure(format!("cannot resolve {name}: {error}")))?;
            let all: BTreeSet<SocketAddr> = found.collect();
            // A server that has both kinds of address may listen on IPv4 alone.
            let has_ipv4 = all.iter().any(SocketAddr::is_ipv4);
            Ok(all.iter().filter(|each| each.is_ipv4() == has_ipv4).map(ToString::to_string).collect::<Vec<_>>())
        };
        Ok(given.map(resolve).collect::<Result<Vec<_>, Failure>>()?.concat())
    }

    /// What each answers.
    fn ask<T>(
        addresses: &[String],
        path: &str,
        query: &[(&str, Option<String>)],
        read: impl Fn(&[u8]) -> Option<T>,
    ) -> Result<Vec<Result<T, Failure>>, Failure> {
        let pairs = query.iter().filter_map(|(name, value)| Some((name, value.as_ref()?)));
        let path = format!("{path}?{}", Serializer::new(String::new()).extend_pairs(pairs).finish());
        let ask = async |address: &String| {
            let problem = match exchange(Method::GET, address, &path, PATIENCE).await {
                Ok((http::StatusCode::OK, body)) => match read(&body) {
                    Some(answer) => return Ok(answer),
                    None => "what answers there is not hourgate".into(),
                },
                Ok((questions::CANNOT_ANSWER, why)) => {
                    return Err(Failure(printable(String::from_utf8_lossy(&why).trim())));
                }
                Ok((status, _)) => format!("it answers {status}"),
                Err(problem) => problem,
            };
            let remedy = match addresses {
                [_] => "start `hourgate serve`, or give its address with --admin-address",
                _ => "leave it out to do without its part of the traffic",
            };
            Err(Failure(format!("cannot ask {address}: {problem}; {remedy}")))
        };
        block_on(async { Ok(join_all(addresses.iter().map(ask)).await) })
    }

    /// Each must answer, as some of the traffic would pass for all of it.
    pub fn summary(&self, window: Option<Duration>, route: Option<RouteKey>) -> Result<Summary, Failure> {
        let query = [
            ("window", window.map(|window| window.as_secs().to_string())),
            ("route", route.map(|key| key.to_string())),
        ];
        let all = Replicas::ask(&self.addresses()?, questions::TRAFFIC, &query, |body| Summary::decode(body).ok())?;
        let all = all.into_iter().collect::<Result<Vec<Summary>, Failure>>()?;
        if all.iter().any(|other| !other.has_limits_of(&all[0])) {
            output::remark("The replicas differ in their routes or timeouts. The first one's are shown.\n");
        }
        let mut servers = HashSet::new();
        let mut all = all.into_iter().filter(|summary| servers.insert(summary.server));
        let mut sum = all.next().unwrap_or_default();
        all.for_each(|other| sum.merge(other));
        Ok(sum)
    }

    /// The newest first, from the replicas that answer.
    pub fn timeouts(&self) -> Result<Vec<TimedOutRequest>, Failure> {
        let read = |body: &[u8]| match format::decode(body) {
            Ok(Content::LatestTimeouts(latest)) => Some(latest.requests),
            _ => None,
        };
        let (answers, failures): (Vec<_>, Vec<_>) =
            Replicas::ask(&self.addresses()?, questions::TIMEOUTS, &[], read)?.into_iter().partition(Result::is_ok);
        for Failure(problem) in failures.into_iter().filter_map(Result::err) {
            if answers.is_empty() {
                return Err(Failure(problem));
            }
            output::remark(&format!("Some timeouts may be missing: {problem}.\n"));
        }
        let mut all: Vec<TimedOutRequest> = answers.into_iter().flatten().flatten().collect();
        all.sort_by_key(|timeout| std::cmp::Reverse(timeout.start_millis.saturating_add(timeout.ended / 1000)));
        all.dedup();
        Ok(all)
    }

    /// The first replica's answer.
    pub fn explain(&self, Question { method, path, host, env }: &Question) -> Result<Explained, Failure> {
        let query = [
            ("method", Some(method.clone())),
            ("path", Some(path.clone())),
            ("host", host.clone()),
            ("env", env.clone()),
        ];
        let mut answers = Replicas::ask(&self.addresses()?[..1], questions::EXPLAIN, &query, |body| {
            serde_json::from_slice(body).ok()
        })?;
        answers.remove(0)
    }
}
