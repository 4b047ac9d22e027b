//! One server's status as text.

use serde_json::Value;

use super::Status;
use crate::base::{Code, counted, printable};
use crate::report::terminal::{BAD, GOOD, NOTABLE, PLAIN, QUIET, table};
use crate::report::traffic::words;

const LISTED_PROXIES: usize = 20;
const LISTED_TROUBLES: usize = 10;
const LISTED_WARNINGS: usize = 5;
/// `check` does not show these warnings, so they are spelled out.
const ONLY_WHILE_SERVING: [Code; 6] = [
    Code::FolderEmpty,
    Code::FreshStartDiffers,
    Code::HeaderStillDropped,
    Code::KeysStale,
    Code::NoKeys,
    Code::StateUnusable,
];

pub fn verdict(is_fine: bool) -> String {
    if is_fine { format!("{GOOD}converged{GOOD:#}") } else { format!("{BAD}not converged{BAD:#}") }
}

/// Follows the name of a proxy whose problem `count` others have too.
pub fn like_others(count: usize) -> String {
    if count == 0 { String::new() } else { format!(", like {},", counted(count, "other", "others")) }
}

impl Status<Value> {
    pub fn text(&self, is_fine: bool) -> String {
        let (live, synced) = (self.apis.iter().filter(|api| api.state == "live").count(), self.synced_proxies());
        let apis = counted(self.apis.len(), "API", "APIs");
        let proxies = counted(self.proxies.len(), "proxy", "proxies");
        let mut text = format!("{}: {live} of {apis} live, {synced} of {proxies} in sync\n", verdict(is_fine));
        text += &self.trouble_lines();
        let unwell = [&self.config].into_iter().chain(&self.apis).filter(|api| api.state != "live");
        let mut rows: Vec<_> =
            unwell.map(|api| [(BAD, printable(&api.state)), (PLAIN, printable(&api.file))]).collect();
        for proxy in self.proxies.iter().filter(|proxy| !proxy.synced || self.proxies.len() <= LISTED_PROXIES) {
            let state = if proxy.synced { (GOOD, "in sync".into()) } else { (NOTABLE, "behind".into()) };
            let environment = proxy.environment.as_deref().unwrap_or("no environment");
            let name = format!("proxy {:?} ({environment}, {})", proxy.id, proxy.protocol);
            rows.push([state, (PLAIN, printable(&name))]);
        }
        text += &table(rows);
        text.extend(self.reasons.iter().map(|reason| format!("{}\n", printable(reason))));
        let traffic = |problem: String| format!("{NOTABLE}traffic{NOTABLE:#}: {}\n", printable(&problem));
        let mut silent = self.proxies.iter().filter_map(|it| Some((&it.id, it.traffic.as_ref()?.problem.as_ref()?)));
        if let Some((id, problem)) = silent.next() {
            text += &traffic(format!("proxy {id:?}{} {problem}", like_others(silent.count())));
        }
        if self.dropped_entries > 0 {
            let requests = words::counted(self.dropped_entries, "request");
            text += &traffic(format!("{requests} arrived too fast to be counted; raise `sample` under [traffic]"));
        }
        text + &self.warnings()
    }

    fn trouble_lines(&self) -> String {
        let listed = self.troubles.iter().take(LISTED_TROUBLES);
        let text: String = listed.map(|it| format!("{BAD}trouble{BAD:#}: {}\n", printable(&it.message))).collect();
        match self.troubles.len().saturating_sub(LISTED_TROUBLES).saturating_add(self.more_troubles) {
            0 => text,
            more => format!(
                "{text}and {}: see `hourgate backends` and `hourgate traffic`\n",
                counted(more, "more trouble", "more troubles")
            ),
        }
    }

    fn warnings(&self) -> String {
        let warnings = self.diagnostics.iter().filter(|diagnostic| diagnostic["severity"] == "warning");
        let (spelled_out, others): (Vec<_>, Vec<_>) =
            warnings.partition(|warning| ONLY_WHILE_SERVING.iter().any(|code| warning["code"] == code.name()));
        let mut text = String::new();
        for warning in spelled_out.iter().take(LISTED_WARNINGS) {
            let [file, message] = ["file", "message"].map(|field| printable(warning[field].as_str().unwrap_or("")));
            let help = warning["help"].as_str().map(|help| format!(" ({})", printable(help))).unwrap_or_default();
            text += &format!("{NOTABLE}warning{NOTABLE:#}: {file}: {message}{help}\n");
        }
        match others.len() + spelled_out.len().saturating_sub(LISTED_WARNINGS) {
            0 => text,
            count => format!("{text}{QUIET}{}: see the status page{QUIET:#}\n", counted(count, "warning", "warnings")),
        }
    }
}

#[test]
fn the_status_of_another_release_is_read() {
    let json = r#"{"converged": false, "refused": false, "reasons": [], "revision": "1", "instance": "2", "new": 1,
        "config": {"file": "config.toml", "state": "paused"}, "apis": [], "diagnostics": [{"code": "new"}],
        "environments": [], "droppedEntries": 0,
        "proxies": [{"id": "a", "protocol": "new", "synced": true, "acknowledged": []}]}"#;
    let text = serde_json::from_str::<Status<Value>>(json).unwrap().text(false);
    assert!(text.contains("paused") && text.contains("proxy \"a\" (no environment, new)"), "{text}");
}
