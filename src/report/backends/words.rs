//! Sentences about a pool and its addresses.

use std::cmp::Ordering;
use std::time::Duration;

use crate::base::counted;
use crate::report::traffic::failures;
use crate::report::traffic::words::{self, latency, percent, quantile};
use crate::traffic::backends::{Assessed, Assessment, Canary, State};
use crate::traffic::proto::{Member, Overload, Pool};
use crate::traffic::stats::comparison::{fault_share, faults, latency_ratio};
use crate::traffic::stats::failing::{self, FEWEST};
use crate::traffic::{Cause, Tally};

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

pub fn is_overloaded(pool: &Pool, overload @ Overload { in_flight, quick_in_flight, .. }: &Overload) -> String {
    let (name, state) = (pool_name(pool), overload_state(overload));
    format!("{name} {state}: up to {in_flight} requests in flight, where it was quick with {quick_in_flight}")
}

pub fn overload_state(overload: &Overload) -> String {
    let state = match overload.addresses_down as usize {
        0 if overload.has_demand_risen => "overloaded".into(),
        0 => "slow on every address".into(),
        down => format!("overloaded with {} down", counted(down, "address", "addresses")),
    };
    if overload.is_over { format!("was {state}, and has recovered") } else { format!("is {state}") }
}

pub fn why_out(pool: &Pool, member: &Member) -> &'static str {
    match (pool.has_ejection, member.is_unreachable()) {
        (true, true) => "ejected, as connections to it failed",
        (true, false) => "ejected after failed requests",
        (false, _) => "it fails its health check",
    }
}

pub fn why_all_are_out(pool: &Pool) -> &'static str {
    if pool.has_ejection { "are ejected" } else { "fail their health check" }
}

pub fn overload(overload: &Overload) -> String {
    let [slow, quick] = [overload.micros, overload.quick_micros].map(|micros| latency(Duration::from_micros(micros)));
    let each = if overload.proxies > 1 { format!(", for each of {} proxies", overload.proxies) } else { String::new() };
    let times = format!("as the requests in flight rose: from {quick} to {slow} and more");
    let remedy =
        format!("shed the excess with `circuitBreakers = {{ maxRequests = {} }}`{each}", overload.max_requests());
    if overload.addresses_down > 0 {
        return format!("The addresses that are left slowed down {times}. Bring back what is down, or {remedy}.");
    }
    let seen =
        format!("All its addresses slowed down together {times}. No single address and no timeout is the cause.");
    if overload.has_demand_risen {
        return format!("{seen} Add capacity, or {remedy}. That is about as many as it can serve quickly.");
    }
    format!(
        "{seen} But it has been quick at about this rate of requests, so first look for something slow that they all \
         wait for, such as a database. A breaker would not help with that. Only if it is overload, add capacity or {remedy}."
    )
}

pub fn panic(assessed: &Assessed) -> String {
    let advice = match (assessed.pool.has_ejection, assessed.is_serving()) {
        _ if assessed.has_outlier() => "That includes the ones that are truly sick.",
        (true, true) => "The requests succeed, as after a rolling restart, so this ends by itself.",
        (true, false) => "Look for what they have in common. `hourgate traffic` says how the requests fail.",
        (false, _) => "Check that they run, and any `health` path.",
    };
    format!("So many addresses {} that all get requests again. {advice}", why_all_are_out(&assessed.pool))
}

/// Why an address that is not healthy has its state.
pub fn evidence(
    Assessed { pool, .. }: &Assessed,
    Assessment { member, tally, peers, state, stands_out, .. }: &Assessment,
) -> String {
    let proxies = match (member.out_at, pool.proxies) {
        (_, ..=1) => "The proxy".to_owned(),
        (some, all) => format!("{some} of {}", counted(all as usize, "proxy", "proxies")),
    };
    let mut own = format!("{}: {}.", failures::share(tally), failures::listed(tally));
    if u64::from(member.failed_in_a_row) >= FEWEST && tally.failed() < tally.requests() {
        own += &format!(" The last {} all did.", member.failed_in_a_row);
    }
    let of_peers =
        if peers.requests() > 0 { format!(" Its peers failed {}.", fault_percent(peers)) } else { String::new() };
    match state {
        _ if !member.has_address() => {
            format!("{proxies} got no address for it. Check the name, and that it resolves where Envoy runs.")
        }
        State::Out => {
            let is_like_its_peers = failing::cause(peers).is_some() && fault_share(tally) <= 2.0 * fault_share(peers);
            let figures = match member.is_unreachable() {
                // Any other failures are from before it stopped.
                true if tally.by_cause()[Cause::Unreachable] == 0 => " Check that it runs.".into(),
                false if tally.failed() == 0 => String::new(),
                false if is_like_its_peers => {
                    format!(" {own}{of_peers} So it is no worse than they are: look for what they have in common.")
                }
                _ => format!(" {own}{of_peers}"),
            };
            let until = if pool.has_ejection { "its ejection is over" } else { "it passes its health check" };
            format!("{proxies} stopped sending it requests, until {until}.{figures}")
        }
        State::Failing if member.is_unreachable() => "Connections to it fail. Check that it runs.".into(),
        State::Failing if tally.failed() == 0 => "It fails its health check.".into(),
        State::Failing if *stands_out && pool.is_canary(member) => {
            format!("{own}{of_peers} Set the canary's `weight` to 0 to take it out.")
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
