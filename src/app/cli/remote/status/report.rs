//! One server's `/status`, and its text.

use anstyle::Style;
use serde::Deserialize;
use serde_json::Value;

use crate::app::cli::output::{self, BAD, GOOD, NOTABLE, QUIET};
use crate::base::diagnostic::Code;
use crate::base::text::{counted, printable};
use crate::report::traffic::words;

const LISTED_PROXIES: usize = 20;
const LISTED_WARNINGS: usize = 5;
/// `check` does not show these warnings, so they are spelled out.
const ONLY_WHILE_SERVING: [Code; 4] =
    [Code::FolderEmpty, Code::FreshStartDiffers, Code::HeaderStillDropped, Code::StateUnusable];

#[derive(Deserialize)]
pub struct Status {
    pub converged: bool,
    pub refused: bool,
    reasons: Vec<String>,
    config: File,
    apis: Vec<File>,
    diagnostics: Vec<Value>,
    pub environments: Vec<String>,
    pub revision: String,
    pub instance: String,
    pub proxies: Vec<Proxy>,
    #[serde(rename = "droppedEntries")]
    dropped_entries: u64,
}

#[derive(Deserialize)]
struct File {
    file: String,
    state: String,
}

#[derive(Deserialize)]
pub struct Proxy {
    id: String,
    pub environment: Option<String>,
    protocol: String,
    synced: bool,
    /// Absent while `[traffic]` is off.
    traffic: Option<ProxyTraffic>,
}

#[derive(Deserialize)]
struct ProxyTraffic {
    problem: Option<String>,
}

impl Status {
    fn about_traffic(&self) -> String {
        let silent =
            self.proxies.iter().filter_map(|proxy| Some((&proxy.id, proxy.traffic.as_ref()?.problem.as_ref()?)));
        let silent: Vec<_> = silent.collect();
        let silence = silent.split_first().map(|((id, problem), others)| match others.len() {
            0 => format!("proxy {id:?} {problem}"),
            count => format!("proxy {id:?}, like {}, {problem}", counted(count, "other", "others")),
        });
        let dropped = (self.dropped_entries > 0).then(|| {
            format!(
                "{} arrived too fast to be counted; raise `sample` under [traffic]",
                words::counted(self.dropped_entries, "request")
            )
        });
        silence
            .into_iter()
            .chain(dropped)
            .map(|line| format!("{NOTABLE}traffic{NOTABLE:#}: {}\n", printable(&line)))
            .collect()
    }

    pub fn to_text(&self, is_fine: bool) -> String {
        let (style, verdict) = if is_fine { (GOOD, "converged") } else { (BAD, "not converged") };
        let live = self.apis.iter().filter(|api| api.state == "live").count();
        let synced = self.proxies.iter().filter(|proxy| proxy.synced).count();
        let (apis, proxies) =
            (counted(self.apis.len(), "API", "APIs"), counted(self.proxies.len(), "proxy", "proxies"));
        let mut text = format!("{style}{verdict}{style:#}: {live} of {apis} live, {synced} of {proxies} in sync\n");
        let unwell = [&self.config].into_iter().chain(&self.apis).filter(|api| api.state != "live");
        let mut rows: Vec<_> =
            unwell.map(|api| vec![(BAD, printable(&api.state)), (Style::new(), printable(&api.file))]).collect();
        rows.extend(self.proxies.iter().filter(|proxy| !proxy.synced || self.proxies.len() <= LISTED_PROXIES).map(
            |proxy| {
                let environment = proxy.environment.as_deref().unwrap_or("no environment");
                let name = printable(&format!("proxy {:?} ({environment}, {})", proxy.id, proxy.protocol));
                vec![
                    if proxy.synced { (GOOD, "in sync".into()) } else { (NOTABLE, "behind".into()) },
                    (Style::new(), name),
                ]
            },
        ));
        text += &output::table(&rows);
        text.extend(self.reasons.iter().map(|reason| format!("{}\n", printable(reason))));
        text += &self.about_traffic();
        let warnings = self.diagnostics.iter().filter(|diagnostic| diagnostic["severity"] == "warning");
        let (spelled_out, others): (Vec<_>, Vec<_>) =
            warnings.partition(|warning| ONLY_WHILE_SERVING.iter().any(|code| warning["code"] == code.name()));
        for warning in spelled_out.iter().take(LISTED_WARNINGS) {
            let [file, message] =
                ["file", "message"].map(|field| printable(warning[field].as_str().unwrap_or_default()));
            let help = warning["help"].as_str().map(|help| format!(" ({})", printable(help))).unwrap_or_default();
            text += &format!("{NOTABLE}warning{NOTABLE:#}: {file}: {message}{help}\n");
        }
        match others.len() + spelled_out.len().saturating_sub(LISTED_WARNINGS) {
            0 => text,
            count => format!("{text}{QUIET}{}: see the status page{QUIET:#}\n", counted(count, "warning", "warnings")),
        }
    }
}
