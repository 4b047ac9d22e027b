//! Finding a request's table when its first segment is not enough: a Lua filter for each other lookup.

use super::{Feature, Filter, Gateway, Lookup};
use crate::envoy::draft::filter::script;
use crate::envoy::pb::lua::{LuaPerRoute, lua_per_route::Override};
use crate::envoy::pb::route::RouteConfiguration;
use crate::envoy::proto::any;
use crate::envoy::routing::scope;

pub struct Scopes;

impl Feature for Scopes {
    fn filters(&self, gateway: Gateway<'_>) -> Vec<Filter> {
        let start = scope::PADDING.repeat(gateway.config.router.shared_prefixes.depth());
        let fallback = |lookup: Lookup| {
            let (pattern, mark) = (format!("^{}", "/[^/]+".repeat(lookup.segments)), lookup.mark());
            let constants =
                format!("local HEADER, PATTERN, START = {:?}, {pattern:?}, \"{start}/{mark}\"\n", scope::HEADER);
            Filter::dormant(&lookup.filter_name(), script(&(constants + include_str!("rescope.lua"))))
        };
        Lookup::fallbacks().map(fallback).collect()
    }

    /// A table that a fallback has found switches the later ones off.
    fn table(&self, lookup: Lookup, table: &mut RouteConfiguration) {
        table.request_headers_to_remove.push(scope::HEADER.into());
        // The filters exist by now. Only Lua's own switch is read again after the request is re-routed.
        let off = any(&LuaPerRoute { r#override: Some(Override::Disabled(true)), ..Default::default() });
        let later = Lookup::fallbacks().skip_while(|earlier| *earlier != lookup).skip(1);
        table.typed_per_filter_config.extend(later.map(|later| (later.filter_name(), off.clone())));
    }
}
