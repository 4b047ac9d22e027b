//! What an edit of an API takes away.

use std::collections::HashMap;
use std::sync::Arc;

use crate::base::text::quoted;
use crate::config::access::WrittenSwitch;
use crate::model::precedence::{Provenance, Source};
use crate::model::{Api, Refusal, Route, RouteId, spelling};
use crate::openapi::{DOUBT, security};

/// The kinds of harm, each with the first route that suffers it, as in "opens `GET /a`".
#[derive(Default)]
pub struct Losses {
    pub opened: Option<String>,
    pub removed: Option<String>,
    pub is_all_removed: bool,
    /// Closed or sent to another backend, by the loss of a key.
    pub cut_off: Option<String>,
    /// An operation that stays has lost what its `$ref` led to.
    pub has_new_doubt: bool,
}

impl Losses {
    /// `others` are the APIs that serve beside it.
    pub fn of<'a>(old: &Api, new: &'a Api, others: impl Iterator<Item = &'a Api>) -> Losses {
        let now: HashMap<&RouteId, &Route> = new.routes.iter().map(|route| (&route.id, route)).collect();
        let covering: Vec<&Route> =
            others.chain([new]).flat_map(|api| &api.routes).filter(|route| spelling::needs_guards(route)).collect();
        let is_covered = |before @ Route { id, .. }: &Route| {
            covering.iter().any(|open| {
                !open.is_within(before)
                    && open.id.side == id.side
                    && id.takes_method(&open.id.method)
                    && spelling::overlap(&open.id.path, &id.path)
            })
        };
        let key = |from: &Provenance| (from.source, from.position.as_ref().map(|position| position.key));
        let mut losses = Losses { is_all_removed: true, ..Losses::default() };
        // In an environment that did not have it, or on every host.
        let spreads = new.routes.iter().find(|route| route.has_backend()).filter(|_| {
            match (old.inputs.placement(), new.own_hosts()) {
                (None, _) => true,
                (Some(_), hosts) => hosts.is_empty() && !old.own_hosts().is_empty(),
            }
        });
        losses.opened = spreads.map(|route| format!("opens {}", quoted(&route.id.name())));
        let is_closed_by_config = config_may_close(old, new);
        for before in &old.routes {
            let after = now.get(&before.id);
            let note = |loss: &mut Option<String>, verb: &str| {
                loss.get_or_insert_with(|| format!("{verb} {}", quoted(&before.id.name())));
            };
            if !before.is_open()
                && losses.opened.is_none()
                && after.map_or_else(|| is_covered(before), |after| !after.is_within(before))
            {
                note(&mut losses.opened, "opens");
            }
            let Some(after) = after else {
                note(&mut losses.removed, "removes");
                continue;
            };
            if after.policy.expose.from.source == Source::Placeholder && !before.is_hidden() {
                note(&mut losses.removed, "removes");
            }
            losses.is_all_removed = false;
            losses.has_new_doubt |= is_in_doubt(new, after) && !is_in_doubt(old, before);
            // Not by the loss of what opened it.
            let [was, is] = [before, after].map(|route| key(&route.policy.access.from));
            let is_unusable = is.1 == Some(security::KEY) && after.refusal() == Some(Refusal::Closed);
            let is_closed_on_purpose =
                (!is_unusable && (was == is || (is.0 < was.0 && is.1 != Some(DOUBT)))) || is_closed_by_config;
            let has_lost_its_scheme =
                before.has_backend() && !before.is_open() && is.0.is_api_file() && !is_closed_by_config;
            let is_shut_out = before.is_open() && !after.is_open() && !after.is_hidden() && !is_closed_on_purpose;
            if is_shut_out || (has_lost_its_scheme && after.refusal() == Some(Refusal::Closed)) {
                note(&mut losses.cut_off, "closes");
            }
            let [was, is] = [before, after].map(|route| &route.policy.backend);
            // A lost `schemes` or `basePath` changes the rest of a URL, and not its host.
            let has_same_hosts = || {
                let [was, is] = [was, is].map(|backend| backend.value.targets.iter().map(|target| &target.authority));
                was.eq(is)
            };
            if losses.cut_off.is_none()
                && was.value != is.value
                && (key(&was.from) != key(&is.from) || has_same_hosts())
            {
                note(&mut losses.cut_off, "changes the backend of");
            }
        }
        losses
    }
}

/// Whether an edit of config.toml can account for a route that closes. One of the issuers, clients or hosts is no
/// excuse for a slip in the file.
fn config_may_close(old: &Api, new: &Api) -> bool {
    let [was, is] = [old, new].map(|api| &api.inputs.exposure);
    let is_read_alike = was.rules.mode.value == is.rules.mode.value
        && was.rules.has_enforcer == is.rules.has_enforcer
        && was.rules.undeclared.value == is.rules.undeclared.value;
    was != is && (!is_read_alike || Arc::ptr_eq(&old.inputs.spec, &new.inputs.spec))
}

fn is_in_doubt(api: &Api, route: &Route) -> bool {
    api.operation(route).level.settings.switch.as_ref().is_some_and(|switch| switch.value == WrittenSwitch::InDoubt)
}
