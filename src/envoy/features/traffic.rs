//! `[traffic]`: each worker streams its finished requests to hourgate, by the gRPC access log service. Envoy drops
//! what it cannot send, so no request ever waits for it.

use envoy_types::pb::envoy::config::accesslog::v3 as log;
use envoy_types::pb::envoy::config::core::v3::{ApiVersion, GrpcService, RuntimeUInt32, grpc_service};
use envoy_types::pb::envoy::extensions::access_loggers::grpc::v3 as grpc;
use log::access_log_filter::FilterSpecifier;

use super::{Feature, Gateway, HttpConnectionManager, Redactor};
use crate::base::duration::Timeout;
use crate::envoy::proto::{any, duration, number, per_million, set_header};
use crate::input::config::gateway::traffic::{FIRST_ERROR_STATUS, LOG_NAME, SAMPLED_BELOW, Traffic};

const FLUSH_INTERVAL: Timeout = Timeout::Millis(500);
/// About 180 requests.
const BATCH_BYTES: u32 = 64 << 10;

pub struct TrafficReports;

impl Feature for TrafficReports {
    fn listener(&self, gateway: Gateway<'_>, manager: &mut HttpConnectionManager) {
        let Some(traffic) = &gateway.config.traffic else { return };
        manager.access_log.push(to_hourgate(traffic, gateway.redactor));
        // A caller who got a timeout needs the request's id for `hourgate why`.
        for mapper in manager.local_reply_config.iter_mut().flat_map(|replies| &mut replies.mappers) {
            mapper.headers_to_add.push(set_header("x-request-id", "%REQ(X-REQUEST-ID)%"));
        }
    }
}

fn to_hourgate(traffic: &Traffic, redactor: &Redactor) -> log::AccessLog {
    let target = grpc_service::EnvoyGrpc { cluster_name: redactor.text(&traffic.cluster).into(), ..Default::default() };
    let target_specifier = Some(grpc_service::TargetSpecifier::EnvoyGrpc(target));
    let common = grpc::CommonGrpcAccessLogConfig {
        log_name: format!("{LOG_NAME}{}", traffic.sample),
        grpc_service: Some(GrpcService { target_specifier, ..Default::default() }),
        transport_api_version: ApiVersion::V3.into(),
        buffer_flush_interval: duration(FLUSH_INTERVAL),
        buffer_size_bytes: number(BATCH_BYTES),
        ..Default::default()
    };
    let config = grpc::HttpGrpcAccessLogConfig { common_config: Some(common), ..Default::default() };
    log::AccessLog {
        name: "envoy.access_loggers.http_grpc".into(),
        filter: (traffic.sample > 1).then(|| sampled(traffic.sample)),
        config_type: Some(log::access_log::ConfigType::TypedConfig(any(&config))),
    }
}

/// Every request that is slow, failed or flagged, and one in `sample` of the others.
fn sampled(sample: u32) -> log::AccessLogFilter {
    let at_least = |name: &str, least: u32| {
        let value = Some(RuntimeUInt32 { default_value: least, runtime_key: format!("hourgate.traffic_{name}") });
        Some(log::ComparisonFilter { op: log::comparison_filter::Op::Ge.into(), value })
    };
    let filters = [
        FilterSpecifier::DurationFilter(log::DurationFilter {
            comparison: at_least("millis", SAMPLED_BELOW.as_millis() as u32),
        }),
        FilterSpecifier::StatusCodeFilter(log::StatusCodeFilter { comparison: at_least("status", FIRST_ERROR_STATUS) }),
        FilterSpecifier::ResponseFlagFilter(log::ResponseFlagFilter::default()),
        FilterSpecifier::RuntimeFilter(log::RuntimeFilter {
            runtime_key: "hourgate.traffic_sample".into(),
            percent_sampled: per_million((1_000_000 + sample / 2) / sample),
            // Otherwise sampling would go by x-request-id, which a caller can choose.
            use_independent_randomness: true,
        }),
    ];
    let filter = |specifier| log::AccessLogFilter { filter_specifier: Some(specifier) };
    filter(FilterSpecifier::OrFilter(log::OrFilter { filters: filters.map(filter).into() }))
}
