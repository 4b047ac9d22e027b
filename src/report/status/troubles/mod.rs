//! *Troubles*: what is wrong with requests, backends and proxies now. They are the `troubles` of `/status`, and the
//! page's headline is the title of the first.

mod proxies;

use std::cmp::Reverse;
use std::sync::Arc;

use enum_map::Enum;
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use crate::base::counted;
use crate::model::{Api, Route, RouteId};
use crate::report::backends::words as backend_words;
use crate::report::traffic::{failures, words};
use crate::traffic::backends::{Assessed, Assessment, PoolKey, State};
use crate::traffic::incident::Latest;
use crate::traffic::proto::RouteName;
use crate::traffic::stats::comparison::{faults, latency_ratio};
use crate::traffic::{Incident, Quantile, stats::failing::FEWEST};
use crate::xds::fleet::{Departures, ProxyState};

const NAMED_ROUTES: usize = 2;

/// Of the troubles of one pool, the cause comes before its effects.
#[derive(Clone, Copy, Debug, Enum, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    ProxySheds,
    NoAddress,
    Overload,
    AddressOut,
    AddressFailing,
    RouteFailing,
    AllAddressesSick,
    AddressSlow,
    NoProxy,
    ProxyDrained,
    CertificateExpires,
}

#[derive(Clone, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Trouble {
    pub kind: String,
    pub message: String,
    pub environment: Option<Arc<str>>,
    /// The API file, unless it is about a proxy.
    pub file: Option<String>,
    /// What is wrong and where, in a few words.
    #[serde(skip)]
    pub title: String,
    /// Whether it costs requests, or is likely to.
    #[serde(skip)]
    pub is_grave: bool,
    /// The route that it is most about.
    #[serde(skip)]
    pub route: Option<RouteId>,
}

/// A route with a recent failure. It may have too few to be a trouble.
pub struct FailingRoute<'a> {
    pub api: &'a Api,
    pub route: &'a Route,
    pub name: RouteName,
    pub pool: PoolKey,
    pub incident: Incident,
}

/// A trouble's kind, title and details.
type Finding = (Kind, String, String);

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Kind::ProxySheds => "proxy-sheds",
            Kind::NoAddress => "no-address",
            Kind::Overload => "overload",
            Kind::AddressOut => "address-out",
            Kind::AddressFailing => "address-failing",
            Kind::RouteFailing => "route-failing",
            Kind::AllAddressesSick => "all-addresses-sick",
            Kind::AddressSlow => "address-slow",
            Kind::NoProxy => "no-proxy",
            Kind::ProxyDrained => "proxy-drained",
            Kind::CertificateExpires => "certificate-expires",
        }
    }
}

impl Trouble {
    /// The message without its title.
    pub fn details(&self) -> &str {
        self.message.get(self.title.len() + ". ".len()..).unwrap_or_default()
    }

    fn new((kind, title, details): Finding, environment: Option<Arc<str>>) -> Trouble {
        let (message, is_grave) = (format!("{title}. {details}"), kind <= Kind::AllAddressesSick);
        Trouble { kind: kind.name().into(), message, environment, title, is_grave, file: None, route: None }
    }
}

