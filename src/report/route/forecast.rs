//! What becomes of a request when its backend is slow or sick, in sentences.

use crate::base::{Timeout, counted, joined};
use crate::input::config::route::retries::SMALLEST_BUDGET;
use crate::input::config::{Balance, Check, EjectOn, Router, Timer};
use crate::model::policy::addresses::Ejectable;
use crate::model::{MethodKind, Mode, Policy, Refusal, Route};

pub struct Forecast {
    /// The answer to "what happens if the backend hangs?".
    pub verdict: String,
    /// What the route's hedge, retries, health settings and deadline add to that.
    pub details: Vec<String>,
}

impl Forecast {
    pub fn new(route: &Route, router: &Router) -> Forecast {
        let policy = &*route.policy;
        if let Some(refusal) = route.refusal() {
            let verdict = match refusal {
                Refusal::Hidden => "This route is hidden, so the request gets 404 and never reaches a backend.",
                Refusal::Closed => "This route is closed, so the request gets 401 and never reaches the backend.",
            };
            return Forecast { verdict: verdict.into(), details: Vec::new() };
        }
        let of_attempts = match policy.mode.value {
            Mode::Async => vec![async_failure(policy)],
            _ => vec![hedge(policy), connect_failure(policy), reset(policy), listed_statuses(policy), repeated(route)],
        };
        let of_backend = [
            budget(policy, router),
            balance(policy),
            ejection(policy, router),
            health_check(policy, router),
            failover(policy),
            deadline(route, router),
        ];
        Forecast { verdict: verdict(policy), details: of_attempts.into_iter().chain(of_backend).flatten().collect() }
    }
}

/// The number of attempts that are made on a backend which never answers.
pub fn attempts_on_hang(policy: &Policy) -> u64 {
    1 + policy.retries.value.as_ref().filter(|retries| retries.on_reset).map_or(0, |retries| u64::from(retries.count))
}

fn all_of(count: u64) -> String {
    if count == 2 { "both".into() } else { format!("all {count}") }
}

fn times(each: Timeout, count: u64) -> Timeout {
    each.millis().map_or(Timeout::Off, |each| Timeout::Millis(each.saturating_mul(count)))
}

