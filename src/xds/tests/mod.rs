//! Tests of the session. [`Files`] makes its targets, and [`proxy::Proxy`] plays Envoy.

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

use super::{Admission, Target};
use crate::app::serve::keys::IssuerKeys;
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
    /// The parts of config.toml, by what they set.
    parts: BTreeMap<&'static str, String>,
}

fn api(base: &str, host: &str, path: &str, timeouts: &str) -> String {
    let scheme = if host == TLS_HOST { "https" } else { "http" };
    let backend = format!("schemes: [{scheme}], host: '{host}'");
    format!(
        "{{openapi: 3.0.3, {backend}, basePath: /{base}, x-timeouts: {timeouts}, paths: {{/{path}: {{get: {{}}}}}}}}"
    )
}

impl Files {
    fn new() -> Files {
        let catalog = Catalog::new(config(""));
        let view = catalog.view();
        let publisher = Publisher::new(&view, &view, Default::default(), &Default::default(), Admission::Everyone);
        Files { catalog, texts: BTreeMap::new(), publisher, parts: BTreeMap::new() }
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
        let text = host.map(|host| format!("[environments.Default]\nvariables = {{collector = '{host}'}}\n"));
        self.set_part("collector", text.unwrap_or_default())
    }

    /// Names the trusted certificates, and the key pair if there is one.
    fn set_certificates(&mut self, trusted: &str, keystore: Option<&str>) -> Arc<Target> {
        let keystore = keystore.map(|name| format!("[router.keystore]\ncertPath = '/{name}'\nkeyPath = '/key'\n"));
        let trusted = format!("[router.upstream.tls]\ntrustedCertPath = '/{trusted}'\n");
        self.set_part("tls", trusted + &keystore.unwrap_or_default())
    }

    /// Enforces access, with a key server on `host` and a client with `key`.
    fn set_security(&mut self, host: &str, key: &str) -> Arc<Target> {
        let issuer =
            format!("issuers.a = {{issuer = 'a', jwks = 'http://{host}', allowHttp = true, audiences = 'any'}}");
        self.set_part("security", format!("[security]\nmode = 'enforce'\n{issuer}\nclients.a.keys = '{key}'\n"))
    }

    fn set_prefixes(&mut self, list: &str) -> Arc<Target> {
        self.set_part("prefixes", format!("[router]\nsharedPrefixes = '{list}'\n"))
    }

    fn set_part(&mut self, name: &'static str, text: String) -> Arc<Target> {
        self.parts.insert(name, text);
        self.set_config(&self.parts.values().cloned().collect::<String>())
    }

    fn reread(&mut self) -> Arc<Target> {
        self.publisher.reread_secrets();
        self.target()
    }

    fn set_config(&mut self, text: &str) -> Arc<Target> {
        self.catalog.apply(Some(config(text)), Vec::new());
        let mut keys = IssuerKeys::default();
        keys.read(&self.catalog.view().config, "config.toml".as_ref());
        self.publisher.key_sets = keys.sets;
        self.publisher.rebuild(&self.catalog.view(), &self.catalog.view(), Instant::now());
        self.target()
    }

    /// Starts a new publisher from what the old one stored. `edits` were made in between.
    fn restart(&mut self, edits: Vec<(String, Option<String>)>) {
        let (restored, stored) = (self.catalog.view(), recent_clusters::to_store(&self.publisher.publication()));
        let changes = edits.into_iter().map(|(file, text)| self.change(&file, text)).collect();
        self.catalog.apply(None, changes);
        let (view, recent) = (self.catalog.view(), recent_clusters::from_store(stored));
        self.publisher =
            Publisher::new(&restored, &view, self.publisher.key_sets.clone(), &recent, Admission::Everyone);
    }
}
