//! Rate limits. The buckets are in the listener, where no edit of a route table refills them, and know nothing of APIs.
//!
//! Every bucket holds 10⁹ tokens, and refills over its unit of time. A route gives the bucket's name, and what a request
//! costs, which is 10⁹ divided by the limit.

use xxhash_rust::xxh3::xxh3_64;

use super::{Feature, Filter, Gateway, Policy, ResponseMapper, RouteDraft, access, forwarded};
use crate::base::Timeout;
use crate::envoy::draft::filter::switched_on;
use crate::envoy::draft::replies::{error, has_details};
use crate::envoy::pb::extensions::common::ratelimit::v3::{LocalRateLimitDescriptor, rate_limit_descriptor};
use crate::envoy::pb::route::{self as envoy, rate_limit};
use crate::envoy::pb::r#type::metadata::v3::{MetadataKey, metadata_key};
use crate::envoy::pb::types::{FractionalPercent, TokenBucket};
use crate::envoy::pb::{core::RuntimeFractionalPercent, http_filters::local_ratelimit::v3::LocalRateLimit};
use crate::envoy::proto::{any, duration, flag, number, set_header, strings};
use crate::input::config::route::rate_limit::PERIODS;
use crate::input::config::{Per, Period};
use crate::model::{Bucket, GET, HEAD, RateLimit};
use metadata_key::{PathSegment, path_segment::Segment};
use rate_limit::action::{ActionSpecifier, MetaData, RequestHeaders, meta_data};

/// The headers that name a request's bucket for the API's limit, and for the route's limit.
const OF_API: &str = "x-envoy-api-bucket";
const OF_ROUTE: &str = "x-envoy-route-bucket";

/// Each filter, with the header that it reads. In this order, a caller or an operation that is over its own limit uses
/// up nothing that others share. A single filter would pick its own order.
const FILTERS: [(&str, &str); 3] = [("caller_limit", OF_API), ("route_limit", OF_ROUTE), ("api_limit", OF_API)];

const TOKENS: u32 = 1_000_000_000;
/// The limit for each filter and [`kind`]. Past it, Envoy forgets the bucket that was used longest ago.
const MOST_BUCKETS: u32 = 100_000;
/// Only this many bytes of a header's value count, which bounds a bucket's memory.
const LONGEST_VALUE: usize = 1024;

pub struct RateLimits;

/// Callers have buckets of another kind, so that no number of them pushes out one that is shared.
fn kind(period: Period, is_shared: bool) -> String {
    format!("{}{}", period.name, if is_shared { "" } else { " each" })
}

impl Feature for RateLimits {
    fn filters(&self, _: Gateway<'_>) -> Vec<Filter> {
        FILTERS.map(|(name, header)| Filter::dormant(name, any(&settings(name, header)))).into()
    }

    fn replies(&self, _: Gateway<'_>) -> Vec<ResponseMapper> {
        let description = "This is over a rate limit. Retry-After has the seconds until it allows another request.";
        vec![error(has_details("local_rate_limited"), "429", "Too Many Requests", description)]
    }

    fn route(&self, policy: &Policy, route: &mut RouteDraft<'_>) {
        let limits = [&policy.rate_limit, &policy.api_rate_limit].into_iter().flat_map(|limit| &limit.value);
        for limit @ RateLimit { rate, per, bucket } in limits {
            let (filter, header) = match (bucket, per) {
                (Bucket::Api, Per::All) => FILTERS[2],
                (Bucket::Api, _) => FILTERS[0],
                _ => FILTERS[1],
            };
            let arguments = [
                ("kind", &*kind(rate.period, *per == Per::All)),
                ("cost", &(TOKENS / rate.requests).to_string()),
                ("retryAfter", &rate.period.seconds.div_ceil(rate.requests).to_string()),
            ];
            route.enable(filter, switched_on());
            route.set_metadata(filter, strings(arguments));
            route.request_headers.push((header, bucket_name(limit, route)));
            route.message.request_headers_to_remove.push(header.into());
        }
    }
}

/// A format string for the request's bucket. It changes only with the limit itself.
fn bucket_name(RateLimit { rate, per, bucket }: &RateLimit, route: &RouteDraft<'_>) -> String {
    let (method, path) = (&route.operation.method.value, &route.operation.path.value);
    let within = match bucket {
        Bucket::Api => String::new(),
        Bucket::Path => path.clone(),
        // A backend runs the same code for both.
        Bucket::Operation if **method == *HEAD => format!("{GET} {path}"),
        Bucket::Operation => format!("{} {path}", method.to_ascii_uppercase()),
        Bucket::Selector(table) => table.clone(),
    };
    let limit = (&*route.api.inputs.file, route.side.name(), within, rate.to_string(), per.to_string());
    let name = xxh3_64(format!("{limit:?}").as_bytes());
    let address = forwarded::CLIENT;
    let caller = match per {
        Per::All => String::new(),
        Per::Client => format!("{} {}", access::callers_realm(), access::caller(Some(address.trim_matches('%')))),
        Per::Ip => address.into(),
        Per::Header(header) => format!("%REQ({header}):{LONGEST_VALUE}%"),
    };
    format!("{name:016x}:{caller}")
}

fn settings(filter: &str, header: &str) -> LocalRateLimit {
    let bucket = |seconds: u32| {
        let fill_interval = duration(Timeout::seconds(seconds.into()));
        Some(TokenBucket { max_tokens: TOKENS, tokens_per_fill: number(TOKENS), fill_interval })
    };
    let descriptor = |period: Period, is_shared: bool| {
        let entry = |key: &str, value: String| rate_limit_descriptor::Entry { key: key.into(), value };
        // An empty value stands for any.
        let entries = vec![entry("bucket", String::new()), entry("kind", kind(period, is_shared))];
        LocalRateLimitDescriptor { entries, token_bucket: bucket(period.seconds), ..Default::default() }
    };
    let path = vec![PathSegment { segment: Some(Segment::Key("kind".into())) }];
    let by_header =
        RequestHeaders { header_name: header.into(), descriptor_key: "bucket".into(), ..Default::default() };
    let by_kind = MetaData {
        descriptor_key: "kind".into(),
        metadata_key: Some(MetadataKey { key: filter.into(), path }),
        source: meta_data::Source::RouteEntry.into(),
        ..Default::default()
    };
    let actions = [ActionSpecifier::RequestHeaders(by_header), ActionSpecifier::Metadata(by_kind)];
    let of_route = |key: &str| format!("%METADATA(ROUTE:{filter}:{key})%");
    let descriptors = PERIODS.into_iter().flat_map(|period| [descriptor(period, true), descriptor(period, false)]);
    let all = FractionalPercent { numerator: 100, ..Default::default() };
    let always = Some(RuntimeFractionalPercent { default_value: Some(all), ..Default::default() });
    LocalRateLimit {
        stat_prefix: filter.into(),
        token_bucket: bucket(1),
        always_consume_default_token_bucket: flag(false),
        filter_enabled: always.clone(),
        filter_enforced: always,
        descriptors: descriptors.collect(),
        max_dynamic_descriptors: number(MOST_BUCKETS),
        rate_limits: vec![envoy::RateLimit {
            actions: actions.map(|action| rate_limit::Action { action_specifier: Some(action) }).into(),
            hits_addend: Some(rate_limit::HitsAddend { format: of_route("cost"), ..Default::default() }),
            ..Default::default()
        }],
        response_headers_to_add: vec![set_header("retry-after", &of_route("retryAfter"))],
        rate_limited_as_resource_exhausted: true,
        ..Default::default()
    }
}
