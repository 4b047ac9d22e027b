//! The HTTP filters, and how tables and routes switch them.
//!
//! A filter that is disabled in the listener never runs on a request that found its route in a fallback
//! scope. So each is on but inert in the listener, off in every table, and on for the routes that need it.

use envoy_types::pb::envoy::config::common::mutation_rules::v3::{HeaderMutation, header_mutation};
use envoy_types::pb::envoy::config::core::v3::RuntimeFeatureFlag;
use envoy_types::pb::envoy::config::route::v3::FilterConfig;
use envoy_types::pb::envoy::extensions::compression::gzip::compressor::v3::{Gzip, gzip};
use envoy_types::pb::envoy::extensions::filters::http as http_filters;
use envoy_types::pb::envoy::extensions::filters::network::http_connection_manager::v3::{HttpFilter, http_filter};
use envoy_types::pb::envoy::r#type::matcher::v3::string_matcher::MatchPattern;
use envoy_types::pb::google::protobuf::Any;
use http_filters::compressor::v3::{Compressor, compressor};
use http_filters::header_mutation::v3 as mutation;
use http_filters::lua::v3::{Lua, LuaPerRoute, lua_per_route};

use super::matching;
use super::proto::{any, exactly, extension, flag, inline, number, set_header, string_match};
use super::scope::{self, Lookup};
use crate::config::compression::{Compression, Direction, Strategy};
use crate::config::cors::Cors;
use crate::config::router::Router;

pub const CORS: &str = "cors";
pub const HEADERS: &str = "headers";
// A Lua filter reads the route's metadata under its own name.
pub const REPLY: &str = "reply";
pub const ASYNC: &str = "async";

const SCRIPT: &str = "script";

fn filter(name: &str, config: Any) -> HttpFilter {
    HttpFilter {
        name: name.into(),
        config_type: Some(http_filter::ConfigType::TypedConfig(config)),
        ..Default::default()
    }
}

fn fallback_name(lookup: Lookup) -> String {
    format!("{}{}", if lookup.rest { "rest" } else { "scope" }, lookup.segments)
}

fn fallback(lookup: Lookup) -> HttpFilter {
    let pattern = format!("^{}", "/[^/]+".repeat(lookup.segments));
    let constants = format!("local HEADER, PATTERN, MARK = {:?}, {pattern:?}, \"{}\"\n", scope::HEADER, lookup.mark());
    let source = inline(&(constants + include_str!("lua/rescope.lua")));
    filter(
        &fallback_name(lookup),
        any(&Lua { default_source_code: source, clear_route_cache: flag(false), ..Default::default() }),
    )
}

/// With no default script, it does nothing until a route names this one.
fn dormant_script(name: &str, source: &str) -> HttpFilter {
    let source_codes = inline(source).map(|source| (SCRIPT.to_owned(), source)).into_iter().collect();
    filter(name, any(&Lua { source_codes, clear_route_cache: flag(false), ..Default::default() }))
}

pub fn chain(router: &Router) -> Vec<HttpFilter> {
    let mut chain: Vec<HttpFilter> = Lookup::fallbacks().map(fallback).collect();
    chain.push(filter(CORS, any(&http_filters::cors::v3::Cors::default())));
    chain.extend(router.compression.as_ref().map(|settings| filter("compression", any(&compression(settings)))));
    chain.extend([
        filter(HEADERS, any(&mutation::HeaderMutation::default())),
        dormant_script(REPLY, include_str!("lua/reply.lua")),
        dormant_script(ASYNC, include_str!("lua/async.lua")),
        filter("envoy.filters.http.router", any(&http_filters::router::v3::Router::default())),
    ]);
    chain
}

