//! The client for the admin ports of hourgate's replicas and of Envoy.

use std::collections::{BTreeSet, HashSet};
use std::net::{SocketAddr, ToSocketAddrs};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use reqwest::{Method, StatusCode, redirect};
use url::form_urlencoded::Serializer;

use crate::app::admin::hosts::FROM_COMMAND;
use crate::app::admin::queries;
use crate::app::cli::flags::DEFAULT_ADMIN_ADDRESS;
use crate::app::cli::{Failure, block_on, output, reachable};
use crate::app::http::{self, Trusted, root_cause};
use crate::base::printable;
use crate::report::route::routing::{Explained, RouteQuery};
use crate::traffic::proto::{Pools, TimedOutRequest, record::Content};
use crate::traffic::{RouteKey, Summary, backends, format};

/// A summary of 10,000 busy routes takes seconds.
const QUERY_TIMEOUT: Duration = Duration::from_secs(60);

pub const NOT_HOURGATE: &str = "what answers there is not hourgate";
pub const START_A_SERVER: &str = "start `hourgate serve`, or give its address with --admin-address";
const LEAVE_IT_OUT: &str = "leave it out to do without its part of the traffic";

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

/// Turns what the user gave, which may be a URL or a wildcard address, into a `HOST:PORT` to connect to.
pub fn address(given: &str) -> String {
    reachable(given.trim().trim_start_matches("http://").trim_end_matches('/'))
}

/// Appends to `path` the parameters that have a value.
pub fn with_query(path: &str, parameters: &[(&str, Option<&str>)]) -> String {
    let pairs = parameters.iter().filter_map(|&(name, value)| Some((name, value?)));
    format!("{path}?{}", Serializer::new(String::new()).extend_pairs(pairs).finish())
}

/// Reads the body only if the status is 200 or [`queries::CANNOT_ANSWER`].
async fn exchange(method: Method, address: &str, path: &str, timeout: Duration) -> Result<(StatusCode, Bytes), String> {
    // A URL with no port would go to port 80, where the gateway itself may answer.
    if address.rsplit_once(':').is_none_or(|(_, port)| port.parse::<u16>().is_err()) {
        return Err("invalid socket address".into());
    }
    let client = http::client(timeout, &Trusted::default(), redirect::Policy::none())?;
    let request = client.request(method, format!("http://{address}{path}"));
    let response = request.header(FROM_COMMAND, "1").send().await.map_err(root_cause)?;
    match response.status() {
        status @ (StatusCode::OK | queries::CANNOT_ANSWER) => Ok((status, response.bytes().await.map_err(root_cause)?)),
        status => Ok((status, Bytes::new())),
    }
}

pub async fn get(address: &str, path: &str, timeout: Duration) -> Result<Bytes, String> {
    call(Method::GET, address, path, timeout).await
}

pub async fn call(method: Method, address: &str, path: &str, timeout: Duration) -> Result<Bytes, String> {
    match exchange(method, address, path, timeout).await? {
        (StatusCode::OK, body) => Ok(body),
        (status, _) => Err(format!("it answers {status}")),
    }
}

impl Replicas {
    pub fn are_several(&self) -> bool {
        self.all_replicas || self.admin_address.len() > 1
    }

    pub fn addresses(&self) -> Result<Vec<String>, Failure> {
        let mut addresses = Vec::new();
        for name in self.admin_address.iter().map(|given| address(given)) {
            if !self.all_replicas {
                addresses.push(name);
                continue;
            }
            let found = name.to_socket_addrs().map_err(|error| format!("cannot resolve {name}: {error}"))?;
            let all: BTreeSet<SocketAddr> = found.collect();
            // A server that has both kinds of address may listen on IPv4 alone.
            let has_ipv4 = all.iter().any(SocketAddr::is_ipv4);
            addresses.extend(all.iter().filter(|each| each.is_ipv4() == has_ipv4).map(ToString::to_string));
        }
        Ok(addresses)
    }

