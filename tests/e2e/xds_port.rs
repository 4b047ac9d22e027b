//! The xDS port as a gRPC service: TLS, health, client status, and clients that misbehave.

use std::time::Instant;

use envoy_types::pb::envoy::config::core::v3::Node;
use envoy_types::pb::envoy::service::discovery::v3::DiscoveryRequest;
use envoy_types::pb::envoy::service::discovery::v3::aggregated_discovery_service_client::AggregatedDiscoveryServiceClient;
use envoy_types::pb::envoy::service::status::v3::client_status_discovery_service_client::ClientStatusDiscoveryServiceClient;
use envoy_types::pb::envoy::service::status::v3::{ClientStatusRequest, ConfigStatus};
use rustix::process::Signal;
use tokio_stream::StreamExt;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use crate::support::ads::{CLUSTER, call};
use crate::support::certificates::Authority;
use crate::support::gateway::Plan;
use crate::support::*;
use crate::watching::timed;

/// The number of resources in the first response.
fn ask(port: u16, type_url: &str, padding: usize) -> Result<usize, tonic::Code> {
    call(port, async |channel| {
        let node = Some(Node { id: "x".repeat(padding), ..Default::default() });
        let request = DiscoveryRequest { type_url: type_url.into(), node, ..Default::default() };
        let requests = tokio_stream::once(request).chain(tokio_stream::pending());
        let mut responses =
            AggregatedDiscoveryServiceClient::new(channel).stream_aggregated_resources(requests).await?;
        Ok(responses.get_mut().message().await?.unwrap().resources.len())
    })
    .map_err(|status: tonic::Status| status.code())
}

#[test]
fn health_and_client_status_are_served() {
    let gateway = Gateway::start("", &timed("a", 5));
    let (health, clients) = call(gateway.server.xds_port, async |channel| {
        let health = HealthClient::new(channel.clone()).check(HealthCheckRequest::default()).await;
        (
            health,
            ClientStatusDiscoveryServiceClient::new(channel).fetch_client_status(ClientStatusRequest::default()).await,
        )
    });
    assert_eq!(health.unwrap().get_ref().status(), ServingStatus::Serving);
    let client = clients.unwrap().into_inner().config.remove(0);
    assert_eq!(client.node.unwrap().id, "envoy");
    let statuses: Vec<_> = client.generic_xds_configs.iter().map(|resource| resource.config_status()).collect();
    assert_eq!(statuses, [ConfigStatus::Synced; 4]);
}

#[test]
fn a_request_past_the_limit_or_with_no_type_ends_only_its_own_stream() {
    let gateway = Gateway::start("", &timed("a", 5));
    let port = gateway.server.xds_port;
    assert_eq!(ask(port, CLUSTER, 16 << 20), Err(tonic::Code::ResourceExhausted));
    assert_eq!(ask(port, "", 1), Err(tonic::Code::InvalidArgument));
    assert_eq!(ask(port, CLUSTER, 15 << 20), Ok(1));
    assert_eq!(ask(port, "type.googleapis.com/unknown.Type", 1), Ok(0));
    gateway.save("apis/a.yaml", &timed("a", 6));
}

#[test]
fn a_frozen_proxy_delays_no_other_and_gets_the_newest_state_or_is_dropped() {
    let (plan, port) = (Plan::new(), free_port());
    plan.site.write("config.toml", &format!("[environments.Default]\n[environments.frozen]\nlistenerPort = {port}"));
    plan.site.write("apis/a.yaml", &timed("a", 1));
    let gateway = plan.start(Protocol::Delta);
    let frozen = Envoy::connect(&gateway.site, gateway.server.xds_port, Protocol::Delta, "--node-id frozen");
    frozen.wait_ready();
    gateway.converge();
    let before = frozen.changes()[2];
    frozen.process.signal(Signal::STOP);
    for seconds in 2..30 {
        gateway.site.write("apis/a.yaml", &timed("a", seconds));
        gateway.wait_for_deadline("/a/x", seconds);
    }
    assert_has(&gateway.status("--wait 100ms").exits(1), &["proxy \"frozen\" has not acknowledged"]);
    frozen.process.signal(Signal::CONT);
    gateway.converge();
    assert_eq!((client::get(port, "/a/x").deadline(), frozen.changes()[2]), (29, before + 2));

    frozen.process.signal(Signal::STOP);
    let start = Instant::now();
    while gateway.server.metric("hourgate_proxies_connected") > 1.0 {
        assert!(start.elapsed() < 2 * PATIENCE, "keepalive did not notice");
        sleep(500);
    }
}

