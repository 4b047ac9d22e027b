//! Failed requests in words: how they failed, and what to look at.

use std::cmp::Reverse;

use enum_map::EnumMap;
use serde_json::Value;

use super::words::{counted, number, percent};
use crate::base::{duration::window_text, joined};
use crate::traffic::incident::Latest;
use crate::traffic::proto::Member;
use crate::traffic::stats::tally::REJECTIONS;
use crate::traffic::{Cause, Failure, Incident, Tally};

/// What is said of one way to fail.
struct Wording {
    /// Its key in `failureDetails`, unless its cause says all.
    key: Option<&'static str>,
    /// Follows a count of requests.
    text: &'static str,
    advice: &'static str,
}

const LOOK_AT_ADDRESSES: &str = "`hourgate backends` shows whether one address is the cause.";
const TIMED_OUT: Wording =
    Wording { key: None, text: "timed out", advice: "`hourgate suggest` says whether the limit is the cause." };

fn wording(failure: Failure) -> Wording {
    let (key, text, advice) = match failure {
        Failure::Deadline => (None, "cut off by the caller's deadline", LOOK_AT_ADDRESSES),
        Failure::Abandoned => (None, "abandoned by the caller", LOOK_AT_ADDRESSES),
        Failure::ServerError => (None, "answered with a server error", LOOK_AT_ADDRESSES),
        Failure::CircuitBreaker => (
            Some("circuitBreaker"),
            "shed by a circuit breaker",
            "If `hourgate backends` shows the usual times, the breaker is too small for the load. If not, mend the backend first.",
        ),
        Failure::RetryBudget => (Some("retryBudget"), "shed by the retry budget", LOOK_AT_ADDRESSES),
        Failure::Memory => {
            (Some("memory"), "shed at Envoy's memory limit", "`hourgate bootstrap --max-heap-mib` sets that limit.")
        }
        Failure::Dns => (
            Some("dns"),
            "unreachable, as DNS gave no address",
            "Check the name in `urls`, and that it resolves where Envoy runs.",
        ),
        Failure::Refused => (
            Some("refused"),
            "unreachable, as the connection was refused",
            "Check that the backend runs, and the port in `urls`.",
        ),
        Failure::Certificate => (
            Some("certificate"),
            "unreachable, as the backend's TLS certificate is not trusted",
            "Check its name and expiry, and that `trustedCertPath` has its CA.",
        ),
        Failure::Tls => (
            Some("tls"),
            "unreachable, as TLS failed",
            "Check that the port speaks TLS, in a version that [router.upstream.tls] allows, and asks for no client certificate.",
        ),
        Failure::Reset => (
            Some("reset"),
            "unreachable, as the connection was reset",
            "The backend crashed, closes idle connections before `poolIdle`, or speaks another protocol.",
        ),
        Failure::Connection => (
            Some("connection"),
            "unreachable, as the connection failed",
            "Check that the backend runs, and that Envoy can reach its `urls`.",
        ),
    };
    Wording { key, text, advice }
}

/// Each way in which some of the requests failed, with its cause and count. The commonest is first.
fn ways(tally: &Tally) -> Vec<(Cause, Wording, u64)> {
    let others = tally.failures.iter().map(|(failure, count)| (failure.cause(), wording(failure), *count));
    let mut all: Vec<_> = others.chain([(Cause::Timeout, TIMED_OUT, tally.timed_out())]).collect();
    all.retain(|(.., count)| *count > 0);
    all.sort_by_key(|(.., count)| Reverse(*count));
    all
}

/// "59 shed, 40 deadline".
pub fn brief(counts: EnumMap<Cause, u64>) -> String {
    let mut causes: Vec<_> = counts.into_iter().filter(|(_, count)| *count > 0).collect();
    causes.sort_by_key(|(_, count)| Reverse(*count));
    joined(causes.into_iter().map(|(cause, count)| format!("{} {}", number(count), cause.name())), ", ")
}

/// "59 shed by a circuit breaker; 40 cut off by the caller's deadline".
pub fn listed(tally: &Tally) -> String {
    joined(ways(tally).into_iter().map(|(_, way, count)| format!("{} {}", number(count), way.text)), "; ")
}

/// "99 of 100 requests (99%) failed in the last 1m", and then each way if `are_listed` or there are several.
pub fn lately(Latest { tally, span }: &Latest, are_listed: bool) -> String {
    let how = if are_listed || ways(tally).len() > 1 { format!(": {}", listed(tally)) } else { String::new() };
    format!("{} in the last {}{how}.", share(tally), window_text(*span))
}

/// "99 of 100 requests (99%) failed".
pub fn share(tally: &Tally) -> String {
    let (failed, requests) = (tally.failed(), tally.requests());
    format!("{} of {} ({}) failed", number(failed), counted(requests, "request"), percent(failed, requests))
}

/// "is failing (99%): mostly shed by a circuit breaker", which names the commonest way to fail by `cause`.
pub fn is_failing(tally: &Tally, cause: Option<Cause>) -> String {
    format!("is failing ({}): {}", percent(tally.failed(), tally.requests()), main_way(tally, cause))
}

pub fn main_way(tally: &Tally, cause: Option<Cause>) -> String {
    let found = ways(tally).into_iter().find(|(its, ..)| cause.is_none_or(|cause| *its == cause));
    let Some((_, way, count)) = found else { return String::new() };
    let degree = match tally.failed() {
        failed if count == failed => "",
        failed if 2 * count > failed => "mostly ",
        _ => "often ",
    };
    format!("{degree}{}", way.text)
}

/// What to look at, for the commonest way to fail by `cause`.
pub fn advice(tally: &Tally, cause: Cause) -> Option<&'static str> {
    ways(tally).into_iter().find(|(its, ..)| *its == cause).map(|(_, way, _)| way.advice)
}

/// How an address's latest failed request failed.
pub fn latest_way(member: &Member) -> &'static str {
    member.latest_failure().map_or(TIMED_OUT, wording).text
}

/// The other API that a route's timeouts seem to wait for, if there is one.
pub fn other_api(incident: &Incident) -> Option<String> {
    let seen = match &incident.inner_call {
        Some(inner) => format!(
            "About as many callers gave up on {} after about as long, so the backend is probably waiting for that route.",
            inner.text()
        ),
        None => {
            format!("{} is keeping requests waiting as long, and the backend may call it.", incident.slow_api.as_ref()?)
        }
    };
    Some(format!("{seen} That is no reason to raise a limit: look there first, with `hourgate backends`."))
}

/// "12 with 401, 3 with 404", or `None` if there was no such reply.
pub fn rejections(counts: [u64; REJECTIONS.len()]) -> Option<String> {
    let given = REJECTIONS.into_iter().zip(counts).filter(|(_, count)| *count > 0);
    given
        .map(|(status, count)| format!("{} with {status}", number(count)))
        .reduce(|text, next| format!("{text}, {next}"))
}

pub fn json(tally: &Tally) -> Value {
    tally.by_cause().into_iter().map(|(cause, count)| (cause.name(), count)).collect()
}

pub fn details_json(tally: &Tally) -> Value {
    tally.failures.iter().filter_map(|(failure, count)| Some((wording(failure).key?, *count))).collect()
}
