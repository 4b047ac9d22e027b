//! What the pipeline has to show after each look at the files.

use std::sync::Arc;
use std::time::SystemTime;

use super::remedy;
use crate::base::diagnostic::Diagnostic;
use crate::catalog::view::View;
use crate::input::config::gateway::traffic::Traffic;
use crate::model::RouteId;
use crate::report::route::describe::Fingerprint;
use crate::traffic::live::Live;
use crate::xds::{Nack, Publication};

pub struct Overview {
    pub view: View,
    pub publication: Arc<Publication>,
    /// About config.toml, the folders and the stored state.
    pub diagnostics: Vec<Diagnostic>,
    pub is_config_stale: bool,
    /// The last good state is being stored.
    pub is_storing: bool,
    /// Files that are being written, or are in their grace after a deletion or the removal of routes.
    pub pending: Vec<String>,
    /// Some folder cannot be read.
    pub is_partial: bool,
    /// The newest first.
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
    /// Says what `changes` leaves out.
    pub more: Option<String>,
    /// The fingerprints of the changed routes' ids. Empty while `[traffic]` is off.
    pub routes: Vec<u64>,
}

impl Reload {
    pub fn has_changed(&self, route: &RouteId) -> bool {
        self.routes.contains(&route.fingerprint())
    }
}

impl Overview {
    /// The live traffic with its settings, while `[traffic]` is on.
    pub fn traffic(&self) -> Option<(&Live, &Traffic)> {
        Some((&self.traffic, self.view.config.traffic.as_ref()?))
    }

    /// The file that caused a NACK, as the user would name it.
    pub fn culprit<'a>(&'a self, nack: &'a Nack) -> &'a str {
        match &nack.file {
            Some(file) => self.view.files.get(file).map_or(file, |status| &status.file),
            None => &self.view.config.text.name,
        }
    }

    /// What a proxy did, with its own words.
    pub fn describe(&self, nack: &Nack) -> String {
        let retry = if nack.is_retried { " (trying again)" } else { "" };
        format!("refused {}{retry}: {}{}", self.culprit(nack), nack.message, remedy::of(nack, &self.view.config))
    }
}
