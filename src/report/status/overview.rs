//! What the pipeline publishes for the admin port after each scan of the files.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use super::remedy;
use crate::base::Diagnostic;
use crate::catalog::View;
use crate::change::Fingerprint;
use crate::input::config::Traffic;
use crate::model::{Api, Route, RouteId};
use crate::traffic::{Live, Moment};
use crate::xds::{Nack, Publication};

pub struct Overview {
    pub view: View,
    pub publication: Arc<Publication>,
    /// The diagnostics about config.toml, the folders and the stored state.
    pub diagnostics: Vec<Diagnostic>,
    pub is_config_stale: bool,
    /// Whether the last good state can be stored.
    pub is_storing: bool,
    /// Files that are being written, or are in their grace after a deletion or the removal of routes.
    pub pending: Vec<String>,
    /// The issuers whose keys are being fetched, after a start or an edit.
    pub awaited_issuers: Vec<String>,
    /// Whether some folder cannot be read.
    pub is_partial: bool,
    /// The latest reloads, the newest first.
    pub reloads: Vec<Arc<Reload>>,
    pub traffic: Arc<Live>,
}

pub struct Reload {
    pub at: SystemTime,
    /// The files that were saved.
    pub subject: String,
    pub is_refused: bool,
    /// One line for each cause.
    pub changes: Vec<String>,
    /// A line about the causes that `changes` leaves out.
    pub more: Option<String>,
    /// The fingerprints of the changed routes' ids. Empty while `[traffic]` is off.
    pub routes: Vec<u64>,
}

impl Reload {
    pub fn moment(&self) -> Moment {
        self.at.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs() as Moment
    }

    pub fn has_changed(&self, route: &RouteId) -> bool {
        self.routes.contains(&route.fingerprint())
    }
}

impl Overview {
    /// The live traffic with its settings, while `[traffic]` is on.
    pub fn traffic(&self) -> Option<(&Live, &Traffic)> {
        Some((&self.traffic, self.view.config.traffic.as_ref()?))
    }

    /// The routes that are not hidden, which are the only routes with traffic.
    pub fn exposed_routes(&self) -> impl Iterator<Item = (&Api, &Route)> {
        self.view.routes().filter(|(_, route)| !route.is_hidden())
    }

    /// The file that caused a NACK, as the user would name it.
    pub fn culprit<'a>(&'a self, nack: &'a Nack) -> &'a str {
        match &nack.file {
            Some(file) => self.view.files.get(file).map_or(file, |status| &status.file),
            None => &self.view.config.text.name,
        }
    }

    /// Completes a sentence that starts with the proxy's name: what it refused, Envoy's message, and the remedy.
    pub fn describe(&self, nack: &Nack) -> String {
        let retry = if nack.is_retried { " (trying again)" } else { "" };
        format!("refused {}{retry}: {}{}", self.culprit(nack), nack.message, remedy::for_nack(nack, &self.view.config))
    }
}
