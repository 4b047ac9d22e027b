//! `[traffic]`: each worker streams its finished requests to hourgate, by the gRPC access log service. Envoy drops
//! what it cannot send, so no request ever waits for it.

use super::{Feature, Gateway, HttpConnectionManager, Redactor};
use crate::base::Timeout;
use crate::envoy::draft::replies::{comparison, log_filter};
use crate::envoy::pb::{core::ApiVersion, extensions::access_loggers::grpc::v3 as grpc, log};
use crate::envoy::proto::{any, duration, grpc_service, number, per_million, set_header};
use crate::input::config::Traffic;
use crate::input::config::gateway::traffic::{FIRST_ERROR_STATUS, LOG_NAME, SAMPLED_BELOW, UNSAMPLED_GRPC_STATUSES};
use log::{access_log_filter::FilterSpecifier, comparison_filter::Op};

const GRPC_STATUS: &str = "grpc-status";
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
    let common = grpc::CommonGrpcAccessLogConfig {
        log_name: format!("{LOG_NAME}{}", traffic.sample),
        grpc_service: Some(grpc_service(redactor.text(&traffic.cluster).into(), String::new())),
        transport_api_version: ApiVersion::V3.into(),
        buffer_flush_interval: duration(FLUSH_INTERVAL),
        buffer_size_bytes: number(BATCH_BYTES),
        ..Default::default()
    };
    let config = grpc::HttpGrpcAccessLogConfig {
        common_config: Some(common),
        additional_response_headers_to_log: vec![GRPC_STATUS.into()],
        additional_response_trailers_to_log: vec![GRPC_STATUS.into()],
        ..Default::default()
    };
    log::AccessLog {
        name: "envoy.access_loggers.http_grpc".into(),
        filter: (traffic.sample > 1).then(|| sampled(traffic.sample)),
        config_type: Some(log::access_log::ConfigType::TypedConfig(any(&config))),
    }
}

/// Every request that is slow, failed or flagged, and one in `sample` of the others.
fn sampled(sample: u32) -> log::AccessLogFilter {
    let is_slow = comparison(Op::Ge, SAMPLED_BELOW.as_millis() as u32, "traffic_millis");
    let has_failed = comparison(Op::Ge, FIRST_ERROR_STATUS, "traffic_status");
    let filters = [
        FilterSpecifier::DurationFilter(log::DurationFilter { comparison: is_slow }),
        FilterSpecifier::StatusCodeFilter(log::StatusCodeFilter { comparison: has_failed }),
        FilterSpecifier::ResponseFlagFilter(log::ResponseFlagFilter::default()),
        FilterSpecifier::GrpcStatusFilter(log::GrpcStatusFilter {
            statuses: UNSAMPLED_GRPC_STATUSES.map(|status| status as i32).into(),
            exclude: false,
        }),
        FilterSpecifier::RuntimeFilter(log::RuntimeFilter {
            runtime_key: "hourgate.traffic_sample".into(),
            percent_sampled: per_million((1_000_000 + sample / 2) / sample),
            // Otherwise sampling would go by x-request-id, which a caller can choose.
            use_independent_randomness: true,
        }),
    ];
    log_filter(FilterSpecifier::OrFilter(log::OrFilter { filters: filters.map(log_filter).into() }))
}
