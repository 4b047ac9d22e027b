//! One route, in words and as JSON.

pub mod access_values;
pub mod backend_values;
pub mod describe;
pub mod explanation;
pub mod facts;
pub mod forecast;
pub mod gateway_settings;
pub mod reasons;
pub mod record;
pub mod routing;
pub mod timers;
pub mod values;
