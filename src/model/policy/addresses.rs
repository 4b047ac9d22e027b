//! How a route treats its backend's addresses: which one gets a request, how they are checked, and how many of them may
//! be ejected at once.

use super::Policy;
use super::levels::Levels;
use super::precedence::{Provenance, Resolved};
use super::timeouts::Mode;
use crate::base::{Code, Diagnostic, Report};
use crate::input::config::{Balance, Check, EjectOn, Protocol, RouteSettings};

/// A URL with this share of the weights is the *main URL*, and the others are its canaries.
const MAIN_SHARE: f64 = 0.75;

/// How many of a backend's addresses may be ejected at once.
#[derive(Clone, Copy, PartialEq)]
pub enum Ejectable {
    /// Once nearly all are ejected, all get requests again. So what fails everywhere leaves them balanced.
    All,
    /// Where that would overrule a health check or the order of the URLs. Also for a single URL: its requests have no
    /// retry by default, so those that went back to a dead address would be lost.
    Half,
    /// Fewer than the URLs have on average, so that failed requests never hand the main URL's share to a canary.
    FewerThanAUrlHas,
}

impl Ejectable {
    /// Once fewer than this percentage of the addresses are healthy, all get requests. Envoy calls that panic mode.
    pub fn panic_percent(self) -> u32 {
        if self == Ejectable::All { 30 } else { 1 }
    }
}

/// An address that fails at once has the fewest requests in flight, so only ejection keeps it from getting them all.
pub fn balance(levels: &Levels<'_>) -> Resolved<Balance> {
    let ejects = levels.inputs.config.router.health.eject_on.value != EjectOn::Off;
    levels.nearest(|level| &level.balance, if ejects { Balance::LeastRequests } else { Balance::RoundRobin })
}

pub fn health(levels: &Levels<'_>, protocol: Protocol, report: &Report) -> Resolved<Check> {
    let (defaults, environment) = (&levels.inputs.config.router.health, &levels.inputs.environment);
    let evaluate = |level: &RouteSettings| {
        let written = level.health.as_ref()?;
        let check = written.value.as_ref().and_then(|check| check.evaluate(defaults, environment, report));
        Some(written.with(check.map_or(Check::Tcp, |check| Check::Http(check.into()))))
    };
    let health = levels.resolve(evaluate, (Check::Tcp, Provenance::DEFAULT));
    if let (Check::Http(check), Some(at)) = (&health.value, health.from.at())
        && check.grpc_service.is_some()
        && protocol != Protocol::Http2
    {
        let error = Diagnostic::error(Code::InvalidValue, at, "gRPC's health check needs a backend that speaks HTTP/2");
        report.add_recoverable(error.help("set `http2 = true` for the API, or give the path of a GET"));
    }
    health
}

impl Policy {
    /// The index among the backend's targets of the main URL, if the weights make one.
    pub fn main_url(&self) -> Option<usize> {
        let backend = &self.backend.value;
        let sum: f64 = backend.targets.iter().map(|target| f64::from(target.weight)).sum();
        let main = backend.targets.iter().position(|target| f64::from(target.weight) >= MAIN_SHARE * sum);
        if backend.is_weighted { main } else { None }
    }

    pub fn ejectable(&self) -> Ejectable {
        let backend = &self.backend.value;
        // Nobody sends an async call again, so it must get away from a main URL that fails.
        if self.main_url().is_some() && self.mode.value != Mode::Async {
            Ejectable::FewerThanAUrlHas
        } else if backend.failover || backend.targets.len() == 1 || self.health.value != Check::Tcp {
            Ejectable::Half
        } else {
            Ejectable::All
        }
    }
}
