//! gzip, for the whole gateway. Its filter is in the listener only while it is on.

use envoy_types::pb::envoy::config::core::v3::RuntimeFeatureFlag;
use envoy_types::pb::envoy::extensions::compression::gzip::compressor::v3::{Gzip, gzip};
use envoy_types::pb::envoy::extensions::filters::http::compressor::v3::{Compressor, compressor};

use super::{Feature, Filter, Gateway, Redactor};
use crate::envoy::proto::{any, extension, flag, number};
use crate::input::config::gateway::compression::{self, Direction, Strategy};

pub struct Compression;

impl Feature for Compression {
    fn filters(&self, gateway: Gateway<'_>) -> Vec<Filter> {
        let settings = gateway.config.router.compression.iter();
        settings.map(|settings| Filter::always("compression", any(&compressor(settings, gateway.redactor)))).collect()
    }
}

fn compressor(settings: &compression::Compression, redactor: &Redactor) -> Compressor {
    let direction = |direction: &Direction, name: &str| {
        Some(compressor::CommonDirectionConfig {
            enabled: Some(RuntimeFeatureFlag {
                default_value: flag(direction.enabled),
                runtime_key: format!("hourgate.compress_{name}"),
            }),
            min_content_length: number(direction.minimum_length),
            // This field's successor is missing from the older Envoys that hourgate supports.
            #[expect(deprecated)]
            content_type: redactor.texts(&direction.content_types),
            ..Default::default()
        })
    };
    let strategy = match settings.strategy {
        Strategy::Default => gzip::CompressionStrategy::DefaultStrategy,
        Strategy::Filtered => gzip::CompressionStrategy::Filtered,
        Strategy::HuffmanOnly => gzip::CompressionStrategy::HuffmanOnly,
        Strategy::Rle => gzip::CompressionStrategy::Rle,
        Strategy::Fixed => gzip::CompressionStrategy::Fixed,
    };
    let library = Gzip {
        memory_level: number(settings.memory_level),
        compression_level: settings.level as i32,
        compression_strategy: strategy.into(),
        window_bits: number(settings.window_bits),
        chunk_size: number(settings.chunk_size),
    };
    let requests = direction(&settings.request, "requests");
    Compressor {
        compressor_library: Some(extension("gzip", any(&library))),
        request_direction_config: Some(compressor::RequestDirectionConfig { common_config: requests }),
        response_direction_config: Some(compressor::ResponseDirectionConfig {
            common_config: direction(&settings.response, "responses"),
            // A partial response's `Content-Range` counts uncompressed bytes.
            uncompressible_response_codes: vec![206],
            disable_on_etag_header: !settings.with_etag,
            ..Default::default()
        }),
        ..Default::default()
    }
}
