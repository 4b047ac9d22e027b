mod client;
mod filter_configs;
mod gateway_clusters;
mod model;
mod protocol;
mod proxy;
mod secrets;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use super::{Audience, Target};
use crate::app::serve::publisher::Publisher;
use crate::app::serve::recent_clusters;
use crate::catalog::Catalog;
use crate::catalog::tests::{config, written};
use crate::input::config::environment::DEFAULT;
use crate::input::source::Change;

const TLS_HOST: &str = "10.0.0.3";

/// The files, and the target that `serve`'s own publisher makes of them, with its history of clusters.
struct Files {
    catalog: Catalog,
    texts: BTreeMap<String, String>,
    publisher: Publisher,
    /// The parts of config.toml.
    collector: String,
    certificates: String,
    security: String,
    prefixes: String,
}

fn api(base: &str, host: &str, path: &str, timeouts: &str) -> String {
    let scheme = if host == TLS_HOST { "https" } else { "http" };
    format!(
        "{{openapi: 3.0.3, schemes: [{scheme}], host: '{host}', basePath: /{base}, x-timeouts: {timeouts}, paths: {{/{path}: {{get: {{}}}}}}}}"
    )
}

impl Files {
    fn new() -> Files {
        let catalog = Catalog::new(config(""));
        let publisher =
            Publisher::new([&catalog.view(); 2], Default::default(), &Default::default(), Audience::Everyone);
        Files {
            catalog,
            texts: BTreeMap::new(),
            publisher,
            collector: String::new(),
            certificates: String::new(),
            security: String::new(),
            prefixes: String::new(),
        }
    }

    fn target(&self) -> Arc<Target> {
        self.publisher.publication().targets[DEFAULT].clone()
    }

    /// Writes a file, or with `None` deletes it.
    fn change(&mut self, file: &str, text: Option<String>) -> (Arc<str>, Change) {
        let change = text.as_ref().map_or_else(|| (file.into(), Change::Gone), |text| written(file, text));
        self.texts.remove(file);
        self.texts.extend(text.map(|text| (file.to_owned(), text)));
        change
    }

    fn set(&mut self, file: &str, text: Option<String>) -> Arc<Target> {
        let change = self.change(file, text);
        let applied = self.catalog.apply(None, vec![change]);
        self.publisher.update(&applied.updates, &self.catalog.view().config, Instant::now());
        self.target()
    }

    /// Gives the listener a cluster of the gateway with this host, or none.
    fn set_collector(&mut self, host: Option<&str>) -> Arc<Target> {
        let text = host.map(|host| format!("[environments.Default]\nvariables = {{collector = '{host}'}}"));
        self.collector = text.unwrap_or_default();
        self.set_parts()
    }

    /// Names the trusted certificates, and the key pair if there is one.
    fn set_certificates(&mut self, trusted: &str, keystore: Option<&str>) -> Arc<Target> {
        let keystore = keystore.map(|name| format!("[router.keystore]\ncertPath = '/{name}'\nkeyPath = '/key'\n"));
        self.certificates =
            format!("[router.upstream.tls]\ntrustedCertPath = '/{trusted}'\n{}", keystore.unwrap_or_default());
        self.set_parts()
    }

    /// Enforces, with a key server on this host and a client with this key, or else does not.
    fn set_security(&mut self, credentials: Option<[&str; 2]>) -> Arc<Target> {
        let text = |[host, key]: [&str; 2]| {
            format!(
                "[security]\nmode = 'enforce'\nissuers.a = {{issuer = 'a', jwks = 'http://{host}', audiences = 'any'}}\nclients.a.keys = '{key}'\n"
            )
        };
        self.security = credentials.map(text).unwrap_or_default();
        self.set_parts()
    }

    fn set_prefixes(&mut self, list: &str) -> Arc<Target> {
        self.prefixes = format!("[router]\nsharedPrefixes = '{list}'\n");
        self.set_parts()
    }

    fn set_parts(&mut self) -> Arc<Target> {
        self.set_config(&[&*self.prefixes, &self.security, &self.certificates, &self.collector].concat())
    }

    fn reread(&mut self) -> Arc<Target> {
        self.publisher.reread_secrets();
        self.target()
    }

    fn set_config(&mut self, text: &str) -> Arc<Target> {
        self.catalog.apply(Some(config(text)), Vec::new());
        self.publisher.rebuild([&self.catalog.view(); 2], Instant::now());
        self.target()
    }

    /// Starts a new publisher from what the old one stored. `edits` were made in between.
    fn restart(&mut self, edits: Vec<(String, Option<String>)>) {
        let (restored, stored) = (self.catalog.view(), recent_clusters::to_store(&self.publisher.publication()));
        let changes = edits.into_iter().map(|(file, text)| self.change(&file, text)).collect();
        self.catalog.apply(None, changes);
        self.publisher = Publisher::new(
            [&restored, &self.catalog.view()],
            Default::default(),
            &recent_clusters::from_store(stored),
            Audience::Everyone,
        );
    }
}
