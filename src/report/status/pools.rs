//! Puts each [pool](crate::traffic::backends) together: its URLs from the files, its requests from the proxies' reports,
//! and its addresses' health from their vitals.

use std::net::{IpAddr, SocketAddr};

use foldhash::HashSet;

use super::Overview;
use crate::base::printable;
use crate::change::Fingerprint;
use crate::envoy::{cluster_prefix, statistics};
use crate::input::config::Target;
use crate::model::{Api, Route};
use crate::traffic::backends::pool_key;
use crate::traffic::live::Window;
use crate::traffic::live::pools::Seen;
use crate::traffic::proto::{Member, Overload, Pool, Pools};
use crate::xds::fleet::{ProxyState, Report};

pub fn gather(overview: &Overview, proxies: &[ProxyState]) -> Pools {
    let mut traffic = overview.traffic().map(|(live, _)| live.pools());
    let (mut pools, mut keys) = (Vec::new(), HashSet::default());
    for api in overview.view.apis() {
        let in_environment =
            || proxies.iter().filter(|it| it.environment.as_ref() == Some(&api.inputs.environment.name));
        let mut backends = HashSet::default();
        for route in api.routes.iter().filter(|route| route.has_backend()) {
            let is_new_backend = backends.insert((route.id.side, std::sync::Arc::as_ptr(&route.policy.backend.value)));
            if !is_new_backend || !keys.insert(pool_key(api, route)) {
                continue;
            }
            let (mut pool, targets) = (from_files(api, route), &route.policy.backend.value.targets);
            let reports: Vec<&Report> = in_environment().filter_map(|proxy| proxy.report.as_ref()).collect();
            let listed: HashSet<&str> = reports.iter().flat_map(|it| add_vitals(&mut pool, api, route, it)).collect();
            if let Some((all, window)) = &mut traffic
                && let Some(seen) = all.remove(&pool.key)
            {
                let proxies = in_environment().count() as u32;
                pool.overload = seen.overload.map(|overload| Overload { proxies, ..overload });
                add_traffic(&mut pool, targets, seen, window);
            }
            for member in pool.members.iter_mut().filter(|member| member.address.parse::<SocketAddr>().is_ok()) {
                match member.url.map(|url| &targets[url as usize]).filter(|target| target.is_address) {
                    Some(target) if target.authority.is_secret() => member.address = target.authority.to_string(),
                    Some(_) => {}
                    None => member.is_gone = !reports.is_empty() && !listed.contains(&*member.address),
                }
            }
            pools.push(Pool { is_counted: traffic.is_some(), ..pool });
        }
    }
    let silent_proxies = proxies.iter().filter(|proxy| proxy.report.is_none()).count() as u32;
    Pools { pools, server: overview.traffic.id, silent_proxies }
}

/// The address of a URL that has no name.
fn fixed_address(target: &Target) -> Option<String> {
    Some(SocketAddr::new(target.host.expose().parse::<IpAddr>().ok()?, target.port).to_string())
}

fn from_files(api: &Api, route: &Route) -> Pool {
    let backend = &route.policy.backend.value;
    let in_use = backend.urls.iter().zip(&backend.weights).filter(|(_, weight)| **weight > 0);
    let (main_url, canary_urls) =
        if backend.is_weighted { main_and_canaries(&backend.targets) } else { (None, vec![]) };
    let mut pool = Pool {
        key: pool_key(api, route),
        environment: route.id.environment.to_string(),
        side: route.id.side.name().into(),
        api: printable(api.title()),
        file: printable(&api.inputs.shown_file),
        urls: in_use.map(|(url, _)| url.to_string()).collect(),
        main_url,
        canary_urls,
        ..Pool::default()
    };
    for (url, target) in (0..).zip(&backend.targets) {
        if let Some(address) = fixed_address(target) {
            member(&mut pool, &address, Some(url));
        }
    }
    pool
}

/// The index of the first URL with the highest weight, and those of the lighter ones. If none is lighter, all others count.
fn main_and_canaries(targets: &[Target]) -> (Option<u32>, Vec<u32>) {
    let highest = targets.iter().map(|target| target.weight).max();
    let (heaviest, lighter): (Vec<u32>, Vec<u32>) =
        (0..targets.len() as u32).partition(|url| Some(targets[*url as usize].weight) == highest);
    let mut heaviest = heaviest.into_iter();
    (heaviest.next(), if lighter.is_empty() { heaviest.collect() } else { lighter })
}

