//! What every HTTP request of hourgate's own has in common.

mod trusted;

use std::error::Error;
use std::time::Duration;

use reqwest::{Client, redirect};

pub use trusted::Trusted;

/// A client that uses no proxy. `timeout` is for a whole request, with its reply.
pub fn client(timeout: Duration, trusted: &Trusted, redirects: redirect::Policy) -> Result<Client, String> {
    let tls = trusted.client_config().map_err(|error| error.to_string())?;
    let client = Client::builder().no_proxy().tls_backend_preconfigured(tls).redirect(redirects).referer(false);
    let client = client.user_agent(concat!("hourgate/", env!("CARGO_PKG_VERSION"))).timeout(timeout);
    client.build().map_err(root_cause)
}

/// `error`, its cause, the cause of that, and so on.
pub fn causes(error: &reqwest::Error) -> impl Iterator<Item = &(dyn Error + 'static)> {
    std::iter::successors(Some(error as &dyn Error), |&cause| cause.source())
}

/// reqwest's own message says only that the request failed.
pub fn root_cause(error: reqwest::Error) -> String {
    if error.is_timeout() {
        return "it does not answer".into();
    }
    causes(&error).last().unwrap_or(&error).to_string()
}
