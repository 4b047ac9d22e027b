//! The backend's password, which replaces the request's `Authorization`.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::Feature;
use crate::envoy::assembly::route::RouteDraft;
use crate::input::config::security::AUTHORIZATION;
use crate::model::Policy;

pub struct BackendLogin;

impl Feature for BackendLogin {
    fn route(&self, policy: &Policy, route: &mut RouteDraft<'_>) {
        let Some(login) = &policy.login.value else { return };
        let password = &login.password;
        let encoded =
            password.respelled(&BASE64_STANDARD.encode(format!("{}:{}", login.username.expose(), password.expose())));
        route.request_headers.push((AUTHORIZATION, format!("Basic {}", encoded.expose())));
    }
}
