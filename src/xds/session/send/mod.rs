//! One sender for each kind of resource. It decides whether its kind may be sent yet, which resources the proxy should
//! hold, and which surplus ones must stay. The kind's channel then makes the response.

mod clusters;
mod filter_configs;
mod listeners;
pub mod routes;
mod secrets;

/// The senders that have state. Scopes and route tables are sent by the functions in [`routes`].
#[derive(Default)]
pub struct Senders {
    pub secrets: secrets::SecretSender,
    pub clusters: clusters::ClusterSender,
    pub filter_configs: filter_configs::FilterConfigSender,
    pub listeners: listeners::ListenerSender,
}
