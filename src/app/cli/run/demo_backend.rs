//! `hourgate demo-backend`: something slow to try timeouts on.

use std::time::Duration;

use axum::http::Uri;
use axum::{Json, Router};
use serde_json::{Value, json};
use tokio::net::TcpListener;

use super::signals::StopSignals;
use crate::app::cli::{Answer, Failure, block_on};
use crate::base::{Unit, duration};

pub const DEFAULT_ADDRESS: &str = "127.0.0.1:8080";

/// Run a backend that answers after as many seconds as the end of the path says
#[derive(clap::Args)]
#[command(after_help = "Example:\n  hourgate demo-backend &\n  curl http://127.0.0.1:8080/delay/1.5")]
pub struct Args {
    /// Where it listens
    #[arg(long, value_name = "HOST:PORT", default_value = DEFAULT_ADDRESS)]
    address: String,
}

pub fn run(args: Args) -> Answer {
    block_on(async {
        let mut stop = StopSignals::new()?;
        start(&args.address).await?;
        stop.next().await;
        Ok(true)
    })
}

pub async fn start(address: &str) -> Result<(), Failure> {
    let failure =
        |error| format!("the demo backend cannot listen on {address}: {error}; free that port, or give another");
    let listener = TcpListener::bind(address).await.map_err(failure)?;
    tracing::info!("the demo backend is on http://{}", listener.local_addr()?);
    tokio::spawn(axum::serve(listener, Router::new().fallback(answer)).into_future());
    Ok(())
}

async fn answer(uri: Uri) -> Json<Value> {
    let last = uri.path().trim_end_matches('/').rsplit('/').next().unwrap_or_default();
    let millis = duration::parse(last, Unit::Seconds).ok().and_then(|parsed| parsed.limit.millis()).unwrap_or(0);
    tokio::time::sleep(Duration::from_millis(millis)).await;
    Json(json!({"path": uri.path(), "waitedMillis": millis}))
}
