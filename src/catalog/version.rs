//! One version of a file: its API in one environment, and the reading that it was built from.

use std::sync::Arc;

use super::files::parsed::Reading;
use crate::model::Api;

#[derive(Clone)]
pub struct Version {
    pub api: Arc<Api>,
    pub reading: Arc<Reading>,
}

/// Equal only to its own copies.
impl PartialEq for Version {
    fn eq(&self, other: &Version) -> bool {
        Arc::ptr_eq(&self.api, &other.api)
    }
}

/// The versions of a file that could serve, the most wanted first.
pub type Options = Vec<Version>;
