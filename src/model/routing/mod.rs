//! Which route a request takes: path templates, hosts, and the lookup that mirrors Envoy's.

pub mod index;
pub mod lookup;
pub mod path;
pub mod placement;
pub mod prefixes;
pub mod route_id;
pub mod spelling;
pub mod written_path;
