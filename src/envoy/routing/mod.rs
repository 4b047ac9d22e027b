//! How a request finds its route in Envoy: scopes, and the route tables behind them.

pub mod layout;
pub mod matching;
pub mod scope;
pub mod scope_key;
pub mod table;
