mod model;
mod protocol;
mod proxy;

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Target;
use crate::catalog::Catalog;
use crate::catalog::tests::{config, written};
use crate::envoy::api::EncodedApi;
use crate::envoy::resource::Kind;
use crate::envoy::snapshot::Snapshot;
use crate::source::Change;

/// The files, and the target that they make.
struct Files {
    catalog: Catalog,
    texts: BTreeMap<String, String>,
    target: Arc<Target>,
}

fn api(base: &str, host: &str, path: &str, timeouts: &str) -> String {
    format!(
        "{{openapi: 3.0.3, host: '{host}', basePath: /{base}, x-timeouts: {timeouts}, paths: {{/{path}: {{get: {{}}}}}}}}"
    )
}

impl Files {
    fn new() -> Files {
        let config = config("");
        let snapshot = Snapshot::of(&config, &config.environments[0], std::iter::empty());
        Files {
            catalog: Catalog::new(config),
            texts: BTreeMap::new(),
            target: Arc::new(Target { snapshot, ..Target::default() }),
        }
    }

    fn set(&mut self, file: &str, text: Option<String>) -> Arc<Target> {
        let change = text.as_ref().map_or_else(|| (file.into(), Change::Gone), |text| written(file, text));
        self.texts.remove(file);
        self.texts.extend(text.map(|text| (file.to_owned(), text)));
        let mut target = Target::clone(&self.target);
        let clusters = target.snapshot.resources(Kind::Cluster).clone();
        target.earlier_clusters = std::iter::once(clusters).chain(target.earlier_clusters.iter().cloned()).collect();
        let updates = self.catalog.apply(None, vec![change]).updates.into_values().flatten();
        target.snapshot.set_apis(updates.map(|(file, _, new)| (file, new.map(EncodedApi::new))));
        self.target = Arc::new(target);
        self.target.clone()
    }
}
