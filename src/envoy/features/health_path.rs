//! `healthPath`, for a load balancer. Envoy answers it by itself, with 503 once it is told to drain.

use envoy_types::pb::envoy::config::accesslog::v3::access_log_filter::FilterSpecifier;
use envoy_types::pb::envoy::extensions::filters::http::health_check::v3::HealthCheck;
use envoy_types::pb::envoy::extensions::filters::network::http_connection_manager::v3::{
    HttpConnectionManager, ResponseMapper,
};

use super::{Feature, Gateway};
use crate::base::redactable::Redactable;
use crate::envoy::draft::filter::Filter;
use crate::envoy::draft::replies::{all_of, error, when};
use crate::envoy::proto::encoding::any;
use crate::envoy::proto::flag;
use crate::envoy::routing::{matching, scope, scope_key};

fn path<'a>(gateway: Gateway<'a>) -> Option<&'a Redactable> {
    gateway.config.router.edge.health_path.value.as_ref()
}

pub struct HealthPath;

impl Feature for HealthPath {
    fn filters(&self, gateway: Gateway<'_>) -> Vec<Filter> {
        let filter = |path: &Redactable| {
            // Unlike `:path`, this header has no query.
            let named = &gateway.config.router.shared_prefixes;
            let headers = vec![matching::header_is(scope::HEADER, &scope_key::value_for(path.expose(), named))];
            Filter::always(
                "health",
                any(&HealthCheck { pass_through_mode: flag(false), headers, ..Default::default() }),
            )
        };
        path(gateway).map(filter).into_iter().collect()
    }

    fn replies(&self, gateway: Gateway<'_>) -> Vec<ResponseMapper> {
        let has_failed = || when("response.code_details == 'health_check_failed'".into());
        Vec::from_iter(path(gateway).map(|_| error(has_failed(), "503", "Draining", "The gateway is about to stop.")))
    }
}

/// Keeps its requests out of every log.
pub struct HealthPathUnlogged;

impl Feature for HealthPathUnlogged {
    fn listener(&self, gateway: Gateway<'_>, manager: &mut HttpConnectionManager) {
        for log in manager.access_log.iter_mut().filter(|_| path(gateway).is_some()) {
            let is_other = FilterSpecifier::NotHealthCheckFilter(Default::default());
            let specifier = &mut log.filter.get_or_insert_default().filter_specifier;
            *specifier = Some(match specifier.take() {
                Some(own) => all_of([is_other, own]),
                None => is_other,
            });
        }
    }
}
