//! `[tracing]`: a span for each request, and one for each attempt. Envoy drops what it cannot send.

use std::sync::Arc;

use super::{Feature, Gateway, HttpConnectionManager, Redactor, access_log, backend};
use crate::base::{Redactable, Timeout};
use crate::envoy::connections::gateway_cluster::{self, GatewayCluster};
use crate::envoy::pb::core::{HeaderValue, TypedExtensionConfig};
use crate::envoy::pb::r#type::tracing::v3::{CustomTag, custom_tag::Type};
use crate::envoy::pb::{
    config::trace::v3 as trace, extensions::request_id::uuid::v3::UuidRequestIdConfig,
    extensions::tracers::opentelemetry::samplers::v3 as samplers, hcm, types::Percent,
};
use crate::envoy::proto::{any, duration, extension, flag, grpc_service, literal, number, per_million};
use crate::input::config::{Backend, Format, Protocol, gateway::tracing};
use trace::zipkin_config::{CollectorEndpointVersion, TraceContextOption};

const PURPOSE: &str = "tracing";
/// Bounds how long a collector that hangs can hold Envoy's memory.
const EXPORT_TIMEOUT: Timeout = Timeout::seconds(10);

pub struct Tracing;

fn settings(gateway: Gateway<'_>) -> Option<(&tracing::Tracing, &Arc<Backend>)> {
    let settings = &gateway.config.tracing.as_ref()?.value;
    Some((settings, settings.collectors.get(&gateway.environment.name)?))
}

impl Feature for Tracing {
    fn gateway_clusters(&self, gateway: Gateway<'_>) -> Vec<GatewayCluster> {
        Vec::from_iter(settings(gateway).map(|(settings, collector)| GatewayCluster {
            purpose: PURPOSE.into(),
            backend: collector.clone(),
            protocol: if settings.format == Format::Otlp { Protocol::Http2 } else { Protocol::Http1 },
        }))
    }

    fn listener(&self, gateway: Gateway<'_>, manager: &mut HttpConnectionManager) {
        let Some((settings, collector)) = settings(gateway) else { return };
        let tag = |(tag, format): (&str, _)| CustomTag { tag: tag.into(), r#type: Some(Type::Value(format)) };
        let host = backend::public_host();
        let path = format!("%PATH(NQ:ORIG_OR_PATH):{}%", settings.max_path_length);
        let tags = [
            ("hourgate.timeout", format!("%CEL({})%", access_log::fired_timeout("''"))),
            ("hourgate.environment", literal(&gateway.environment.name)),
            // Envoy's own tag has the query, which often holds credentials.
            ("http.url", format!("%REQ(X-FORWARDED-PROTO)%://{host}{path}")),
        ];
        manager.tracing = Some(hcm::http_connection_manager::Tracing {
            provider: Some(provider(settings, collector, gateway.redactor)),
            random_sampling: Some(Percent { value: settings.sample_percent }),
            // Otherwise any caller could force a trace with `x-client-trace-id`.
            client_sampling: Some(Percent { value: 0.0 }),
            operation: "%CEL(has(xds.route_name) && xds.route_name != '' ? xds.route_name : 'no route')%".into(),
            upstream_operation: "attempt".into(),
            spawn_upstream_span: flag(true),
            custom_tags: tags.map(tag).into(),
            // Envoy cuts its own `http.url` to this, before the tag above replaces it.
            max_path_tag_length: number(1),
            ..Default::default()
        });
        // Envoy samples by the request's id, and never takes one that is no UUID. Only Zipkin has no other way.
        let goes_by_id = settings.format == Format::Zipkin && settings.sample_percent < 100.0;
        let plain = UuidRequestIdConfig {
            // Otherwise Envoy would write its choice into the id.
            pack_trace_reason: flag(false),
            use_request_id_for_trace_sampling: flag(goes_by_id),
        };
        manager.request_id_extension = Some(hcm::RequestIdExtension { typed_config: Some(any(&plain)) });
    }
}

/// Follows the caller's sampling decision, and samples at random if there is none.
fn sampler(percent: f64) -> TypedExtensionConfig {
    let sampling_percentage = per_million((percent * 10_000.0).round() as u32);
    let by_chance = any(&samplers::TraceIdRatioBasedSamplerConfig { sampling_percentage });
    let wrapped_sampler = Some(extension("envoy.tracers.opentelemetry.samplers.trace_id_ratio_based", by_chance));
    let by_parent = any(&samplers::ParentBasedSamplerConfig { wrapped_sampler });
    extension("envoy.tracers.opentelemetry.samplers.parent_based", by_parent)
}

fn provider(settings: &tracing::Tracing, collector: &Backend, redactor: &Redactor) -> trace::tracing::Http {
    let cluster = gateway_cluster::name(PURPOSE);
    let authority = collector.targets.first().map_or("", |target| redactor.text(&target.authority)).to_owned();
    let (name, config) = match settings.format {
        Format::Otlp => {
            let header = |(name, value): &(Redactable, Redactable)| HeaderValue {
                key: redactor.text(name).into(),
                value: redactor.text(value).into(),
                ..Default::default()
            };
            let mut service = grpc_service(cluster, authority);
            service.initial_metadata = settings.credential.iter().map(header).collect();
            service.timeout = duration(EXPORT_TIMEOUT);
            let config = trace::OpenTelemetryConfig {
                grpc_service: Some(service),
                service_name: redactor.text(&settings.service_name).into(),
                sampler: Some(sampler(settings.sample_percent)),
                ..Default::default()
            };
            ("opentelemetry", any(&config))
        }
        Format::Zipkin => {
            let config = trace::ZipkinConfig {
                collector_cluster: cluster,
                collector_hostname: authority,
                collector_endpoint: redactor.text(&collector.path).into(),
                collector_endpoint_version: CollectorEndpointVersion::HttpJson.into(),
                trace_id_128bit: true,
                shared_span_context: flag(false),
                trace_context_option: TraceContextOption::UseB3WithW3cPropagation.into(),
                ..Default::default()
            };
            ("zipkin", any(&config))
        }
    };
    let config_type = Some(trace::tracing::http::ConfigType::TypedConfig(config));
    trace::tracing::Http { name: format!("envoy.tracers.{name}"), config_type }
}
