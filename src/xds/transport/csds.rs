//! The client status service: each proxy's resources, and whether it has them. It shows no secret.

use std::collections::HashMap;
use std::sync::Arc;

use envoy_types::pb::envoy::admin::v3::{ClientResourceStatus, UpdateFailureState};
use envoy_types::pb::envoy::config::core::v3::Node;
use envoy_types::pb::envoy::service::status::v3::client_config::GenericXdsConfig;
use envoy_types::pb::envoy::service::status::v3::client_status_discovery_service_server::ClientStatusDiscoveryService;
use envoy_types::pb::envoy::service::status::v3::{
    ClientConfig, ClientStatusRequest, ClientStatusResponse, ConfigStatus,
};
use envoy_types::pb::envoy::r#type::matcher::v3::NodeMatcher;
use envoy_types::pb::envoy::r#type::matcher::v3::string_matcher::MatchPattern;
use futures_util::StreamExt;
use tonic::codegen::BoxStream;
use tonic::{Request, Response, Status, Streaming};

use crate::envoy::{Kind, Resource, ResourceSet, Snapshot, version_text};
use crate::xds::{Fleet, Nack, Session, Target, fleet::Proxy};

#[derive(Clone)]
pub struct ClientStatus(pub Arc<Fleet>);

/// A cache of each target's redacted snapshot. It holds the target too, so that no other target can get its address.
type Redacted = HashMap<*const Target, (Arc<Target>, Snapshot)>;

#[tonic::async_trait]
impl ClientStatusDiscoveryService for ClientStatus {
    type StreamClientStatusStream = BoxStream<ClientStatusResponse>;

    async fn stream_client_status(
        &self,
        requests: Request<Streaming<ClientStatusRequest>>,
    ) -> Result<Response<Self::StreamClientStatusStream>, Status> {
        let service = self.clone();
        Ok(Response::new(Box::pin(requests.into_inner().map(move |request| service.answer(&request?)))))
    }

    async fn fetch_client_status(
        &self,
        request: Request<ClientStatusRequest>,
    ) -> Result<Response<ClientStatusResponse>, Status> {
        self.answer(request.get_ref()).map(Response::new)
    }
}

impl ClientStatus {
    fn answer(&self, request: &ClientStatusRequest) -> Result<ClientStatusResponse, Status> {
        let (mut config, mut redacted) = (Vec::new(), Redacted::new());
        for proxy in self.0.proxies() {
            let mut is_wanted = request.node_matchers.is_empty();
            for matcher in &request.node_matchers {
                is_wanted |= matches(matcher, &proxy.id)?;
            }
            if is_wanted {
                config.push(describe(&proxy, &mut redacted, !request.exclude_resource_contents));
            }
        }
        Ok(ClientStatusResponse { config })
    }
}

fn matches(matcher: &NodeMatcher, id: &str) -> Result<bool, Status> {
    let unsupported = || Status::unimplemented("match on node_id, with exact, prefix, suffix or contains");
    if !matcher.node_metadatas.is_empty() {
        return Err(unsupported());
    }
    let Some(wanted) = &matcher.node_id else { return Ok(true) };
    let fold = |text: &str| if wanted.ignore_case { text.to_lowercase() } else { text.to_owned() };
    match &wanted.match_pattern {
        Some(MatchPattern::Exact(text)) => Ok(fold(id) == fold(text)),
        Some(MatchPattern::Prefix(text)) => Ok(fold(id).starts_with(&fold(text))),
        Some(MatchPattern::Suffix(text)) => Ok(fold(id).ends_with(&fold(text))),
        Some(MatchPattern::Contains(text)) => Ok(fold(id).contains(&fold(text))),
        _ => Err(unsupported()),
    }
}

fn describe(proxy: &Proxy, redacted: &mut Redacted, with_contents: bool) -> ClientConfig {
    let target = proxy.session().target().clone();
    let (_, shown) =
        redacted.entry(Arc::as_ptr(&target)).or_insert_with(|| (target.clone(), target.snapshot.redacted()));
    let session = proxy.session();
    let nacks = session.nacks();
    let mut generic_xds_configs = Vec::new();
    for kind in Kind::all() {
        for each in shown.resources(kind).iter() {
            let is_used = kind != Kind::Secret || session.channel(kind).subscription.has_named(&each.name);
            if is_used && let Some(real) = real_resource(kind, &each.name, &target.snapshot, shown) {
                let (name, xds_config) = (each.name.to_string(), if with_contents { each.any() } else { None });
                generic_xds_configs.push(GenericXdsConfig { name, xds_config, ..status(&session, &nacks, kind, real) });
            }
        }
    }
    let node = Some(Node { id: proxy.id.clone(), cluster: proxy.cluster.clone(), ..Default::default() });
    ClientConfig { node, generic_xds_configs, ..Default::default() }
}

/// Finds the real resource behind a redacted one. A table or scope with a secret in its name is found by its files.
fn real_resource<'a>(kind: Kind, name: &str, real: &'a Snapshot, shown: &Snapshot) -> Option<&'a Arc<Resource>> {
    real.resources(kind).get(name).or_else(|| {
        let file = shown.resources(Kind::Table).get(name)?.summary.files.first()?;
        let table = real.resources(Kind::Table).iter().find(|table| table.summary.files.contains(file))?;
        real.resources(kind).get(&table.name)
    })
}

fn status(session: &Session, nacks: &[Nack], kind: Kind, resource: &Arc<Resource>) -> GenericXdsConfig {
    let channel = session.channel(kind);
    let concerns = |nack: &&Nack| {
        nack.file.as_ref().map_or(channel.is_nacked(resource), |file| resource.summary.files.contains(file))
    };
    let is_in = |held: &ResourceSet| held.get(&resource.name) == Some(resource);
    let nack = if is_in(&channel.acked) { None } else { nacks.iter().find(concerns) };
    let (config_status, client_status) = match nack {
        Some(_) => (ConfigStatus::Error, ClientResourceStatus::Nacked),
        None if is_in(&channel.acked) => (ConfigStatus::Synced, ClientResourceStatus::Acked),
        None if is_in(&channel.sent) => (ConfigStatus::Stale, ClientResourceStatus::Requested),
        None => (ConfigStatus::NotSent, ClientResourceStatus::Unknown),
    };
    let version_info = version_text(resource.version);
    let failure = UpdateFailureState { version_info: version_info.clone(), ..Default::default() };
    GenericXdsConfig {
        type_url: kind.type_url().into(),
        config_status: config_status.into(),
        client_status: client_status.into(),
        error_state: nack.map(|nack| UpdateFailureState { details: nack.message.to_string(), ..failure }),
        version_info,
        ..Default::default()
    }
}
