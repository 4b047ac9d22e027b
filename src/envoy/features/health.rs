//! Sick backends: the ejection of an address whose requests fail, and the HTTP or gRPC check that replaces the TCP one.

use super::{ClusterDraft, Feature, Policy, Redactor};
use crate::base::Timeout;
use crate::envoy::connections::cluster;
use crate::envoy::pb::cluster::OutlierDetection;
use crate::envoy::pb::core::{HealthCheck, health_check};
use crate::envoy::pb::types::{CodecClientType, Int64Range, Percent};
use crate::envoy::proto::{duration, flag, number};
use crate::input::config::route::health;
use crate::input::config::{Balance, Check, EjectOn, HttpCheck, Protocol};
use crate::model::policy::addresses::Ejectable;

/// Under `least-requests`, an address that fails at once draws the requests. So this many 5xx in a row eject it, whatever
/// `ejectOn` says. The run is long, so that one broken operation among others hardly ever makes it.
const LONG_RUN_OF_ERRORS: u32 = 64;
/// So does this share of at least as many requests between two sweeps.
const MOSTLY_FAILING_PERCENT: u32 = 80;
/// An ejection grows by its first length each time, up to this many times that.
const LONGEST_EJECTION: u64 = 10;
/// Envoy takes addresses back in sweeps, so an ejection lasts up to a third longer. Each sweep also forgives a healthy
/// address one ejection, so with quicker sweeps none would grow.
const SWEEPS_PER_EJECTION: u64 = 3;
const QUICKEST_SWEEP_MILLIS: u64 = 100;

pub struct Health;

impl Feature for Health {
    fn cluster(&self, policy: &Policy, draft: &mut ClusterDraft<'_>) {
        let settings = &draft.router.health;
        if policy.backend.value.may_have_several_addresses() {
            // The proxy then tells hourgate which addresses it has, and which of them are out.
            draft.message.track_cluster_stats.get_or_insert_default().per_endpoint_stats = true;
        }
        if policy.backend.value.may_have_several_addresses() && settings.eject_on.value != EjectOn::Off {
            draft.message.outlier_detection = Some(ejection(policy, settings));
            let panic = Percent { value: policy.ejectable().panic_percent().into() };
            draft.message.common_lb_config.get_or_insert_default().healthy_panic_threshold = Some(panic);
        }
        // The cluster for an HTTP/2 API's WebSockets cannot make a gRPC call.
        if let Check::Http(check) = &policy.health.value
            && (check.grpc_service.is_none() || draft.protocol == Protocol::Http2)
        {
            draft.message.health_checks.push(http_check(check, draft.protocol, settings, draft.redactor));
        }
    }
}

fn ejection(policy: &Policy, settings: &health::Health) -> OutlierDetection {
    let (millis, after) = (settings.eject_for.value.millis().unwrap_or_default(), settings.eject_after.value);
    let most_percent = match policy.ejectable() {
        Ejectable::All => 100,
        Ejectable::Half => 50,
        Ejectable::FewerThanAUrlHas => 99 / policy.backend.value.targets.len() as u32,
    };
    let draws_requests = policy.balance.value == Balance::LeastRequests;
    let mut always = OutlierDetection {
        base_ejection_time: duration(Timeout::Millis(millis)),
        max_ejection_time: duration(Timeout::Millis(millis * LONGEST_EJECTION)),
        interval: duration(Timeout::Millis(QUICKEST_SWEEP_MILLIS.max(millis / SWEEPS_PER_EJECTION))),
        max_ejection_percent: number(most_percent),
        enforcing_success_rate: number(0),
        // A backend that hangs still passes the TCP check.
        successful_active_health_check_uneject_host: flag(false),
        ..Default::default()
    };
    if draws_requests {
        always.enforcing_failure_percentage = number(100);
        always.failure_percentage_threshold = number(MOSTLY_FAILING_PERCENT);
        always.failure_percentage_request_volume = number(LONG_RUN_OF_ERRORS.max(after));
        // Its peers may be getting next to nothing.
        always.failure_percentage_minimum_hosts = number(1);
    }
    if settings.eject_on.value == EjectOn::ServerErrors {
        return OutlierDetection { consecutive_5xx: number(after), ..always };
    }
    OutlierDetection {
        consecutive_gateway_failure: number(after),
        enforcing_consecutive_gateway_failure: number(100),
        consecutive_5xx: number(after.max(LONG_RUN_OF_ERRORS)),
        enforcing_consecutive_5xx: number(if draws_requests { 100 } else { 0 }),
        ..always
    }
}

fn http_check(check: &HttpCheck, protocol: Protocol, settings: &health::Health, redactor: &Redactor) -> HealthCheck {
    if let Some(service) = &check.grpc_service {
        let call = health_check::GrpcHealthCheck { service_name: redactor.text(service).into(), ..Default::default() };
        let checker = health_check::HealthChecker::GrpcHealthCheck(call);
        return cluster::health_check(checker, check.interval, check.timeout, settings);
    }
    let only = |&status: &u32| Int64Range { start: status.into(), end: i64::from(status) + 1 };
    let codec = if protocol == Protocol::Http2 { CodecClientType::Http2 } else { CodecClientType::Http1 };
    let get = health_check::HttpHealthCheck {
        path: redactor.text(&check.path).into(),
        expected_statuses: match &check.statuses[..] {
            [] => vec![Int64Range { start: 200, end: 300 }],
            listed => listed.iter().map(only).collect(),
        },
        // Otherwise one wrong status would take the address out, whatever `unhealthyThreshold` says.
        retriable_statuses: vec![Int64Range { start: 100, end: 600 }],
        codec_client_type: codec.into(),
        ..Default::default()
    };
    cluster::health_check(health_check::HealthChecker::HttpHealthCheck(get), check.interval, check.timeout, settings)
}
