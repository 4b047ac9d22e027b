//! `redirectToHttps`. It goes by the scheme that the client used, which a trusted proxy in front may report.

use super::{Feature, Filter, Gateway};
use crate::envoy::draft::filter::{only_if, script};
use crate::envoy::proto::matcher::{self, MatchPattern};

const USUAL_PORT: u16 = 443;

pub struct RedirectToHttps;

impl Feature for RedirectToHttps {
    fn filters(&self, gateway: Gateway<'_>) -> Vec<Filter> {
        if !gateway.config.router.edge.redirect_to_https.value {
            return Vec::new();
        }
        // Behind a proxy, clients do not reach Envoy's ports.
        let is_at_edge = gateway.config.router.edge.trusted_hops.value == 0;
        let port = match gateway.environment.https() {
            Some(https) if is_at_edge && https.port != USUAL_PORT => format!(":{}", https.port),
            _ => String::new(),
        };
        let source = format!("local PORT = \"{port}\"\n{}", include_str!("redirect.lua"));
        let is_plain = matcher::header(":scheme", MatchPattern::Exact("http".into()));
        vec![Filter::always("redirect", only_if(is_plain, script(&source)))]
    }
}
