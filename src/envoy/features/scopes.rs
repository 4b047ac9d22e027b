//! Finding a request's table when its first segment is not enough: a Lua filter for each other lookup.

use envoy_types::pb::envoy::config::route::v3::RouteConfiguration;
use envoy_types::pb::envoy::extensions::filters::http::lua::v3::{LuaPerRoute, lua_per_route};

use super::{Feature, Gateway};
use crate::envoy::encoding::any;
use crate::envoy::filter::{Filter, script};
use crate::envoy::scope::{self, Lookup};

pub struct Scopes;

fn filter_name(lookup: Lookup) -> String {
    format!("{}{}", if lookup.rest { "rest" } else { "scope" }, lookup.segments)
}

impl Feature for Scopes {
    fn filters(&self, _: Gateway<'_>) -> Vec<Filter> {
        let fallback = |lookup: Lookup| {
            let pattern = format!("^{}", "/[^/]+".repeat(lookup.segments));
            let constants =
                format!("local HEADER, PATTERN, MARK = {:?}, {pattern:?}, \"{}\"\n", scope::HEADER, lookup.mark());
            Filter::dormant(&filter_name(lookup), script(&(constants + include_str!("rescope.lua"))))
        };
        Lookup::fallbacks().map(fallback).collect()
    }

    /// A table that a fallback has found switches the later ones off.
    fn table(&self, lookup: Lookup, table: &mut RouteConfiguration) {
        table.request_headers_to_remove.push(scope::HEADER.into());
        // The filters exist by now. Only Lua's own switch is read again after the request is re-routed.
        let off =
            || any(&LuaPerRoute { r#override: Some(lua_per_route::Override::Disabled(true)), ..Default::default() });
        let later = Lookup::fallbacks().skip_while(|earlier| *earlier != lookup).skip(1);
        table.typed_per_filter_config.extend(later.map(|later| (filter_name(later), off())));
    }
}
