//! The backend's password, which replaces the request's `Authorization`.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::{Feature, Policy, RouteDraft};
use crate::input::config::security::AUTHORIZATION;

pub struct BackendLogin;

impl Feature for BackendLogin {
    fn route(&self, policy: &Policy, route: &mut RouteDraft<'_>) {
        let Some(login) = &policy.login.value else { return };
        let pair = format!("{}:{}", route.redactor.text(&login.username), route.redactor.text(&login.password));
        // People see the password's placeholder instead of the encoded pair.
        let encoded = login.password.respelled(&BASE64_STANDARD.encode(pair));
        route.request_headers.push((AUTHORIZATION, format!("Basic {}", route.redactor.text(&encoded))));
    }
}