/// The pool's member with this address, which is added if it is new.
fn member<'a>(pool: &'a mut Pool, address: &str, url: Option<u32>) -> &'a mut Member {
    let is_it = |member: &Member| member.address == address && (member.has_address() || member.url == url);
    let place = pool.members.iter().position(is_it).unwrap_or(pool.members.len());
    if place == pool.members.len() {
        pool.members.push(Member { address: address.into(), url, ..Member::default() });
    }
    &mut pool.members[place]
}

/// Adds what one proxy says, and returns the addresses that it has for the pool.
fn add_vitals<'a>(pool: &mut Pool, api: &Api, route: &Route, report: &'a Report) -> Vec<&'a str> {
    let backend = &route.policy.backend.value;
    pool.proxies += 1;
    if !backend.may_have_several_addresses() {
        return Vec::new();
    }
    let addresses = report.vitals.apis.get(&*statistics::api_name(api, route.id.side));
    let url_of = |authority: &str| backend.targets.iter().position(|target| target.authority.expose() == authority);
    let all = addresses.iter().flat_map(|addresses| &addresses.all);
    let endpoints: Vec<_> = all.filter_map(|endpoint| Some((url_of(&endpoint.authority)? as u32, endpoint))).collect();
    let healthy = endpoints.iter().filter(|(_, endpoint)| endpoint.is_healthy).count();
    let is_in_panic = healthy * 100 < endpoints.len() * route.policy.ejectable().panic_percent() as usize;
    // A lone address gets its requests whatever the proxy thinks of it.
    if endpoints.len() > 1 {
        pool.proxies_in_panic += u32::from(is_in_panic);
        pool.has_ejection |= addresses.is_some_and(|addresses| addresses.ejected > 0);
    }
    for (url, endpoint) in &endpoints {
        let member = member(pool, &printable(&endpoint.address), Some(*url));
        member.out_at += u32::from(!endpoint.is_healthy && !is_in_panic);
        member.is_used_in_panic |= !endpoint.is_healthy && is_in_panic && endpoints.len() > 1;
        if !endpoint.is_healthy && endpoints.len() > 1 {
            let failed_at = addresses.and_then(|addresses| addresses.connect_failed_at.get(&endpoint.address));
            member.connect_failed_at = member.connect_failed_at.max(failed_at.copied());
        }
    }
    for (url, target) in (0..).zip(&backend.targets).filter(|(_, target)| !target.is_address) {
        let has_address = endpoints.iter().any(|(_, endpoint)| *endpoint.authority == *target.authority.expose());
        if !has_address && has_looked_up(report, api, target) {
            member(pool, "", Some(url)).out_at += 1;
        }
    }
    endpoints.into_iter().map(|(_, endpoint)| &*endpoint.address).collect()
}

fn has_looked_up(report: &Report, api: &Api, target: &Target) -> bool {
    let prefix = cluster_prefix(&api.inputs.file);
    let mut lookups = report.clusters.with_prefix(&prefix).flat_map(|cluster| &cluster.summary.lookups);
    lookups.any(|lookup| lookup.host == target.host.fingerprint())
}

fn add_traffic(pool: &mut Pool, targets: &[Target], seen: Seen, window: &Window) {
    let (tallies, span) = window.latest(&seen.members.iter().map(|(_, record)| record.key).collect::<Vec<_>>());
    pool.seconds = span.as_secs();
    for ((address, record), tally) in seen.members.iter().zip(tallies) {
        let address = address.to_string();
        // A request that was under way during an edit may have gone to a URL that is no longer there.
        let is_its_url = |target: &Target| match fixed_address(target) {
            Some(fixed) => fixed == address,
            None => targets.len() == 1 || target.authority.expose() == &*record.authority,
        };
        let member = member(pool, &address, targets.iter().position(is_its_url).map(|url| url as u32));
        (member.total_requests, member.total_failed) = (record.requests, record.failed);
        member.failed_in_a_row = record.failed_in_a_row;
        member.latest_share = record.latest_outcomes.count_ones() as f32 / u32::BITS as f32;
        member.last_failure = record.last_failure.map(|failure| failure as u32);
        if member.is_used_in_panic && member.connect_failed_at < Some(record.last_answer) {
            member.connect_failed_at = None;
        }
        member.tally = Some(tally.to_proto());
    }
}
