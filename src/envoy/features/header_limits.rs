//! How many headers a request or a response may have, and how large, and the replies to a head that Envoy refuses.

use super::{ClusterDraft, Feature, Gateway, HttpConnectionManager, Policy, ResponseMapper};
use crate::envoy::draft::replies::{all_of, error, flagged, has_details, when};
use crate::envoy::proto::number;
use crate::input::config::gateway::edge::{DEFAULT_HEADER_COUNT, DEFAULT_HEADER_KILOBYTES};

/// Envoy's default for HTTP/1 responses, which is above its default for requests.
const HTTP_1_RESPONSE_KILOBYTES: u32 = 80;

pub struct HeaderLimits;

impl Feature for HeaderLimits {
    fn listener(&self, gateway: Gateway<'_>, manager: &mut HttpConnectionManager) {
        let edge = &gateway.config.router.edge;
        manager.max_request_headers_kb = number(edge.max_header_kilobytes.value);
        let options = manager.common_http_protocol_options.get_or_insert_default();
        options.max_headers_count = number(edge.max_header_count.value);
    }

    fn replies(&self, gateway: Gateway<'_>) -> Vec<ResponseMapper> {
        let edge = &gateway.config.router.edge;
        let (kilobytes, count) = (edge.max_header_kilobytes.value, edge.max_header_count.value);
        let of_request = |details: &str, description: &str| {
            let condition = format!("response.code_details.endsWith('{details}')");
            error(when(condition), "431", "Request Header Fields Too Large", description)
        };
        let too_many = format!("The request has too many headers: maxHeaderCount is {count}.");
        let too_large = format!("The request's headers are too large: maxHeaderKilobytes is {kilobytes}.");
        // Envoy gives all of these causes the same flag.
        let of_response = "The backend's answer was not valid HTTP, or not the version that the API's http2 key says, or its \
                           headers are above maxHeaderKilobytes or maxHeaderCount.";
        let of_method =
            "The request is not valid HTTP, or Envoy does not know its method: allowCustomMethods is false.";
        let mut mappers = vec![
            error(all_of([flagged("UPE"), flagged("URX")]), "102506", "Retries used up", of_response),
            error(flagged("UPE"), "102515", "Backend protocol error", of_response),
            of_request("too_many_headers", &too_many),
            of_request("headers_too_large", &too_large),
        ];
        if !edge.allow_custom_methods.value {
            mappers.push(error(has_details("http1.codec_error"), "400", "Bad Request", of_method));
        }
        mappers
    }

    /// A backend is never held to less than Envoy's defaults.
    fn cluster(&self, _: &Policy, draft: &mut ClusterDraft<'_>) {
        let (edge, options) = (&draft.router.edge, draft.http.common_http_protocol_options.get_or_insert_default());
        let (kilobytes, count) = (edge.max_header_kilobytes.value, edge.max_header_count.value);
        if kilobytes > DEFAULT_HEADER_KILOBYTES {
            options.max_response_headers_kb = number(kilobytes.max(HTTP_1_RESPONSE_KILOBYTES));
        }
        if count > DEFAULT_HEADER_COUNT {
            options.max_headers_count = number(count);
        }
    }
}