/// A proxy that sheds load is first, since it fails every API. Then come the pools, by their failed requests.
pub fn find(
    routes: &[FailingRoute<'_>],
    pools: &[Assessed],
    proxies: &[ProxyState],
    departures: &Departures,
) -> Vec<Trouble> {
    let mut failing: HashMap<PoolKey, Vec<(&FailingRoute<'_>, &Latest)>> = HashMap::default();
    for route in routes.iter().filter(|route| route.incident.failing().is_some()) {
        failing.entry(route.pool).or_default().extend(route.incident.latest.as_deref().map(|latest| (route, latest)));
    }
    let mut ranked: Vec<(u64, Kind, Trouble)> = Vec::new();
    for (finding, environment) in proxies::findings(proxies).into_iter().chain(proxies::losses(proxies, departures)) {
        let weight = if finding.0 == Kind::ProxySheds { u64::MAX } else { 0 };
        ranked.push((weight, finding.0, Trouble::new(finding, environment)));
    }
    let mut ailing: Vec<Ailing<'_>> =
        pools.iter().map(|pool| Ailing::new(pool, failing.remove(&pool.pool.key))).collect();
    put_innermost_first(&mut ailing);
    for pool in &ailing {
        ranked.extend(pool.troubles().map(|(kind, trouble)| (pool.weight, kind, trouble)));
    }
    ranked.sort_by_cached_key(|(weight, kind, trouble)| {
        (!trouble.is_grave, Reverse(*weight), trouble.file.clone(), *kind)
    });
    ranked.into_iter().map(|(.., trouble)| trouble).collect()
}

/// A pool with its failing routes, the worst first.
struct Ailing<'a> {
    pool: &'a Assessed,
    routes: Vec<(&'a FailingRoute<'a>, &'a Latest)>,
    /// Its failed requests, or 0 if they wait for another API, whose troubles then come first.
    weight: u64,
}

impl<'a> Ailing<'a> {
    fn new(pool: &'a Assessed, routes: Option<Vec<(&'a FailingRoute<'a>, &'a Latest)>>) -> Ailing<'a> {
        let mut routes = routes.unwrap_or_default();
        routes.sort_by_key(|(_, latest)| Reverse(latest.tally.failed()));
        let is_effect = routes
            .first()
            .is_some_and(|(route, _)| route.incident.inner_call.is_some() || route.incident.slow_api.is_some());
        let failed: u64 = routes.iter().map(|(_, latest)| latest.tally.failed()).sum();
        let of_addresses: u64 = pool.addresses.iter().filter(|it| it.stands_out).map(|it| faults(&it.tally)).sum();
        Ailing { pool, routes, weight: if is_effect { 0 } else { failed.max(of_addresses) } }
    }

    fn troubles(&self) -> impl Iterator<Item = (Kind, Trouble)> {
        // Requests that are only shed are a breaker at work, and no longer an overload.
        let waits =
            |(_, latest): &(_, &Latest)| latest.tally.timed_out() + latest.tally.left_after_fair_wait() >= FEWEST;
        let mut findings = of_pool(self.pool, self.weight > 0 && self.routes.iter().any(waits));
        let has_cause = findings.iter().any(|(kind, ..)| *kind < Kind::RouteFailing);
        findings.extend(of_routes(self.pool, &self.routes, has_cause));
        findings.into_iter().map(|finding| {
            let (kind, pool) = (finding.0, &self.pool.pool);
            let (file, route) = (Some(pool.file.clone()), self.routes.first().map(|(route, _)| route.route.id.clone()));
            let mut trouble = Trouble { file, route, ..Trouble::new(finding, Some(pool.environment.as_str().into())) };
            trouble.is_grave &= kind != Kind::AllAddressesSick || !self.pool.is_serving();
            (kind, trouble)
        })
    }
}

