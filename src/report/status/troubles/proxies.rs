//! The troubles of the proxies themselves, from their vitals and their connections.

use std::sync::Arc;
use std::time::Duration;

use super::{Finding, Kind};
use crate::report::status::text::like_others;
use crate::report::traffic::words;
use crate::traffic::live;
use crate::xds::{
    Vitals,
    fleet::{Departures, ProxyState},
};

const CERTIFICATE_NOTICE_SECONDS: u64 = 14 * 86_400;
/// The loss of an environment's last proxy is news for only this long, since the proxy may have moved to a replica.
const LOSS_NOTICE: Duration = Duration::from_mins(15);

/// Each finding names the first proxy of an environment that has it, and counts the others.
pub fn findings(proxies: &[ProxyState]) -> Vec<(Finding, Option<Arc<str>>)> {
    let mut groups: Vec<(Finding, &ProxyState, usize)> = Vec::new();
    for proxy in proxies {
        for finding in proxy.report.iter().flat_map(|report| of_vitals(&report.vitals)) {
            match groups
                .iter_mut()
                .find(|(known, first, _)| *known == finding && first.environment == proxy.environment)
            {
                Some((.., others)) => *others += 1,
                None => groups.push((finding, proxy, 0)),
            }
        }
    }
    let named = |((kind, what, details), proxy, others): (Finding, &ProxyState, usize)| {
        ((kind, format!("Proxy {:?}{} {what}", proxy.id, like_others(others)), details), proxy.environment.clone())
    };
    groups.into_iter().map(named).collect()
}

/// The environments whose last proxy has lately disconnected.
pub fn losses(proxies: &[ProxyState], departures: &Departures) -> Vec<(Finding, Option<Arc<str>>)> {
    let mut findings = Vec::new();
    for (environment, (proxy, at)) in departures {
        if at.elapsed() < LOSS_NOTICE && proxies.iter().all(|proxy| proxy.environment.as_ref() != Some(environment)) {
            let title = format!("The environment {environment:?} has lost its last proxy");
            let details = format!(
                "Proxy {proxy:?} disconnected {}s ago. Unless it has moved to another replica of hourgate, check that \
                 it runs: callers may be getting no connection, and nothing counts those requests.",
                at.elapsed().as_secs()
            );
            findings.push(((Kind::NoProxy, title, details), Some(environment.clone())));
        }
    }
    findings
}

fn of_vitals(vitals: &Vitals) -> Vec<Finding> {
    let mut findings = Vec::new();
    if vitals.is_at_heap_limit() {
        let details = "Every new request gets 503. Give Envoy more, with `hourgate bootstrap --max-heap-mib`.";
        findings.push((Kind::ProxySheds, "is at its memory limit, and sheds all requests".into(), details.into()));
    }
    if vitals.is_at_connection_limit() {
        let details = "Allow it more, with `hourgate bootstrap --max-connections`, or add a proxy.";
        findings.push((Kind::ProxySheds, "is at its limit of connections, and sheds new ones".into(), details.into()));
    }
    if vitals.is_drained {
        let details = "It fails its health check, or takes no new connections. Restart it, or stop it.";
        findings.push((Kind::ProxyDrained, "has drained".into(), details.into()));
    }
    if let Some(certificate) = vitals.certificate {
        // A certificate that is renewed often is always near its expiry.
        let notice = certificate.renewal_seconds.unwrap_or(u64::MAX) / 4;
        let now = u64::from(live::now());
        if certificate.expiry <= now + notice.min(CERTIFICATE_NOTICE_SECONDS) {
            let (verb, date) = (
                if certificate.expiry < now { "expired" } else { "expires" },
                words::moment(certificate.expiry as u32),
            );
            let which = if certificate.is_of_https_port { "the HTTPS port" } else { "the connection to hourgate" };
            findings.push((
                Kind::CertificateExpires,
                format!("has a certificate that {verb} at {date}"),
                format!("It is that of {which}. Renew it."),
            ));
        }
    }
    findings
}
