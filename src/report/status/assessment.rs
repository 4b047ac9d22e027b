//! Works out a server's [`Status`] from its overview and its proxies' states.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use super::text::like_others;
use super::{Acknowledged, File, Overview, Proxy, ProxyTraffic, Situation, Status};
use crate::base::{Code, Diagnostic, Span, counted, printable, quoted};
use crate::catalog::view::{State, is_of_failed_copy};
use crate::envoy::Kind;
use crate::input::config::Traffic;
use crate::traffic::Live;
use crate::xds::{Admission, Fleet, NOT_READY, Nack, fleet::ProxyState};

const NOTABLE_SILENCE: Duration = Duration::from_mins(10);
const MAX_REASONS: usize = 20;
const MAX_TROUBLES: usize = 50;
const HELD_BACK: &str = "keeps the APIs that it has, since this hourgate may know fewer. It gets no edit, not even a \
                         revocation, until every file can be served and the API folder is not empty";
const AWAITS_KEYS: &str = "keeps what it has, since it may have keys that this hourgate lacks. That ends when every key \
                           server has answered, or with the next edit";

impl Status {
    /// With an `environment`, the proxies of others are left out.
    pub fn assess(overview: &Overview, fleet: &Fleet, situation: &Situation, environment: Option<&str>) -> Status {
        let mut proxy_states = fleet.proxy_states(&overview.publication);
        proxy_states.retain(|proxy| environment.is_none() || proxy.environment.as_deref() == environment);
        let config_state = if overview.is_config_stale { State::Stale } else { State::Live };
        let files = overview.view.files.values();
        let file = |file: Arc<str>, state: State| File { file, state: state.name().into() };
        let troubles = situation.troubles.iter();
        let mut troubles = troubles.filter(|it| environment.is_none() || it.environment.as_deref() == environment);
        let mut status = Status {
            troubles: troubles.by_ref().take(MAX_TROUBLES).cloned().collect(),
            more_troubles: troubles.count(),
            converged: false,
            refused: false,
            reasons: Vec::new(),
            revision: format!("{:08x}", overview.publication.revision()),
            instance: format!("{:x}", overview.traffic.id),
            config: file(overview.view.config.text.name.as_str().into(), config_state),
            apis: files.filter_map(|status| Some(file(status.file.clone(), status.state?))).collect(),
            pending: overview.pending.clone(),
            diagnostics: overview.diagnostics.iter().cloned().chain(overview.view.diagnostics()).collect(),
            environments: overview.publication.targets.keys().cloned().collect(),
            proxies: proxy_states.iter().map(|state| Proxy::new(state, overview)).collect(),
            dropped_entries: overview.traffic.dropped(),
        };
        // A key server may yet answer.
        let has_errors = status.diagnostics.iter().any(|each| each.is_error() && each.code != Code::NoKeys);
        let has_nack = proxy_states.iter().flat_map(|state| &state.nacks).any(|nack| !nack.is_retried);
        let without_environment = environment_diagnostic(&proxy_states, overview);
        // A file that is still being written may be about to fix the problem.
        status.refused = (has_errors || has_nack || without_environment.is_some()) && overview.pending.is_empty();
        status.reasons = status.find_reasons(overview, &proxy_states);
        status.converged = status.reasons.is_empty();
        status.diagnostics.extend(nack_diagnostics(&proxy_states, overview).into_iter().chain(without_environment));
        status
    }

    fn find_reasons(&self, overview: &Overview, proxy_states: &[ProxyState]) -> Vec<String> {
        let holds_a_proxy = self.proxies.iter().any(|proxy| proxy.error.as_deref() == Some(HELD_BACK));
        let is_cause = |diagnostic: &&Diagnostic| {
            diagnostic.is_error()
                || (overview.is_partial && diagnostic.code == Code::Unreadable)
                || (holds_a_proxy && is_of_failed_copy(diagnostic))
        };
        let files = self.diagnostics.iter().filter(is_cause).map(ToString::to_string);
        let pending = self.pending.iter();
        let pending =
            pending.map(|file| format!("{file} is being written, or was just deleted, or has just lost routes"));
        let keys =
            overview.awaited_issuers.iter().map(|name| format!("issuer {} is being asked for its keys", quoted(name)));
        let behind = self.proxies.iter().zip(proxy_states).filter(|(proxy, _)| !proxy.synced);
        let proxies = behind.map(|(proxy, state)| {
            format!("proxy {:?} {}", proxy.id, proxy.error.clone().unwrap_or_else(|| what_it_awaits(state)))
        });
        let not_ready = (!overview.publication.is_ready()).then(|| NOT_READY.to_owned());
        let mut all = not_ready.into_iter().chain(files).chain(pending).chain(keys).chain(proxies);
        let mut reasons: Vec<String> = all.by_ref().take(MAX_REASONS).map(|reason| printable(&reason)).collect();
        if let more @ 1.. = all.count() {
            reasons.push(format!("and {more} more"));
        }
        reasons
    }
}

