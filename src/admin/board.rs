//! What the pipeline has to show after each look at the files.

use std::sync::Arc;
use std::time::SystemTime;

use crate::base::diagnostic::Diagnostic;
use crate::catalog::view::View;
use crate::xds::{Offer, Refusal};

pub struct Board {
    pub view: View,
    pub offer: Arc<Offer>,
    /// About config.toml, the folders and the stored state.
    pub diagnostics: Vec<Diagnostic>,
    /// Files that are being written or were just deleted.
    pub pending: Vec<String>,
    /// Some folder cannot be read.
    pub is_partial: bool,
    /// The newest first.
    pub reloads: Vec<Arc<Reload>>,
}

pub struct Reload {
    pub at: SystemTime,
    /// The files that were saved.
    pub subject: String,
    pub is_refused: bool,
    pub changes: Vec<String>,
    /// Says what `changes` leaves out.
    pub more: Option<String>,
}

impl Board {
    /// The file that caused a refusal, as the user would name it.
    pub fn culprit<'a>(&'a self, refusal: &'a Refusal) -> &'a str {
        match &refusal.file {
            Some(file) => self.view.files.get(file).map_or(file, |status| &status.file),
            None => &self.view.config.text.name,
        }
    }

    /// What a proxy did, with its own words.
    pub fn describe(&self, refusal: &Refusal) -> String {
        let retry = if refusal.is_retried { " (trying again)" } else { "" };
        format!("refused {}{retry}: {}", self.culprit(refusal), self.view.config.secrets.hide(&refusal.message))
    }
}
