//! Sentences about a pool and its addresses.

use std::cmp::Ordering;
use std::time::Duration;

use crate::base::counted;
use crate::report::traffic::failures;
use crate::report::traffic::words::{self, latency, percent, quantile};
use crate::traffic::Tally;
use crate::traffic::backends::{Assessed, Assessment, Canary, State};
use crate::traffic::proto::{Member, Overload, Pool};
use crate::traffic::stats::comparison::{faults, latency_ratio};

/// "Orders (sandbox) in staging".
pub fn pool_name(pool: &Pool) -> String {
    format!("{}{}", pool.api, words::place(&pool.side, &pool.environment))
}

pub fn url<'a>(pool: &'a Pool, member: &Member) -> &'a str {
    member.url.and_then(|url| pool.urls.get(url as usize)).map_or("-", String::as_str)
}

pub fn main_url(pool: &Pool) -> &str {
    pool.main_url.and_then(|url| pool.urls.get(url as usize)).map_or("-", String::as_str)
}

pub fn is_overloaded(pool: &Pool, Overload { in_flight, quick_in_flight, .. }: &Overload) -> String {
    format!(
        "{} is overloaded: {in_flight} requests in flight, where it is quick with {quick_in_flight}",
        pool_name(pool)
    )
}

pub fn why_out(pool: &Pool) -> &'static str {
    if pool.has_ejection { "ejected after failed requests" } else { "it fails its health check" }
}

pub fn overload(overload: &Overload) -> String {
    let [slow, quick] = [overload.micros, overload.quick_micros].map(|micros| latency(Duration::from_micros(micros)));
    let each = if overload.proxies > 1 { format!(", for each of {} proxies", overload.proxies) } else { String::new() };
    format!(
        "All its addresses slowed down together as the requests in flight rose: {quick} with {}, and {slow} with {}. \
         No single address and no timeout is the cause. Add capacity, or shed the excess with \
         `circuitBreakers = {{ maxRequests = {} }}`{each}.",
        overload.quick_in_flight,
        overload.in_flight,
        overload.max_requests(),
    )
}

pub fn panic(pool: &Pool) -> String {
    let (state, advice) = if pool.has_ejection {
        ("are ejected", "Look for what they have in common, such as a service that they call.")
    } else {
        ("fail their health check", "Check that they run, and any `health` path.")
    };
    format!("So many addresses {state} that all get requests again. {advice}")
}

/// Why an address that is not healthy has its state.
pub fn evidence(
    Assessed { pool, .. }: &Assessed,
    Assessment { member, tally, peers, state, stands_out }: &Assessment,
) -> String {
    let proxies = match (member.out_at, pool.proxies) {
        (_, ..=1) => "The proxy".to_owned(),
        (some, all) => format!("{some} of {}", counted(all as usize, "proxy", "proxies")),
    };
    let own = format!("{}: {}.", failures::share(tally), failures::listed(tally));
    let of_peers =
        if peers.requests() > 0 { format!(" Its peers failed {}.", fault_percent(peers)) } else { String::new() };
    match state {
        _ if !member.has_address() => {
            format!("{proxies} got no address for it. Check the name, and that it resolves where Envoy runs.")
        }
        State::Out => {
            let figures = if tally.failed() > 0 { format!(" {own}{of_peers}") } else { String::new() };
            let until = if pool.has_ejection { "its ejection is over" } else { "it passes its health check" };
            format!("{proxies} stopped sending it requests, until {until}.{figures}")
        }
        State::Failing if *stands_out || peers.requests() == 0 => own + &of_peers,
        State::Failing => format!("{own}{of_peers} So look for what they have in common."),
        State::Slow | State::Healthy => {
            format!("Its median time is {}, and its peers' is {}.", median(tally), median(peers))
        }
    }
}

fn median(tally: &Tally) -> String {
    quantile(tally.quantile(500))
}

fn fault_percent(tally: &Tally) -> String {
    percent(faults(tally), tally.requests())
}

pub fn canary(pool: &Pool, Canary { url, tally, main, comparison }: &Canary) -> String {
    let ratio = latency_ratio(tally, main).unwrap_or(1.0);
    let latency = match comparison.latency {
        Ordering::Greater => Some(format!("is {ratio:.1} times slower")),
        Ordering::Less => Some(format!("is {:.1} times quicker", 1.0 / ratio)),
        Ordering::Equal => None,
    };
    let errors = match comparison.failures {
        Ordering::Greater => Some("fails more often"),
        Ordering::Less => Some("fails less often"),
        Ordering::Equal => None,
    };
    let (canary, main_url) = (pool.urls.get(*url).map_or("-", String::as_str), main_url(pool));
    let verdict = match (latency, errors) {
        (Some(latency), Some(errors)) => format!("The canary {canary} {latency} than {main_url}, and {errors}."),
        (Some(latency), None) => {
            format!("The canary {canary} {latency} than {main_url}. Their errors cannot be told apart.")
        }
        (None, Some(errors)) => {
            format!("The canary {canary} {errors} than {main_url}. Their times cannot be told apart.")
        }
        (None, None) => format!("The requests so far cannot tell the canary {canary} from {main_url}."),
    };
    format!(
        "{verdict} Median {} against {}; {} failed against {}; {} against {}.",
        median(tally),
        median(main),
        fault_percent(tally),
        fault_percent(main),
        words::counted(tally.requests(), "request"),
        words::number(main.requests()),
    )
}
