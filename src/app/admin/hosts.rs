//! The names under which the admin port answers.
//!
//! A web page can have its own name resolve to this port, and then read it as its own origin (DNS rebinding). Such a
//! request has the page's name as its `Host`, so a name counts only if the operator has given it.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

/// The commands send this header, so they work under any name. A page cannot send a header that starts with `sec-`.
pub const FROM_COMMAND: &str = "sec-hourgate-command";

const REFUSAL: &str = "This port answers to IP addresses and localhost. \
                       To reach it by this name, start hourgate with --admin-host NAME.\n";

/// Refuses a request unless its `Host` is an address, `localhost` or one of `names`.
pub async fn check(State(names): State<Arc<[String]>>, request: Request, next: Next) -> Response {
    let headers = request.headers();
    let is_known = match headers.get(header::HOST) {
        Some(host) => Authority::try_from(host.as_bytes()).is_ok_and(|host| is_among(host.host(), &names)),
        // Every browser sends a `Host`, so this request is not from a page.
        None => true,
    };
    if is_known || headers.contains_key(FROM_COMMAND) {
        next.run(request).await
    } else {
        (StatusCode::FORBIDDEN, REFUSAL).into_response()
    }
}

fn is_among(host: &str, names: &[String]) -> bool {
    let is_host = |name: &str| name.trim_end_matches('.').eq_ignore_ascii_case(host.trim_end_matches('.'));
    host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        || is_host("localhost")
        || names.iter().any(|name| is_host(name))
}
