//! Which route a request takes.
//!
//! A file's [`written_path`]s become [`path`] templates. With a method and the hosts from [`placement`], a template makes a
//! [`route_id`]. [`lookup`] predicts the route that Envoy picks, and [`index`] speeds that up for many paths. [`spelling`]
//! keeps disguised paths away from restricted routes, and [`prefixes`] relates a route to the shared prefixes.
//! Start reading at [`path::Template`].

pub mod index;
pub mod lookup;
pub mod path;
pub mod placement;
pub mod prefixes;
pub mod route_id;
pub mod spelling;
pub mod written_path;
