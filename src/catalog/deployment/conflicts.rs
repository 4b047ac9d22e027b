//! Finds the routes of an API that other files serve already, and makes the diagnostics for them.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use crate::base::{Code, Diagnostic, Span, quoted};
use crate::model::{Api, Route, RouteId};

/// A route, and the API that has it already.
pub struct Clash<'a> {
    pub route: &'a Route,
    pub claim: Cow<'a, RouteId>,
    pub rival: &'a Arc<Api>,
}

impl<'a> Clash<'a> {
    /// Finds the first clash of each route of `api`. `rival` returns the other API that has a claim, if any.
    pub fn find(api: &'a Api, rival: impl Fn(&RouteId) -> Option<&'a Arc<Api>>) -> Vec<Clash<'a>> {
        let clash =
            |route: &'a Route| route.claims().find_map(|claim| Some(Clash { rival: rival(&claim)?, route, claim }));
        api.routes.iter().filter_map(clash).collect()
    }
}

#[derive(Default)]
pub struct Conflicts {
    /// Where each rival declares its routes. This is cached, as thousands of files may have the same rival.
    declarations: HashMap<*const Api, HashMap<RouteId, Span>>,
}

impl Conflicts {
    pub fn describe(&mut self, api: &Api, clashes: &[Clash<'_>]) -> Vec<Diagnostic> {
        let [Clash { route, claim, rival: other }, more @ ..] = clashes else { return Vec::new() };
        let declarations = self.declarations.entry(Arc::as_ptr(other)).or_insert_with(|| {
            let claims = other.routes.iter().flat_map(|route| route.claims().map(move |claim| (route, claim)));
            claims.map(|(route, claim)| (claim.into_owned(), other.operation(route).path.span.clone())).collect()
        });
        let (ours, theirs) = (&api.inputs.shown_file, &other.inputs.shown_file);
        let place = declarations.get(claim).map_or_else(|| theirs.to_string(), Span::to_string);
        let more =
            if more.is_empty() { String::new() } else { format!(" ({} more of its routes are taken too)", more.len()) };
        let (span, path) = (&api.operation(route).path.span, quoted(&route.id.path.text));
        let host = claim.host.as_ref().map(|host| format!(" on {}", host.0)).unwrap_or_default();
        let message = format!("{} {path} in {ours} is already served{host} by {place}{more}", route.id.method);
        let help = "give one of the two another `basePath` or `hosts` under [apis.\"FILE\"] in config.toml, or hide one operation with `expose = false`";
        let mut diagnostics = vec![Diagnostic::error(Code::RouteConflict, span, message).help(help)];
        if clashes.iter().all(|clash| api.inputs.file < clash.rival.inputs.file) {
            let message = format!(
                "a fresh start or a new replica would serve {ours}, which is the first by name, and refuse {theirs}"
            );
            let warning = Diagnostic::warning(Code::FreshStartDiffers, span, message);
            diagnostics.push(warning.help("end the conflict before starting one"));
        }
        diagnostics
    }
}