    /// Asks all `addresses` at once, and returns each one's answer in order. `read` decodes a body.
    fn ask<T>(
        addresses: &[String],
        path: &str,
        read: impl Fn(&[u8]) -> Option<T>,
    ) -> Result<Vec<Result<T, String>>, Failure> {
        let ask = async |address: &String| {
            let problem = match exchange(Method::GET, address, path, QUERY_TIMEOUT).await {
                Ok((StatusCode::OK, body)) => match read(&body) {
                    Some(answer) => return Ok(answer),
                    None => NOT_HOURGATE.into(),
                },
                Ok((queries::CANNOT_ANSWER, why)) => return Err(printable(String::from_utf8_lossy(&why).trim())),
                Ok((status, _)) => format!("it answers {status}"),
                Err(problem) => problem,
            };
            let remedy = if addresses.len() == 1 { START_A_SERVER } else { LEAVE_IT_OUT };
            Err(format!("cannot ask {address}: {problem}; {remedy}"))
        };
        block_on(async { Ok(join_all(addresses.iter().map(ask)).await) })
    }

    /// The replicas' traffic, merged. Every replica must answer, or a part of the traffic would pass for the whole.
    pub fn summary(&self, window: Option<Duration>, route: Option<RouteKey>) -> Result<Summary, Failure> {
        let (seconds, route) = (window.map(|window| window.as_secs().to_string()), route.map(|key| key.to_string()));
        let path = with_query(queries::TRAFFIC, &[("window", seconds.as_deref()), ("route", route.as_deref())]);
        let all = Replicas::ask(&self.addresses()?, &path, |body| Summary::decode(body).ok())?;
        let all = all.into_iter().collect::<Result<Vec<Summary>, String>>()?;
        if all.iter().any(|other| !other.has_limits_of(&all[0])) {
            output::remark("The replicas differ in their routes or timeouts. The first one's are shown.\n");
        }
        let mut servers = HashSet::new();
        let mut all = all.into_iter().filter(|summary| servers.insert(summary.server));
        let mut sum = all.next().unwrap_or_default();
        all.for_each(|other| sum.merge(other));
        Ok(sum)
    }

    /// The replicas' pools of addresses, merged. As for traffic, every replica must answer.
    pub fn pools(&self) -> Result<Pools, Failure> {
        let read = |body: &[u8]| match format::decode(body) {
            Ok(Content::Pools(pools)) => Some(pools),
            _ => None,
        };
        let all = Replicas::ask(&self.addresses()?, queries::BACKENDS, read)?;
        let (mut all, mut servers) = (all.into_iter().collect::<Result<Vec<Pools>, String>>()?, HashSet::new());
        all.retain(|replica| servers.insert(replica.server));
        Ok(Pools {
            server: 0,
            silent_proxies: all.iter().map(|replica| replica.silent_proxies).fold(0, u32::saturating_add),
            pools: backends::merge(all.into_iter().flat_map(|replica| replica.pools)),
        })
    }

    /// The latest timeouts of the replicas that answer, the newest first.
    pub fn timeouts(&self) -> Result<Vec<TimedOutRequest>, Failure> {
        let read = |body: &[u8]| match format::decode(body) {
            Ok(Content::LatestTimeouts(latest)) => Some(latest.requests),
            _ => None,
        };
        let answers = Replicas::ask(&self.addresses()?, queries::TIMEOUTS, read)?;
        for problem in answers.iter().filter_map(|answer| answer.as_ref().err()) {
            if answers.iter().all(Result::is_err) {
                return Err(Failure(problem.clone()));
            }
            output::remark(&format!("Some timeouts may be missing: {problem}.\n"));
        }
        let mut all: Vec<TimedOutRequest> = answers.into_iter().flatten().flatten().collect();
        all.sort_by_key(|timeout| std::cmp::Reverse(timeout.start_millis.saturating_add(timeout.ended / 1000)));
        all.dedup();
        Ok(all)
    }

    /// The first replica's answer.
    pub fn explain(&self, RouteQuery { method, path, host, env }: &RouteQuery) -> Result<Explained, Failure> {
        let (host, env) = (host.as_deref(), env.as_deref());
        let path = with_query(
            queries::EXPLAIN,
            &[("method", Some(method)), ("path", Some(path)), ("host", host), ("env", env)],
        );
        Ok(Replicas::ask(&self.addresses()?[..1], &path, |body| serde_json::from_slice(body).ok())?.remove(0)?)
    }
}
