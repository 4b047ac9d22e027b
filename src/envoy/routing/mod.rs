//! How a request finds its route in Envoy. The listener computes a [`scope_key`] from the path, the key selects a
//! [`scope`] and so a route table, and each route there has a [`matching`] expression. Start reading at [`scope`].

pub mod matching;
pub mod scope;
pub mod scope_key;