#[test]
fn with_mutual_tls_only_trusted_clients_get_anything_and_renewals_apply() {
    let plan = Plan::new();
    let config = "[adapter.keystore]\ncertPath = 'tls/server.pem'\nkeyPath = 'tls/server.key'\n[adapter.truststore]\nlocation = 'tls/trusted'";
    plan.site.write("config.toml", config);
    plan.site.write("apis/a.yaml", &timed("a", 5));
    let mut unreadable = Server::spawn(&plan.site, &[], free_port());
    assert_eq!(unreadable.process.exit().code(), Some(2));
    assert_has(&unreadable.process.log(), &["tls/"]);

    let (first, second) = (Authority::new("first"), Authority::new("second"));
    let install = |site: &Site, authority: &Authority| {
        authority.write_pair(site, "tls/server", "127.0.0.1");
        authority.write(site, "tls/trusted/ca.pem");
    };
    let flags = |site: &Site, name: &str, own: &Authority, trusted: &Authority| {
        let ([cert, key], ca) = (own.write_pair(site, name, name), trusted.write(site, &format!("{name}-ca.pem")));
        format!("--node-id {name} --tls-cert {cert} --tls-key {key} --tls-ca {ca}")
    };
    install(&plan.site, &first);
    let known = flags(&plan.site, "known", &first, &first);
    let gateway = plan.start_with(Protocol::Delta, &known);
    let (site, port) = (&gateway.site, gateway.server.xds_port);
    assert_eq!(gateway.deadline("/a/x"), 5);
    assert!(ask(port, CLUSTER, 1).is_err());
    let stranger = Envoy::connect(site, port, Protocol::Delta, &flags(site, "stranger", &second, &first));
    gateway.server.process.wait_for_line("its certificate is not signed by any in [adapter.truststore]");
    drop(stranger);
    assert!(!gateway.server.process.log().contains("\"stranger\" connected"));

    install(site, &second);
    let _renewed = Envoy::connect(site, port, Protocol::Delta, &flags(site, "renewed", &second, &second));
    gateway.server.process.wait_for_line("\"renewed\" connected");
}

#[test]
fn a_certificate_from_plain_openssl_is_explained_and_each_xds_host_may_be_the_one_in_the_certificate() {
    let (plan, authority) = (Plan::new(), Authority::new("ca"));
    let site = &plan.site;
    site.write(
        "config.toml",
        "[adapter]\nkeystore = {certPath = 'server.pem', keyPath = 'server.key'}\ntruststore = {location = 'trusted'}",
    );
    authority.write_pair(site, "server", "127.0.0.1");
    let ([cert, key], ca) = (authority.write_pair(site, "good", "good"), authority.write(site, "trusted/ca.pem"));
    let plain = "req -x509 -newkey rsa:2048 -nodes -subj /CN=plain -keyout conf/plain.key -out conf/trusted/plain.pem";
    site::Output::of(site.program("openssl").args(plain.split(' '))).exits(0);
    let server = Server::start(site, &[]);

    let [plain_cert, plain_key] = ["trusted/plain.pem", "plain.key"].map(|name| site.path(name).display().to_string());
    let flags = format!("--tls-cert {plain_cert} --tls-key {plain_key} --tls-ca {ca}");
    let _plain = Envoy::connect(site, server.xds_port, Protocol::Delta, &flags);
    server.process.wait_for_line("basicConstraints=CA:FALSE");
    let flags = format!("--tls-cert {cert} --tls-key {key} --tls-ca {ca}");
    let _misnamed = Envoy::connect(site, server.xds_port, Protocol::Delta, &format!("{flags} --tls-server-name other"));
    server.process.wait_for_line("subjectAltName");

    let (down, up, admin_port) = (free_port(), server.xds_port, free_port());
    let line = format!("bootstrap --xds localhost:{down} --xds 127.0.0.1:{up} --admin-port {admin_port} {flags}");
    Envoy::run(&site.run(&line).exits(0), admin_port).wait_ready();
}