fn what_it_awaits(proxy: &ProxyState) -> String {
    let Some(file) = proxy.awaiting_dns.first() else { return "has not acknowledged everything yet".into() };
    let others = like_others(proxy.awaiting_dns.len() - 1);
    format!("keeps {file}{others} as it was, until DNS gives the edited backend its addresses")
}

impl Proxy {
    fn new(state: &ProxyState, overview: &Overview) -> Proxy {
        let mut errors: Vec<String> = state.nacks.iter().map(|nack| overview.describe(nack)).collect();
        if state.environment.is_none() {
            errors.push(overview.publication.lack_of_environment(&state.id, &state.cluster));
        } else if state.is_on_hold && overview.publication.admitted == Admission::EmptyProxies {
            errors.push(AWAITS_KEYS.into());
        } else if state.is_on_hold && overview.publication.admitted < Admission::Everyone {
            errors.push(HELD_BACK.into());
        }
        let acked = &state.acknowledged;
        Proxy {
            id: state.id.clone(),
            cluster: state.cluster.clone(),
            environment: state.environment.clone(),
            protocol: state.protocol.name().into(),
            synced: state.synced && errors.is_empty(),
            error: (!errors.is_empty()).then(|| errors.join("; ")),
            acknowledged: Acknowledged {
                secrets: acked[Kind::Secret],
                clusters: acked[Kind::Cluster],
                filter_configs: acked[Kind::FilterConfig],
                listeners: acked[Kind::Listener],
                scoped_routes: acked[Kind::Scope],
                route_tables: acked[Kind::Table],
            },
            statistics: state.report.is_some(),
            traffic: overview.traffic().map(|(live, settings)| ProxyTraffic::new(state, live, settings)),
        }
    }
}

impl ProxyTraffic {
    /// A proxy opens no stream until it has a request to report, so an idle proxy looks like a misconfigured proxy.
    fn new(state: &ProxyState, live: &Live, settings: &Traffic) -> ProxyTraffic {
        // Unless its bootstrap says otherwise, Envoy's authority is the name of its cluster.
        let own = Some(&state.authority)
            .filter(|name| **name != settings.cluster.expose() && !name.is_empty() && !name.contains([':', '.']));
        let since_last = live.since_last_report(&state.id);
        let problem = match (since_last, own) {
            (Some(since), _) => (since >= NOTABLE_SILENCE)
                .then(|| format!("has sent no traffic here for {} minutes", since.as_secs() / 60)),
            (None, Some(name)) => Some(format!(
                "has sent no traffic, and its bootstrap seems to call hourgate {}: \
                 write `cluster = {name:?}` under [traffic]",
                quoted(name)
            )),
            (None, None) => Some(format!(
                "has sent no traffic here yet, as is normal before its first request, or if it sends to another replica. \
                 Otherwise, its bootstrap needs a cluster {}",
                quoted(settings.cluster.shown())
            )),
        };
        ProxyTraffic { seconds_since_last: since_last.map(|since| since.as_secs()), problem }
    }
}

fn environment_diagnostic(proxy_states: &[ProxyState], overview: &Overview) -> Option<Diagnostic> {
    let mut lost = proxy_states.iter().filter(|proxy| proxy.environment.is_none());
    let (ProxyState { id, cluster, .. }, others) = (lost.next()?, like_others(lost.count()));
    let message = format!("proxy {id:?}{others} {}", overview.publication.lack_of_environment(id, cluster));
    Some(Diagnostic::error(Code::ProxyWithoutEnvironment, &Span::whole_file(&overview.view.config.text.name), message))
}

/// A diagnostic for each file that was NACKed, however many proxies did so.
fn nack_diagnostics(proxy_states: &[ProxyState], overview: &Overview) -> Vec<Diagnostic> {
    let mut nacks: Vec<_> =
        proxy_states.iter().flat_map(|proxy| proxy.nacks.iter().map(move |nack| (nack, &proxy.id))).collect();
    nacks.sort_by_key(|(nack, _)| &nack.file);
    let diagnostic = |same_file: &[(&Nack, &String)]| {
        let (nack, proxy) = same_file[0];
        let proxies: HashSet<_> = same_file.iter().map(|(_, id)| id).collect();
        let others = match proxies.len() - 1 {
            0 => String::new(),
            count => format!(" and {}", counted(count, "other", "others")),
        };
        let message = format!("proxy {proxy:?}{others} {}", overview.describe(nack));
        Diagnostic::error(Code::ProxyRefused, &Span::whole_file(overview.culprit(nack)), message)
            .help("the proxy keeps what it last accepted; change what its message names")
    };
    nacks.chunk_by(|(a, _), (b, _)| a.file == b.file).map(diagnostic).collect()
}