/// What a table that is found by `lookup` switches off.
pub fn off_in_table(lookup: Lookup) -> Vec<(String, Any)> {
    if lookup == Lookup::FIRST {
        // These are then never even created.
        let names = Lookup::fallbacks().map(fallback_name).chain([CORS, HEADERS, REPLY, ASYNC].map(String::from));
        let off = any(&FilterConfig { disabled: true, ..Default::default() });
        return names.map(|name| (name, off.clone())).collect();
    }
    // The filters exist by now. Only Lua's own switch is read again after the request is re-routed.
    let off = any(&LuaPerRoute { r#override: Some(lua_per_route::Override::Disabled(true)), ..Default::default() });
    let later = Lookup::fallbacks().skip_while(|earlier| *earlier != lookup).skip(1);
    later.map(|later| (fallback_name(later), off.clone())).collect()
}

pub fn run_script() -> Any {
    any(&LuaPerRoute { r#override: Some(lua_per_route::Override::Name(SCRIPT.into())), ..Default::default() })
}

pub fn mutation(action: header_mutation::Action) -> HeaderMutation {
    HeaderMutation { action: Some(action) }
}

/// Sets request headers before the router reads them. The values are format strings.
pub fn set_headers(headers: &[(&str, String)]) -> Any {
    let set = |(name, format): &(&str, String)| mutation(header_mutation::Action::Append(set_header(name, format)));
    let mutations = mutation::Mutations { request_mutations: headers.iter().map(set).collect(), ..Default::default() };
    any(&mutation::HeaderMutationPerRoute { mutations: Some(mutations) })
}

/// Lua's `httpCall` marks its request as internal, which a backend might trust. It also fixes the Host header
/// before a backend is picked, and only a script may change that header afterwards.
pub fn async_upstream_chain(has_several_backends: bool) -> Vec<HttpFilter> {
    let mut actions = vec![header_mutation::Action::Remove("x-envoy-internal".into())];
    let mut host_script = None;
    if has_several_backends {
        actions.push(header_mutation::Action::Append(set_header("x-hourgate-host", "%UPSTREAM_HOST_NAME%")));
        let default_source_code = inline(include_str!("lua/host.lua"));
        let script = Lua { default_source_code, clear_route_cache: flag(false), ..Default::default() };
        host_script = Some(filter("host", any(&script)));
    }
    let request_mutations = actions.into_iter().map(mutation).collect();
    let mutations = Some(mutation::Mutations { request_mutations, ..Default::default() });
    let headers = any(&mutation::HeaderMutation { mutations, ..Default::default() });
    let codec = any(&http_filters::upstream_codec::v3::UpstreamCodec::default());
    let chain = [filter("envoy.filters.http.header_mutation", headers)].into_iter().chain(host_script);
    chain.chain([filter("envoy.filters.http.upstream_codec", codec)]).collect()
}

pub fn cors_policy(cors: &Cors) -> Any {
    let origin = |origin: &String| match origin.contains('*') {
        true => string_match(MatchPattern::SafeRegex(matching::glob(origin))),
        false => exactly(origin),
    };
    any(&http_filters::cors::v3::CorsPolicy {
        allow_origin_string_match: cors.origins.iter().map(origin).collect(),
        allow_methods: cors.methods.join(", "),
        allow_headers: cors.headers.join(", "),
        expose_headers: cors.expose_headers.join(", "),
        allow_credentials: flag(cors.credentials),
        forward_not_matching_preflights: flag(false),
        ..Default::default()
    })
}

fn compression(settings: &Compression) -> Compressor {
    let direction = |direction: &Direction, name: &str| {
        Some(compressor::CommonDirectionConfig {
            enabled: Some(RuntimeFeatureFlag {
                default_value: flag(direction.enabled),
                runtime_key: format!("hourgate.compress_{name}"),
            }),
            min_content_length: number(direction.minimum_length),
            // Its successor is missing from the older Envoys that hourgate supports.
            #[expect(deprecated)]
            content_type: direction.content_types.clone(),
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
    Compressor {
        compressor_library: Some(extension("gzip", any(&library))),
        request_direction_config: Some(compressor::RequestDirectionConfig {
            common_config: direction(&settings.request, "requests"),
        }),
        response_direction_config: Some(compressor::ResponseDirectionConfig {
            common_config: direction(&settings.response, "responses"),
            disable_on_etag_header: !settings.with_etag,
            ..Default::default()
        }),
        ..Default::default()
    }
}
