//! `healthPath`, for a load balancer. Envoy answers it by itself, with 503 once it is told to drain.

use super::{Feature, Filter, Gateway, HttpConnectionManager, ResponseMapper};
use crate::base::Redactable;
use crate::envoy::draft::replies::{all_of, error, has_details};
use crate::envoy::pb::{http_filters::health_check::v3::HealthCheck, log::access_log_filter::FilterSpecifier};
use crate::envoy::proto::{any, flag};
use crate::envoy::routing::{matching, scope, scope_key};

fn path(gateway: Gateway<'_>) -> Option<&Redactable> {
    gateway.config.router.edge.health_path.value.as_ref()
}

pub struct HealthPath;

impl Feature for HealthPath {
    fn filters(&self, gateway: Gateway<'_>) -> Vec<Filter> {
        let Some(path) = path(gateway) else { return Vec::new() };
        // Unlike `:path`, the scope header has no query.
        let value = scope_key::value_for(gateway.redactor.text(path), &gateway.config.router.shared_prefixes);
        let headers = vec![matching::header_is(scope::HEADER, &value)];
        let settings = HealthCheck { pass_through_mode: flag(false), headers, ..Default::default() };
        vec![Filter::always("health", any(&settings))]
    }

    fn replies(&self, gateway: Gateway<'_>) -> Vec<ResponseMapper> {
        if path(gateway).is_none() {
            return Vec::new();
        }
        vec![error(has_details("health_check_failed"), "503", "Draining", "The gateway is about to stop.")]
    }
}

/// Keeps health checks out of every log.
pub struct HealthPathUnlogged;

impl Feature for HealthPathUnlogged {
    fn listener(&self, gateway: Gateway<'_>, manager: &mut HttpConnectionManager) {
        if path(gateway).is_none() {
            return;
        }
        for log in &mut manager.access_log {
            let is_other = FilterSpecifier::NotHealthCheckFilter(Default::default());
            let specifier = &mut log.filter.get_or_insert_default().filter_specifier;
            *specifier = Some(match specifier.take() {
                Some(own) => all_of([is_other, own]),
                None => is_other,
            });
        }
    }
}
