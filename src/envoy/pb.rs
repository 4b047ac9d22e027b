//! Short names for the modules of Envoy's generated messages.

pub use envoy_types::pb::envoy::{config, extensions, r#type};
pub use envoy_types::pb::{google::protobuf, xds};

pub use config::{accesslog::v3 as log, cluster::v3 as cluster, core::v3 as core, route::v3 as route};
pub use extensions::filters::{http as http_filters, network::http_connection_manager::v3 as hcm};
pub use http_filters::{header_mutation::v3 as header_mutation, lua::v3 as lua};
pub use r#type::{matcher::v3 as matchers, v3 as types};
pub use {extensions::transport_sockets::tls::v3 as tls, xds::r#type::matcher::v3 as xds_matchers};
