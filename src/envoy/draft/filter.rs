//! HTTP filters, and when they run.
//!
//! A filter that is disabled in the listener never runs on a request that found its route in a fallback scope. So a
//! filter that only some routes need is *dormant*: on but inert in the listener, off in the tables, and on again for
//! those routes.

use std::sync::Arc;

use crate::base::Timeout;
use crate::envoy::pb::hcm::{HttpFilter, http_filter};
use crate::envoy::pb::lua::{Lua, LuaPerRoute, lua_per_route};
use crate::envoy::pb::{
    core::ExtensionConfigSource, extensions::common::matching::v3::ExtensionWithMatcher,
    extensions::filters::common::matcher::action::v3::SkipFilter, header_mutation::HeaderMutation,
    http_filters::upstream_codec::v3::UpstreamCodec, route,
};
use crate::envoy::proto::matcher::{self, MatchType, Predicate};
use crate::envoy::proto::{Any, Encoded, HeaderEdit, any, extension, flag, from_ads, inline, mutations};
use crate::envoy::redactor::{Audience, Redactor};
use crate::envoy::{Kind, Name, Resource, Summary};

const SCRIPT: &str = "script";

pub struct Filter {
    pub message: HttpFilter,
    pub runs: Runs,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Runs {
    Always,
    /// The filter is dormant.
    WhenEnabled,
    /// It is an upstream filter, between the router and the backend. A cluster's own filters replace all of these.
    PerAttempt,
}

pub fn http_filter(name: &str, config: Any) -> HttpFilter {
    let config_type = Some(http_filter::ConfigType::TypedConfig(config));
    HttpFilter { name: name.into(), config_type, ..Default::default() }
}

/// Ends every list of filters between the router and a backend.
pub fn upstream_codec() -> HttpFilter {
    http_filter("envoy.filters.http.upstream_codec", any(&UpstreamCodec::default()))
}

/// The settings of a filter that changes headers.
pub fn header_edits(request: Vec<HeaderEdit>, response: Vec<HeaderEdit>) -> Any {
    any(&HeaderMutation { mutations: Some(mutations(request, response)), ..Default::default() })
}

pub fn request_mutation(edits: Vec<HeaderEdit>) -> HttpFilter {
    http_filter("envoy.filters.http.header_mutation", header_edits(edits, vec![]))
}

/// The settings of a filter that is skipped unless `condition` holds. The test costs a fifth of what a script does.
pub fn only_if(condition: Predicate, settings: Any) -> Any {
    let unless = Predicate { match_type: Some(MatchType::NotMatcher(condition.into())) };
    let matcher = matcher::single(unless, matcher::action("skip", any(&SkipFilter {})));
    let extension_config = Some(extension("filter", settings));
    any(&ExtensionWithMatcher { xds_matcher: Some(matcher), extension_config, ..Default::default() })
}

/// The settings of a Lua filter that runs `source` on every request that reaches it.
pub fn script(source: &str) -> Any {
    any(&Lua { default_source_code: inline(source), clear_route_cache: flag(false), ..Default::default() })
}

/// The settings of a Lua filter that runs `source` on the routes that [ask for it](run_script).
pub fn named_script(source: &str) -> Any {
    let source_codes = inline(source).map(|source| (SCRIPT.to_owned(), source)).into_iter().collect();
    any(&Lua { source_codes, clear_route_cache: flag(false), ..Default::default() })
}

/// A route's settings for a dormant filter that is to run with the listener's.
pub fn switched_on() -> Any {
    any(&route::FilterConfig { config: Some(Any::default()), ..Default::default() })
}

pub fn switched_off() -> Any {
    any(&route::FilterConfig { disabled: true, ..Default::default() })
}

/// A route's settings for a [`Filter::dormant_script`], which reads the route's metadata under the filter's name.
pub fn run_script() -> Any {
    any(&LuaPerRoute { r#override: Some(lua_per_route::Override::Name(SCRIPT.into())), ..Default::default() })
}

impl Filter {
    pub fn always(name: &str, config: Any) -> Filter {
        Filter { message: http_filter(name, config), runs: Runs::Always }
    }

    /// Costs nothing on a route that does not enable it.
    pub fn dormant(name: &str, config: Any) -> Filter {
        Filter { message: http_filter(name, config), runs: Runs::WhenEnabled }
    }

    /// Runs for each attempt of every request.
    pub fn per_attempt(message: HttpFilter) -> Filter {
        Filter { message, runs: Runs::PerAttempt }
    }

    /// Runs for each attempt, but only where the route or its table enables it.
    pub fn optional_per_attempt(name: &str, config: Any) -> Filter {
        Filter::per_attempt(HttpFilter { disabled: true, ..http_filter(name, config) })
    }

    /// A Lua filter with no default script, which does nothing until a route [asks for `source`](run_script).
    pub fn dormant_script(name: &str, source: &str) -> Filter {
        Filter::dormant(name, named_script(source))
    }

    /// A dormant filter whose settings, of type `T`, come apart from the listener, so that they change with no drain.
    pub fn discovered<T: prost::Name>(name: &str) -> Filter {
        let source = ExtensionConfigSource {
            // A listener that opened without them would answer 500.
            config_source: Some(from_ads(Timeout::Off)),
            type_urls: vec![T::type_url()],
            ..Default::default()
        };
        let config_type = Some(http_filter::ConfigType::ConfigDiscovery(source));
        Filter { message: HttpFilter { name: name.into(), config_type, ..Default::default() }, runs: Runs::WhenEnabled }
    }
}

/// The resource with the settings of a [`Filter::discovered`].
pub type FilterConfig = Arc<Resource>;

/// `clusters` are the gateway clusters that the settings name.
/// `settings` gets a redactor of its own, which tells whether this resource holds a secret.
pub fn filter_config(
    name: &str,
    audience: Audience,
    clusters: Box<[Name]>,
    settings: impl FnOnce(&Redactor) -> Any,
) -> FilterConfig {
    let redactor = Redactor::new(audience);
    let body = Encoded::new(&extension(name, settings(&redactor)));
    let summary = Summary { clusters, holds_secret: redactor.has_seen_secret(), ..Default::default() };
    Resource::new(Kind::FilterConfig, name.into(), body, summary)
}