/// A service fails about as often as the one that it calls, and is never quicker. So of the pools that fail about as
/// often as the worst, the quickest is the likeliest cause.
fn put_innermost_first(pools: &mut [Ailing<'_>]) {
    let most = pools.iter().map(|pool| pool.weight).max().unwrap_or(0);
    let alike = pools.iter_mut().filter(|pool| !pool.routes.is_empty() && 3 * pool.weight > 2 * most);
    if let Some(quickest) = alike.min_by_key(|pool| pool.routes[0].1.tally.quantile(500).map(Quantile::at_least)) {
        quickest.weight = most + 1;
    }
}

/// One finding for all the failing routes of a pool, which are sorted with the worst first. It gives advice unless
/// another finding `is_the_cause`.
fn of_routes(pool: &Assessed, routes: &[(&FailingRoute<'_>, &Latest)], is_the_cause: bool) -> Option<Finding> {
    let (worst, latest) = routes.first()?;
    let (api, cause) = (&pool.pool.api, worst.incident.failing()?);
    let (title, mut details) = if routes.len() == 1 {
        let title = format!("{api}: {} {}", worst.name.text(), failures::is_failing(&latest.tally, Some(cause)));
        (title, vec![failures::lately(latest, false)])
    } else {
        let (count, way) = (words::number(routes.len() as u64), failures::main_way(&latest.tally, Some(cause)));
        let each = |(route, latest): &(&FailingRoute<'_>, &Latest)| {
            format!("{}: {}", route.name.text(), failures::lately(latest, true))
        };
        (format!("{api}: {count} routes are failing: {way}"), routes.iter().take(NAMED_ROUTES).map(each).collect())
    };
    if let more @ 1.. = routes.len().saturating_sub(NAMED_ROUTES) {
        details.push(format!("`hourgate traffic` has {}.", counted(more, "more route", "more routes")));
    }
    // After an edit, the failures may be those of another URL.
    if let [url] = &pool.pool.urls[..]
        && pool.addresses.iter().any(|address| !address.member.is_gone && address.tally.failed() > 0)
    {
        details.push(format!("The backend is {url}."));
    }
    match failures::other_api(&worst.incident) {
        Some(other) => details.push(other),
        None if is_the_cause => {}
        None => details.extend(failures::advice(&latest.tally, cause).map(String::from)),
    }
    Some((Kind::RouteFailing, title, details.join(" ")))
}

fn of_pool(assessed @ Assessed { pool, addresses, .. }: &Assessed, loses_requests: bool) -> Vec<Finding> {
    let (name, mut findings) = (backend_words::pool_name(pool), Vec::new());
    if let Some(overload) = pool.overload.filter(|_| loses_requests) {
        findings.push((
            Kind::Overload,
            backend_words::is_overloaded(pool, &overload),
            backend_words::overload(&overload),
        ));
    } else if pool.proxies_in_panic > 0 {
        findings.push((
            Kind::AllAddressesSick,
            format!("{name}: nearly all addresses {}", backend_words::why_all_are_out(pool)),
            backend_words::panic(assessed),
        ));
    }
    for address @ Assessment { member, tally, state, .. } in
        addresses.iter().filter(|it| it.stands_out && !it.member.is_gone)
    {
        let subject = format!("{}{}", if pool.is_canary(member) { "the canary " } else { "" }, member.address);
        let (kind, title) = match state {
            _ if !member.has_address() => {
                (Kind::NoAddress, format!("{} has no address in DNS", backend_words::url(pool, member)))
            }
            State::Out => (Kind::AddressOut, format!("{subject} is out: {}", backend_words::why_out(pool, member))),
            State::Failing if member.is_unreachable() => {
                (Kind::AddressFailing, format!("{subject} is failing: it cannot be reached"))
            }
            State::Failing if address.has_just_stopped => {
                let (run, way) = (member.failed_in_a_row, failures::latest_way(member));
                (Kind::AddressFailing, format!("{subject} is failing (its last {run} requests): {way}"))
            }
            State::Failing => (Kind::AddressFailing, format!("{subject} {}", failures::is_failing(tally, None))),
            State::Slow | State::Healthy => {
                let ratio = latency_ratio(tally, &address.peers).unwrap_or(1.0);
                (Kind::AddressSlow, format!("{subject} is slow: {ratio:.0} times its peers' time"))
            }
        };
        findings.push((kind, format!("{name}: {title}"), backend_words::evidence(assessed, address)));
    }
    // Envoy reports one state for an address, though it has one for each of an API's connection pools.
    if pool.has_ejection && pool.proxies_in_panic == 0 && addresses.iter().all(|it| it.state != State::Out) {
        let details = "It is out for only some of the API's routes. Envoy's /clusters says which it is.";
        findings.push((Kind::AddressOut, format!("{name}: an address is ejected"), details.into()));
    }
    findings
}
