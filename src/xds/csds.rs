//! The client status service: each proxy's resources, and whether it has them.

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

use super::Nack;
use super::fleet::{Fleet, Proxy};
use super::session::Session;
use crate::envoy::resource::{Kind, Resource, version_text};

#[derive(Clone)]
pub struct ClientStatus(pub Arc<Fleet>);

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
        let mut config = Vec::new();
        for proxy in self.0.proxies() {
            let verdicts: Vec<bool> =
                request.node_matchers.iter().map(|matcher| matches(matcher, &proxy.id)).collect::<Result<_, _>>()?;
            if verdicts.is_empty() || verdicts.contains(&true) {
                config.push(describe(&proxy, !request.exclude_resource_contents));
            }
        }
        Ok(ClientStatusResponse { config })
    }
}

fn matches(matcher: &NodeMatcher, id: &str) -> Result<bool, Status> {
    let unsupported = || Status::unimplemented("match on node_id, with exact, prefix, suffix or contains");
    let Some(wanted) = matcher.node_id.as_ref().filter(|_| matcher.node_metadatas.is_empty()) else {
        return matcher.node_metadatas.is_empty().then_some(true).ok_or_else(unsupported);
    };
    let fold = |text: &str| if wanted.ignore_case { text.to_lowercase() } else { text.to_owned() };
    match &wanted.match_pattern {
        Some(MatchPattern::Exact(text)) => Ok(fold(id) == fold(text)),
        Some(MatchPattern::Prefix(text)) => Ok(fold(id).starts_with(&fold(text))),
        Some(MatchPattern::Suffix(text)) => Ok(fold(id).ends_with(&fold(text))),
        Some(MatchPattern::Contains(text)) => Ok(fold(id).contains(&fold(text))),
        _ => Err(unsupported()),
    }
}

fn describe(proxy: &Proxy, with_contents: bool) -> ClientConfig {
    let session = proxy.session();
    let nacks = session.nacks();
    let resources =
        Kind::all().flat_map(|kind| session.target().snapshot.resources(kind).iter().map(move |each| (kind, each)));
    ClientConfig {
        node: Some(Node { id: proxy.id.clone(), cluster: proxy.cluster.clone(), ..Default::default() }),
        generic_xds_configs: resources
            .map(|(kind, resource)| entry(&session, &nacks, kind, resource, with_contents))
            .collect(),
        ..Default::default()
    }
}

fn entry(
    session: &Session,
    nacks: &[Nack],
    kind: Kind,
    resource: &Arc<Resource>,
    with_contents: bool,
) -> GenericXdsConfig {
    let channel = session.channel(kind);
    let concerns = |nack: &&Nack| {
        nack.file.as_ref().map_or(channel.is_nacked(resource), |file| resource.summary.files.contains(file))
    };
    let is_acked = channel.acked.get(&resource.name) == Some(resource);
    let nack = nacks.iter().filter(|_| !is_acked).find(concerns);
    let (config_status, client_status) = match nack {
        Some(_) => (ConfigStatus::Error, ClientResourceStatus::Nacked),
        None if is_acked => (ConfigStatus::Synced, ClientResourceStatus::Acked),
        None if channel.sent.get(&resource.name) == Some(resource) => {
            (ConfigStatus::Stale, ClientResourceStatus::Requested)
        }
        None => (ConfigStatus::NotSent, ClientResourceStatus::Unknown),
    };
    let version_info = version_text(resource.version);
    GenericXdsConfig {
        type_url: kind.type_url().into(),
        name: resource.name.to_string(),
        xds_config: resource.any().filter(|_| with_contents),
        config_status: config_status.into(),
        client_status: client_status.into(),
        error_state: nack.map(|nack| UpdateFailureState {
            details: nack.message.to_string(),
            version_info: version_info.clone(),
            ..Default::default()
        }),
        version_info,
        ..Default::default()
    }
}
