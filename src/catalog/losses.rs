//! What an edit of an API takes away.

use std::collections::HashMap;
use std::sync::Arc;

use crate::base::text::quoted;
use crate::input::config::route::access::WrittenSwitch;
use crate::input::openapi::DOUBT;
use crate::model::policy::precedence::{Provenance, Source};
use crate::model::routing::spelling;
use crate::model::{Api, Refusal, Route, RouteId};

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
        let mut losses = Losses { is_all_removed: true, ..Losses::default() };
        // The API appears in an environment that did not have it, or is now on every host.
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
            if !is_closed_by_config && is_closed_by_accident(before, after) {
                note(&mut losses.cut_off, "closes");
            }
            if losses.cut_off.is_none() && is_diverted(before, after) {
                note(&mut losses.cut_off, "changes the backend of");
            }
        }
        losses
    }
}

/// The level and the key that a value comes from.
fn origin(from: &Provenance) -> (Source, Option<&'static str>) {
    (from.source, from.position.as_ref().map(|position| position.key))
}

/// Whether a route shuts callers out because its file has lost something: what opened it, or a scheme that it names.
fn is_closed_by_accident(before: &Route, after: &Route) -> bool {
    let [was @ (old_level, _), is @ (level, key)] = [before, after].map(|route| origin(&route.policy.access.from));
    if !before.is_open() {
        return before.has_backend() && level.is_api_file() && after.refusal() == Some(Refusal::Closed);
    }
    // The key that opened it now closes it, or a nearer level does.
    let is_on_purpose = !after.is_closed_by_security() && (was == is || (level < old_level && key != Some(DOUBT)));
    !after.is_open() && !after.is_hidden() && !is_on_purpose
}

/// Whether a route has another backend in a way that a lost key would explain.
fn is_diverted(before: &Route, after: &Route) -> bool {
    let [was, is] = [before, after].map(|route| &route.policy.backend);
    // A lost `schemes` or `basePath` changes the rest of a URL, and not its host.
    let has_same_hosts = || {
        let [was, is] = [was, is].map(|backend| backend.value.targets.iter().map(|target| &target.authority));
        was.eq(is)
    };
    was.value != is.value && (origin(&was.from) != origin(&is.from) || has_same_hosts())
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
