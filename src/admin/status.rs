//! Whether every edit has applied, and if not, why. This is the JSON of `/status`.

use std::sync::Arc;

use serde::Serialize;

use super::Board;
use crate::base::diagnostic::{Code, Diagnostic};
use crate::base::text::{Span, counted, printable};
use crate::catalog::view::State;
use crate::xds::fleet::{Fleet, Standing};

const MOST_REASONS: usize = 20;

#[derive(Serialize)]
pub struct Status {
    pub converged: bool,
    /// A file or a proxy has said no, and waiting will not change that.
    pub refused: bool,
    /// Empty when converged.
    pub reasons: Vec<String>,
    pub config: File,
    pub apis: Vec<File>,
    pub pending: Vec<String>,
    pub diagnostics: Vec<Diagnostic>,
    pub proxies: Vec<Proxy>,
}

#[derive(Serialize)]
pub struct File {
    pub file: Arc<str>,
    pub state: State,
}

#[derive(Serialize)]
pub struct Proxy {
    pub id: String,
    pub cluster: String,
    pub environment: Option<Arc<str>>,
    pub protocol: &'static str,
    pub synced: bool,
    pub error: Option<String>,
    pub acknowledged: Acknowledged,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Acknowledged {
    pub clusters: usize,
    pub listeners: usize,
    pub scoped_routes: usize,
    pub route_tables: usize,
}

impl Status {
    pub fn of(board: &Board, fleet: &Fleet) -> Status {
        let standings = fleet.standings(&board.offer);
        let has_config_errors = board.diagnostics.iter().any(Diagnostic::is_error);
        let config_state = if has_config_errors { State::Stale } else { State::Live };
        let files = board.view.files.values();
        let mut status = Status {
            converged: false,
            refused: false,
            reasons: Vec::new(),
            config: File { file: board.view.config.text.name.as_str().into(), state: config_state },
            apis: files.filter_map(|status| Some(File { file: status.file.clone(), state: status.state? })).collect(),
            pending: board.pending.clone(),
            diagnostics: board.diagnostics.iter().cloned().chain(board.view.diagnostics()).collect(),
            proxies: standings.iter().map(|standing| Proxy::of(standing, board)).collect(),
        };
        let has_errors = status.diagnostics.iter().any(Diagnostic::is_error);
        let is_refused = standings.iter().flat_map(|standing| &standing.refusals).any(|refusal| !refusal.is_retried);
        // A file that is still being written may be the one that mends it.
        status.refused = (has_errors || is_refused) && board.pending.is_empty();
        status.reasons = status.find_reasons(board);
        status.converged = status.reasons.is_empty();
        status.diagnostics.extend(refusal_diagnostics(&standings, board));
        status
    }

    fn find_reasons(&self, board: &Board) -> Vec<String> {
        let is_cause = |diagnostic: &&Diagnostic| {
            diagnostic.is_error() || (board.is_partial && diagnostic.code == Code::Unreadable)
        };
        let files = self.diagnostics.iter().filter(is_cause).map(ToString::to_string);
        let pending = self.pending.iter().map(|file| format!("{file} is being written, or was just deleted"));
        let proxies = self.proxies.iter().filter(|proxy| !proxy.synced).map(|proxy| {
            format!("proxy {:?} {}", proxy.id, proxy.error.as_deref().unwrap_or("has not acknowledged everything yet"))
        });
        let mut all = files.chain(pending).chain(proxies);
        let mut reasons: Vec<String> = all.by_ref().take(MOST_REASONS).map(|reason| printable(&reason)).collect();
        let more = all.count();
        reasons.extend((more > 0).then(|| format!("and {more} more")));
        reasons
    }
}

impl Proxy {
    fn of(standing: &Standing, board: &Board) -> Proxy {
        let mut errors: Vec<String> = standing.refusals.iter().map(|refusal| board.describe(refusal)).collect();
        if standing.environment.is_none() {
            let known: Vec<&str> = board.offer.targets.keys().map(|name| &**name).collect();
            errors.push(format!(
                "has no environment, so it gets no listener: set its node.id or node.cluster to one of {}",
                known.join(", ")
            ));
        }
        let [clusters, listeners, scoped_routes, route_tables] = standing.acknowledged;
        Proxy {
            id: standing.id.clone(),
            cluster: standing.cluster.clone(),
            environment: standing.environment.clone(),
            protocol: standing.protocol.name(),
            synced: standing.synced && errors.is_empty(),
            error: (!errors.is_empty()).then(|| errors.join("; ")),
            acknowledged: Acknowledged { clusters, listeners, scoped_routes, route_tables },
        }
    }
}

/// One for each file that was refused, however many proxies did so.
fn refusal_diagnostics(standings: &[Standing], board: &Board) -> Vec<Diagnostic> {
    let mut refusals: Vec<_> =
        standings.iter().flat_map(|proxy| proxy.refusals.iter().map(move |refusal| (refusal, &proxy.id))).collect();
    refusals.sort_by_key(|(refusal, _)| &refusal.file);
    let diagnostic = |same_file: &[(&crate::xds::Refusal, &String)]| {
        let (refusal, proxy) = same_file[0];
        let others = match same_file.iter().filter(|(_, other)| *other != proxy).count() {
            0 => String::new(),
            count => format!(" and {}", counted(count, "other", "others")),
        };
        let message = format!("proxy {proxy:?}{others} {}", board.describe(refusal));
        Diagnostic::error(Code::ProxyRefused, &Span::whole_file(board.culprit(refusal)), message)
            .help("the proxy keeps what it last accepted; change what its message names")
    };
    refusals.chunk_by(|(a, _), (b, _)| a.file == b.file).map(diagnostic).collect()
}
