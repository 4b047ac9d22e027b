//! The admin port, which is read-only: the status `page`, `/status`, [`metrics`], health checks, and the commands'
//! [`queries`]. Each handler renders the latest [`Overview`] from the pipeline. The paths are listed in [`serve`].

mod backend_metrics;
pub mod hosts;
pub mod metrics;
mod page;
pub mod queries;
mod route_metrics;

use std::convert::Infallible;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use axum::extract::{Query, State};
use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::{MethodRouter, get};
use axum::{Json, Router, middleware};
use futures_util::FutureExt;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use serde::{Deserialize, de::DeserializeOwned};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{oneshot, watch};

use crate::input::source::Signal;
use crate::report::status::{Overview, Situation, Status, situation::Cache, standings::Standings};
use crate::xds::transport::connections::{self, Port, Slot};
use crate::xds::{Fleet, NOT_READY};
use metrics::Metrics;

/// The longest wait for a request's headers, and between requests.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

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
    pub situation: Arc<Cache<Situation>>,
    pub standings: Arc<Cache<Standings>>,
}

impl Shared {
    pub fn overview(&self) -> Option<Arc<Overview>> {
        self.overviews.borrow().clone()
    }

    fn situation(&self, overview: &Overview) -> Arc<Situation> {
        self.situation.get(overview, (), || Situation::assess(overview, &self.fleet))
    }

    fn status(&self, overview: &Overview, environment: Option<&str>) -> (Status, Arc<Situation>) {
        let situation = self.situation(overview);
        (Status::assess(overview, &self.fleet, &situation, environment), situation)
    }

    /// Runs `answer` on a blocking thread, since its cost grows with the gateway and must not delay the proxies.
    async fn answer<R: IntoResponse>(self, answer: impl FnOnce(&Shared, &Overview) -> R + Send + 'static) -> Response {
        let Some(overview) = self.overview() else { return loading() };
        let rendered = tokio::task::spawn_blocking(move || answer(&self, &overview).into_response()).await;
        rendered.unwrap_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response())
    }
}

fn loading() -> Response {
    (StatusCode::SERVICE_UNAVAILABLE, [(header::REFRESH, "1")], "hourgate is still loading its files\n").into_response()
}

/// `names` are the [hosts] that the port answers to, beside IP addresses and `localhost`.
pub async fn serve(listener: TcpListener, shared: Shared, names: Arc<[String]>) -> Infallible {
    let asset = |kind: &'static str, text: &'static str| get(async move || ([(header::CONTENT_TYPE, kind)], text));
    let routes = Router::new()
        .route("/", get(status_page))
        .route("/page.css", asset("text/css; charset=utf-8", include_str!("page/page.css")))
        .route("/page.js", asset("text/javascript; charset=utf-8", include_str!("page/page.js")))
        .route("/status", get(status_json))
        .route(queries::TRAFFIC, get_query(queries::traffic))
        .route(queries::TIMEOUTS, get(|State(shared): State<Shared>| shared.answer(|_, it| queries::timeouts(it))))
        .route(queries::BACKENDS, get(|State(shared): State<Shared>| shared.answer(queries::backends)))
        .route(queries::EXPLAIN, get_query(queries::explain))
        .layer(middleware::from_fn_with_state(names, hosts::check))
        // Probes and scrapers come under any name.
        .route("/metrics", get(metrics_text))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness));
    let routes = TowerToHyperService::new(routes.with_state(shared));
    connections::accept_each(listener, Port::Admin, |socket, slot| connection(socket, slot, routes.clone())).await
}

async fn connection(socket: TcpStream, slot: Arc<Slot>, routes: TowerToHyperService<Router>) {
    let service = service_fn(move |request| {
        let (busy, response) = (slot.busy(), routes.call(request));
        response.inspect(move |_| drop(busy))
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT);
    drop(builder.serve_connection(TokioIo::new(socket), service).await);
}

async fn readiness(State(shared): State<Shared>) -> Response {
    match shared.overview().map(|overview| overview.publication.is_ready()) {
        None => loading(),
        Some(false) => (StatusCode::SERVICE_UNAVAILABLE, format!("{NOT_READY}\n")).into_response(),
        Some(true) => "ok\n".into_response(),
    }
}

#[derive(Deserialize)]
struct StatusQuery {
    #[serde(default)]
    refresh: bool,
    /// Only the proxies of this environment count.
    env: Option<String>,
}

async fn status_json(State(shared): State<Shared>, Query(query): Query<StatusQuery>) -> Response {
    if query.refresh && shared.overview().is_some() {
        let (asker, done) = oneshot::channel();
        drop(shared.signals.send(Signal::LookNow(asker)));
        drop(done.await);
    }
    shared.answer(move |shared, overview| Json(shared.status(overview, query.env.as_deref()).0)).await
}

async fn metrics_text(State(shared): State<Shared>) -> Response {
    let kind = [(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")];
    let encode = move |shared: &Shared, overview: &Overview| {
        let (status, situation) = shared.status(overview, None);
        (kind, shared.metrics.encode(overview, &status, &situation))
    };
    shared.answer(encode).await
}

async fn status_page(State(shared): State<Shared>, Query(query): Query<page::Query>) -> Response {
    let headers = [(header::CONTENT_SECURITY_POLICY, CONTENT_POLICY), (header::CACHE_CONTROL, "no-store")];
    let render = move |shared: &Shared, overview: &Overview| {
        let (status, situation) = shared.status(overview, None);
        // The table must not lag behind the headline.
        let standings = shared.standings.get(overview, status.troubles.first().map(|it| (&it.kind, &it.file)), || {
            Standings::new(overview, &situation)
        });
        let html = page::render(overview, &status, &situation, overview.traffic().map(|_| &*standings), &query);
        html.map(|html| (headers, Html(html))).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
    };
    shared.answer(render).await
}

/// The handler for one of the [`queries`] that have parameters.
fn get_query<Q: DeserializeOwned + Send + 'static>(
    answer: fn(&Shared, &Overview, &Q) -> Response,
) -> MethodRouter<Shared> {
    get(move |State(shared): State<Shared>, Query(query)| {
        shared.answer(move |shared, overview| answer(shared, overview, &query))
    })
}