/// The limit and name of the timer that ends a stalled request. `of_attempts` is a per-attempt timer over all attempts.
fn first_to_fire(policy: &Policy, of_attempts: (Timeout, &'static str)) -> (Timeout, &'static str) {
    let limit = |timer: Timer| (policy.timeout(timer), timer.key());
    let mut running = vec![of_attempts, limit(Timer::Total), limit(Timer::Idle)];
    match policy.mode.value {
        Mode::Async => running.clear(),
        Mode::Streaming { longest } => running.push((longest, "maxStreaming")),
        Mode::Plain => {}
    }
    running.into_iter().fold(limit(Timer::Route), |first, next| if next.0 < first.0 { next } else { first })
}

fn first_to_end_hang(policy: &Policy) -> (Timeout, &'static str) {
    first_to_fire(policy, (times(policy.timeout(Timer::PerTry), attempts_on_hang(policy)), Timer::PerTry.key()))
}

fn timeout_status(policy: &Policy) -> u32 {
    policy.reply.value.as_ref().and_then(|reply| reply.status).unwrap_or(504)
}

fn verdict(policy: &Policy) -> String {
    let (status, attempts) = (timeout_status(policy), attempts_on_hang(policy));
    let all = all_of(attempts);
    let outcome = match (first_to_end_hang(policy), policy.mode.value) {
        ((Timeout::Off, _), _) => "no timeout ends the wait".into(),
        ((limit, _), Mode::Async) => return format!("The client gets 202 at once, and the backend has {limit}."),
        ((limit, "perTry"), _) if attempts > 1 => {
            format!("`perTry` fires on {all} attempts, and the client gets {status} after about {limit}")
        }
        ((limit, name), _) => format!("`{name}` fires first, and the client gets {status} after {limit}"),
    };
    format!("If the backend never answers, {outcome}.")
}

fn hedge(policy: &Policy) -> Option<String> {
    let after = Some(policy.timeout(Timer::Hedge)).filter(|after| *after < first_to_end_hang(policy).0)?;
    let place = match policy.backend.value.targets.len() {
        2.. if policy.backend.value.failover => "the next URL",
        2.. => "another address",
        _ if policy.backend.value.has_names => "another address if the name has one",
        _ => "the same address",
    };
    let more = match policy.further_attempts() {
        1 => String::new(),
        count => format!(" Each retry can be a hedge too, so up to {} attempts run at once.", count + 1),
    };
    Some(format!(
        "With no response after {after}, `hedge` sends a second attempt to {place}, and the earlier answer wins.{more}"
    ))
}

fn connect_failure(policy: &Policy) -> Option<String> {
    let attempts = u64::from(policy.retries.value.as_ref()?.count) + 1;
    let all = all_of(attempts);
    let connects = (times(policy.timeout(Timer::Connect), attempts), Timer::Connect.key());
    let status = timeout_status(policy);
    let outcome = match first_to_fire(policy, connects) {
        (limit, "connect") => format!("`connect` fires on {all} attempts, and the client gets 503 after about {limit}"),
        (limit, name) => {
            format!("`{name}` fires before {all} attempts are over, and the client gets {status} after {limit}")
        }
    };
    Some(format!("If no connection opens, {outcome}."))
}

fn async_failure(policy: &Policy) -> Option<String> {
    let attempts = policy.retries.value.as_ref()?.count + 1;
    Some(format!("A call that gets no connection has up to {attempts} attempts. No other failure is retried."))
}

fn reset(policy: &Policy) -> Option<String> {
    let retries = policy.retries.value.as_ref()?;
    let outcome = match retries.count {
        _ if !retries.on_reset => "that is not retried, and the client gets 503".into(),
        1 => "that is retried once".into(),
        count => format!("that is retried up to {count} times"),
    };
    Some(format!("If the backend resets or closes the connection without an answer, {outcome}."))
}

fn listed_statuses(policy: &Policy) -> Option<String> {
    let statuses = joined(policy.retries.value.as_ref()?.statuses.iter(), " or ");
    policy.retries_statuses().then(|| format!("An answer of {statuses} is retried, and any other is passed on."))
}

fn repeated(route: &Route) -> Option<String> {
    let twice = match MethodKind::from_method(&route.id.method) {
        MethodKind::Read => return None,
        MethodKind::NotIdempotent if route.policy.retries_statuses() => {
            format!("This {} may reach the backend twice. ", route.id.method)
        }
        MethodKind::Idempotent | MethodKind::NotIdempotent => String::new(),
    };
    route.policy.retries.value.as_ref()?;
    Some(format!("{twice}A body above `perConnectionBufferLimitBytes` is not retried."))
}

fn budget(policy: &Policy, router: &Router) -> Option<String> {
    let percent = router.retry.budget_percent.value?;
    (policy.further_attempts() > 0).then(|| match policy.max_retries() {
        Some(most) => {
            format!("Up to {most} retries and hedges run at once, as `maxRetries` replaces the retry budget.")
        }
        None => format!(
            "The retry budget allows retries and hedges for {percent}% of the open requests, and at least {SMALLEST_BUDGET}, so in a burst some get none."
        ),
    })
}

fn balance(policy: &Policy) -> Option<String> {
    let choice = match policy.balance.value {
        Balance::LeastRequests => "an address with few in flight, so one that hangs gets few",
        Balance::RoundRobin => "each address in turn, also to one that hangs",
    };
    (policy.backend.value.targets.len() > 1).then(|| format!("Requests go to {choice}."))
}

fn ejection(policy: &Policy, Router { health, .. }: &Router) -> Option<String> {
    let backend = Some(&policy.backend.value).filter(|backend| backend.may_have_several_addresses())?;
    if health.eject_on.value == EjectOn::Off {
        return Some("An address whose requests fail keeps its share, as `ejectOn` is off.".into());
    }
    let subject = if backend.targets.len() > 1 { "An address" } else { "If the name has several addresses, one" };
    // Envoy holds only the router's timers against a backend.
    let (hang_limit, _) = first_to_end_hang(policy);
    let counted_limits = [Timer::Route, Timer::PerTry, Timer::Hedge].map(|timer| policy.timeout(timer));
    let counts_hang = counted_limits.iter().any(|limit| limit.is_on() && *limit <= hang_limit);
    let limit = match policy.ejectable() {
        Ejectable::All => ". If nearly all fail, all get requests again",
        Ejectable::Half => ", unless more than half would then be out",
        Ejectable::FewerThanAUrlHas => ", unless a whole URL might then be out",
    };
    Some(format!(
        "{subject} that fails {} in a row is ejected for {}{limit}.{}",
        counted(health.eject_after.value as usize, "request", "requests"),
        health.eject_for.value,
        if counts_hang { "" } else { " One that hangs is not: only `route`, `perTry` and `hedge` count against it." }
    ))
}

fn health_check(policy: &Policy, Router { health, .. }: &Router) -> Option<String> {
    let backend = &policy.backend.value;
    let (check, interval) = match &policy.health.value {
        Check::Http(check) if backend.may_have_several_addresses() => (format!("at {}", check.path), check.interval),
        Check::Tcp if backend.targets.len() > 1 => ("by TCP".into(), health.interval),
        _ => return None,
    };
    let failures = counted(health.unhealthy_threshold as usize, "failure", "failures");
    Some(format!("Each address gets a health check {check} every {interval}, and is out after {failures}."))
}

fn failover(policy: &Policy) -> Option<String> {
    let backend = &policy.backend.value;
    if policy.ejectable() == Ejectable::FewerThanAUrlHas {
        return Some("A URL loses its share only while it cannot be reached, or fails its health check.".into());
    }
    if backend.is_weighted {
        return Some("While a URL is out, the others get its share, however small their weights.".into());
    }
    (backend.failover && backend.targets.len() > 1)
        .then(|| "The next URL takes over only while all addresses of those before it are out.".into())
}

fn deadline(route: &Route, router: &Router) -> Option<String> {
    let given = match &router.deadline_header.value {
        _ if !route.honours_deadline(router) => return None,
        Some(header) => format!("A caller's deadline, in {header} or gRPC's grpc-timeout,"),
        None => "A gRPC caller's deadline".into(),
    };
    Some(format!("{given} can end the request sooner, and never later."))
}
