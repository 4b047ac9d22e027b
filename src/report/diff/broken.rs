//! The files that `serve` would not use, and what a gateway does without them.

use serde::Serialize;

use crate::base::{Diagnostic, FileKey, counted};

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Tree {
    Old,
    New,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct BrokenFile {
    pub file: String,
    pub tree: Tree,
    /// It has no errors by itself, but a running gateway takes the edit for a slip.
    pub refused_edit: bool,
    /// The number of its routes that a gateway with no stored state would lack.
    pub routes_at_risk: usize,
    pub errors: Vec<Diagnostic>,
    #[serde(skip)]
    pub subject: Subject,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Subject {
    Config,
    Api(FileKey),
    Folder,
}

impl BrokenFile {
    /// `None` if none of `diagnostics` is an error.
    pub fn new(file: &str, subject: Subject, tree: Tree, diagnostics: &[Diagnostic]) -> Option<BrokenFile> {
        let errors: Vec<Diagnostic> = diagnostics.iter().filter(|each| each.is_error()).cloned().collect();
        let broken = BrokenFile { file: file.into(), tree, refused_edit: false, routes_at_risk: 0, errors, subject };
        (!broken.errors.is_empty()).then_some(broken)
    }

    /// The rest of a sentence that starts with the file's name.
    pub fn outcome(&self) -> String {
        let routes = counted(self.routes_at_risk, "route", "routes");
        let keeps = "A running gateway keeps its last good version";
        let refuses = "has an edit that looks like a slip. A running gateway refuses it, but a new one would take it";
        let empty = "is empty or missing. A running gateway keeps its APIs";
        match (self.tree, &self.subject, self.refused_edit, self.routes_at_risk) {
            (_, Subject::Folder, ..) => format!("{empty}, and a new one would lack their {routes}."),
            (Tree::Old, Subject::Config, ..) => "had errors before the change, so nothing is compared.".into(),
            (Tree::Old, Subject::Api(_), ..) => "had errors before the change, so its routes count as added.".into(),
            (Tree::New, _, true, 0) => format!("{refuses}."),
            (Tree::New, _, true, _) => format!("{refuses}, and lose {routes}."),
            (Tree::New, Subject::Config, ..) => {
                format!("has errors, so nothing is compared. {keeps}, and a new one does not start.")
            }
            (Tree::New, Subject::Api(_), _, 0) => "has errors, so it would not be used.".into(),
            (Tree::New, Subject::Api(_), ..) => format!("has errors. {keeps}, and a new one would lack its {routes}."),
        }
    }
}
