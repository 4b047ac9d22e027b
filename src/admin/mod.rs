//! The admin port: the status page, `/status`, `/metrics` and the health checks. It changes nothing.

pub mod metrics;
mod overview;
mod page;
mod status;

use std::sync::{Arc, mpsc};

use axum::extract::{Query, State};
use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use serde::Deserialize;
use tokio::net::TcpListener;
use tokio::sync::{oneshot, watch};

use crate::source::watch::Signal;
use crate::xds::fleet::Fleet;
use metrics::Metrics;
pub use overview::{Overview, Reload};
use status::Status;

/// Even markup that escaped the template's escaping could load and run nothing.
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
                              img-src data:; form-action 'self'; base-uri 'none'";

#[derive(Clone)]
pub struct Shared {
    /// `None` until the first configuration is served.
    pub overviews: watch::Receiver<Option<Arc<Overview>>>,
    pub fleet: Arc<Fleet>,
    pub metrics: Arc<Metrics>,
    pub signals: mpsc::Sender<Signal>,
}

impl Shared {
    pub fn overview(&self) -> Option<Arc<Overview>> {
        self.overviews.borrow().clone()
    }

    /// Renders off the threads that talk to the proxies, as the cost grows with the gateway.
    async fn render(self, render: impl FnOnce(&Overview, Status) -> Response + Send + 'static) -> Response {
        let Some(overview) = self.overview() else { return loading() };
        let rendered = tokio::task::spawn_blocking(move || render(&overview, Status::of(&overview, &self.fleet))).await;
        rendered.unwrap_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response())
    }
}

fn loading() -> Response {
    (StatusCode::SERVICE_UNAVAILABLE, [(header::REFRESH, "1")], "hourgate is still loading its files\n").into_response()
}

pub async fn serve(listener: TcpListener, shared: Shared) {
    let asset = |kind: &'static str, text: &'static str| get(async move || ([(header::CONTENT_TYPE, kind)], text));
    let routes = Router::new()
        .route("/", get(status_page))
        .route("/page.css", asset("text/css; charset=utf-8", include_str!("page/page.css")))
        .route("/page.js", asset("text/javascript; charset=utf-8", include_str!("page/page.js")))
        .route("/status", get(status_json))
        .route("/metrics", get(metrics_text))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness));
    if let Err(error) = axum::serve(listener, routes.with_state(shared)).await {
        tracing::error!("the admin port has stopped: {error}");
    }
}

async fn readiness(State(shared): State<Shared>) -> Response {
    shared.overview().map_or_else(loading, |_| "ok\n".into_response())
}

#[derive(Deserialize)]
struct StatusQuery {
    #[serde(default)]
    refresh: bool,
}

async fn status_json(State(shared): State<Shared>, Query(query): Query<StatusQuery>) -> Response {
    if query.refresh && shared.overview().is_some() {
        let (asker, done) = oneshot::channel();
        drop(shared.signals.send(Signal::LookNow(asker)));
        drop(done.await);
    }
    shared.render(|_, status| Json(status).into_response()).await
}

async fn metrics_text(State(shared): State<Shared>) -> Response {
    let metrics = shared.metrics.clone();
    let kind = [(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")];
    shared.render(move |overview, status| (kind, metrics.encode(overview, &status)).into_response()).await
}

async fn status_page(State(shared): State<Shared>, Query(query): Query<page::Query>) -> Response {
    let headers = [(header::CONTENT_SECURITY_POLICY, CONTENT_POLICY), (header::CACHE_CONTROL, "no-store")];
    let render = move |overview: &Overview, status: Status| match page::render(overview, &status, &query) {
        Ok(html) => (headers, Html(html)).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    };
    shared.render(render).await
}
