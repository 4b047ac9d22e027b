//! `rewriteLocation`. A script sees only the response, so a filter before it copies in what it needs of the request.
//! Both are skipped for a response with no `Location`.

use super::{Feature, Filter, Gateway, Lookup, Policy, RouteDraft, backend};
use crate::envoy::draft::filter::{header_edits, only_if, script, switched_off, switched_on};
use crate::envoy::pb::route::RouteConfiguration;
use crate::envoy::proto::matcher::{self, MatchPattern};
use crate::envoy::proto::{overwrite, strings, switch};

const SCRIPT: &str = "location";
const COPY: &str = "location_request";

pub struct RewriteLocation;

impl Feature for RewriteLocation {
    fn filters(&self, _: Gateway<'_>) -> Vec<Filter> {
        let has_location = || matcher::response_header("location", MatchPattern::Contains("/".into()));
        let host = backend::public_host();
        let request =
            format!("%REQ(X-FORWARDED-PROTO):5% {host} %PATH(NQ:ORIG_OR_PATH)% %UPSTREAM_HOST_NAME% %UPSTREAM_HOST%");
        let copy = header_edits(vec![], vec![overwrite("x-hourgate-request", &request)]);
        vec![
            Filter::optional_per_attempt(SCRIPT, only_if(has_location(), script(include_str!("location.lua")))),
            Filter::optional_per_attempt(COPY, only_if(has_location(), copy)),
        ]
    }

    /// Nearly every route wants the filters, so the table switches them on, and a route may switch them off.
    fn table(&self, _: Lookup, table: &mut RouteConfiguration) {
        table.typed_per_filter_config.extend([SCRIPT, COPY].map(|filter| (filter.into(), switched_on())));
    }

    fn route(&self, policy: &Policy, route: &mut RouteDraft<'_>) {
        if !policy.rewrite_location.value {
            route.message.typed_per_filter_config.extend([SCRIPT, COPY].map(|filter| (filter.into(), switched_off())));
            return;
        }
        let segments = route.base_segments(policy).to_string();
        let arguments = [
            ("path", Some(route.redactor.text(&policy.backend.value.path))),
            ("baseSegments", Some(&segments)),
            ("preservesHost", switch(policy.preserve_host.value)),
            ("repeatsBase", switch(route.api.repeats_base_path)),
        ];
        route.set_metadata(SCRIPT, strings(arguments));
    }
}
