//! gzip, for the whole gateway. Its filter is in the listener only while it is on.

use super::{Feature, Filter, Gateway, Redactor};
use crate::envoy::pb::core::RuntimeFeatureFlag;
use crate::envoy::pb::extensions::compression::gzip::compressor::v3::{Gzip, gzip::CompressionStrategy};
use crate::envoy::pb::http_filters::compressor::v3::{Compressor, compressor};
use crate::envoy::proto::{any, extension, flag, number};
use crate::input::config::Strategy;
use crate::input::config::gateway::compression::{self, Direction};

pub struct Compression;

impl Feature for Compression {
    fn filters(&self, gateway: Gateway<'_>) -> Vec<Filter> {
        let Some(settings) = &gateway.config.router.compression else { return Vec::new() };
        vec![Filter::always("compression", any(&compressor(settings, gateway.redactor)))]
    }
}

fn compressor(settings: &compression::Compression, redactor: &Redactor) -> Compressor {
    let direction = |direction: &Direction, key: &str| {
        Some(compressor::CommonDirectionConfig {
            enabled: Some(RuntimeFeatureFlag { default_value: flag(direction.enabled), runtime_key: key.into() }),
            min_content_length: number(direction.minimum_length),
            // This field's successor is missing from the older Envoys that hourgate supports.
            #[expect(deprecated)]
            content_type: redactor.texts(&direction.content_types),
            ..Default::default()
        })
    };
    let strategy = match settings.strategy {
        Strategy::Default => CompressionStrategy::DefaultStrategy,
        Strategy::Filtered => CompressionStrategy::Filtered,
        Strategy::HuffmanOnly => CompressionStrategy::HuffmanOnly,
        Strategy::Rle => CompressionStrategy::Rle,
        Strategy::Fixed => CompressionStrategy::Fixed,
    };
    let library = Gzip {
        memory_level: number(settings.memory_level),
        compression_level: settings.level as i32,
        compression_strategy: strategy.into(),
        window_bits: number(settings.window_bits),
        chunk_size: number(settings.chunk_size),
    };
    let requests = direction(&settings.request, "hourgate.compress_requests");
    Compressor {
        compressor_library: Some(extension("gzip", any(&library))),
        request_direction_config: Some(compressor::RequestDirectionConfig { common_config: requests }),
        response_direction_config: Some(compressor::ResponseDirectionConfig {
            common_config: direction(&settings.response, "hourgate.compress_responses"),
            // A partial response's `Content-Range` counts uncompressed bytes.
            uncompressible_response_codes: vec![206],
            disable_on_etag_header: !settings.with_etag,
            ..Default::default()
        }),
        ..Default::default()
    }
}
