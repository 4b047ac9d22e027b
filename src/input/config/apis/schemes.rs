//! `[apis."file".schemes]`: whose tokens or keys each security scheme of a file takes.

use std::collections::BTreeMap;

use crate::base::{Code, Diagnostic, Redactable, Span, Spanned};
use crate::input::reader::{Block, WORDS};

#[derive(Clone)]
pub struct Binding {
    /// The scheme's name in config.toml.
    pub span: Span,
    pub holders: Holders,
}

/// Names under `[security]`, which may have `${variables}`. With none, nobody gets in.
#[derive(Clone)]
pub enum Holders {
    Issuers(Vec<Spanned<Redactable>>),
    Clients(Vec<Spanned<Redactable>>),
}

/// Reads the bindings of one `[apis."file"]`, by the name of their scheme.
pub fn read(api: &Block<'_>) -> BTreeMap<String, Binding> {
    let report = api.report();
    let table = api.key("schemes", "Whose tokens or keys each of the file's security schemes takes.").table();
    let mut bindings = BTreeMap::new();
    for (name, block) in table.named_tables() {
        let list = |key, about| block.key(key, about).raw(WORDS).map(|entry| entry.value.listed(report));
        let issuers = list("issuers", "It carries a token from one of these, by their names under [security.issuers].");
        let clients = list("clients", "It carries a key of one of these, by their names under [security.clients].");
        let holders = match (issuers, clients) {
            (Some(names), None) => Holders::Issuers(names),
            (None, Some(names)) => Holders::Clients(names),
            _ => {
                let message = "a scheme takes either `issuers` or `clients`";
                let help = "write `{ issuers = [\"NAME\"] }` for tokens, or `{ clients = [\"NAME\"] }` for keys";
                report.add(Diagnostic::error(Code::InvalidValue, &name.span(), message).help(help));
                continue;
            }
        };
        bindings.insert(name.name().to_owned(), Binding { span: name.span(), holders });
    }
    bindings
}
