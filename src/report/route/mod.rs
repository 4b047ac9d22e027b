//! One route, in words and as JSON.
//!
//! A route's [`facts`] are the values of its policy. Each value can [`describe`] itself, and has its reasons. From the
//! facts come the [`table`] of `routes`, the [`explanation`] of `explain`, and the JSON [`record`] of both.

pub mod access_values;
mod backend_values;
pub mod describe;
pub mod explanation;
pub mod facts;
pub mod forecast;
pub mod gateway_settings;
pub mod record;
pub mod routing;
pub mod table;
pub mod timers;
mod values;
