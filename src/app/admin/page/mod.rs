//! The status page. The server renders a window of each list, so the page is small at any size.

mod charts;
mod headline;
mod routes;
mod standings;
mod traffic;

use std::time::UNIX_EPOCH;

use askama::Template;
use serde::Deserialize;

use super::status::{Proxy, Status};
use super::{Overview, Reload};
use crate::base::diagnostic::{Code, Diagnostic};
use crate::catalog::view::{FileStatus, State};
use crate::report::route::timers::PHASES;
pub use standings::TrafficCache;

const ROWS: usize = 25;
const DIAGNOSTICS_OF_A_FILE: usize = 10;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Query {
    /// Words that each listed route must have.
    q: String,
    /// The route that is shown in full.
    route: String,
    /// The column that routes are sorted by. With none, those in trouble are first.
    sort: String,
    // How many rows each list skips.
    routes: usize,
    apis: usize,
    proxies: usize,
}

impl Query {
    /// A link to this page with one parameter changed.
    fn link(&self, name: &str, value: &str) -> String {
        let [routes, apis, proxies] = [self.routes, self.apis, self.proxies]
            .map(|skipped| if skipped > 0 { skipped.to_string() } else { "".into() });
        let all = [
            ("q", &*self.q),
            ("route", &self.route),
            ("sort", &self.sort),
            ("routes", &routes),
            ("apis", &apis),
            ("proxies", &proxies),
        ];
        let kept = all.into_iter().map(|(key, old)| match key {
            _ if key == name => (key, value),
            // Another order starts at its top.
            "routes" if name == "sort" => (key, ""),
            _ => (key, old),
        });
        let mut link = url::form_urlencoded::Serializer::for_suffix(String::from("?"), 1);
        link.extend_pairs(kept.filter(|(_, value)| !value.is_empty())).finish()
    }
}

/// Some rows of a long list.
struct Window<T> {
    rows: Vec<T>,
    pager: Pager,
}

#[derive(Template)]
#[template(path = "pager.html", config = "src/app/admin/page/askama.toml")]
struct Pager {
    first: usize,
    last: usize,
    total: usize,
    previous: Option<String>,
    next: Option<String>,
}

impl askama::filters::HtmlSafe for Pager {}

impl<T> Window<T> {
    fn of<I>(all: Vec<I>, (name, skipped): (&str, usize), query: &Query, row: impl FnMut(I) -> T) -> Window<T> {
        let total = all.len();
        let skipped = skipped.min(total.saturating_sub(1) / ROWS * ROWS);
        let last = total.min(skipped + ROWS);
        let link = |skipped: usize| format!("{}#{name}", query.link(name, &skipped.to_string()));
        let (previous, next) =
            ((skipped > 0).then(|| link(skipped.saturating_sub(ROWS))), (last < total).then(|| link(last)));
        let rows = all.into_iter().skip(skipped).take(ROWS).map(row).collect();
        Window { rows, pager: Pager { first: skipped + 1, last, total, previous, next } }
    }
}

struct ApiRow<'a> {
    title: &'a str,
    file: &'a str,
    state: &'static str,
    routes: usize,
    diagnostics: Vec<&'a Diagnostic>,
    more: usize,
}

#[derive(Template)]
#[template(path = "page.html", config = "src/app/admin/page/askama.toml")]
struct Page<'a> {
    status: &'a Status,
    query: &'a Query,
    headline: headline::Headline,
    /// The headings of the columns of traffic, unless that is off.
    traffic_columns: Vec<routes::Heading>,
    gateway_diagnostics: Vec<Diagnostic>,
    reloads: Vec<(u64, &'a Reload)>,
    apis: Window<ApiRow<'a>>,
    proxies: Window<&'a Proxy>,
    routes: Window<routes::Row<'a>>,
    detail: Option<routes::Detail<'a>>,
    phases: [&'static str; 6],
}

impl Page<'_> {
    fn clock(epoch: &u64) -> String {
        format!("{:02}:{:02}:{:02} UTC", epoch / 3600 % 24, epoch / 60 % 60, epoch % 60)
    }
}

pub fn render(overview: &Overview, status: &Status, query: &Query, cache: &TrafficCache) -> askama::Result<String> {
    let mut proxies: Vec<&Proxy> = status.proxies.iter().collect();
    proxies.sort_by_key(|proxy| (proxy.error.is_none(), proxy.synced));
    let epoch = |reload: &Reload| reload.at.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    let standings = cache.standings(overview);
    let selected = routes::selected(&overview.view, query);
    let page = Page {
        status,
        query,
        headline: headline::of(overview, status, standings.as_deref(), query),
        traffic_columns: standings.iter().flat_map(|_| routes::traffic_headings(query)).collect(),
        gateway_diagnostics: overview
            .diagnostics
            .iter()
            .cloned()
            .chain(overview.view.folder_diagnostics())
            .take(ROWS)
            .collect(),
        reloads: overview.reloads.iter().map(|reload| (epoch(reload), &**reload)).collect(),
        apis: apis(overview, status, query),
        proxies: Window::of(proxies, ("proxies", query.proxies), query, |proxy| proxy),
        routes: routes::table(&overview.view, standings.as_deref(), query, selected.map(|(_, route)| &route.id)),
        detail: selected.map(|found| routes::detail(overview, found, query)),
        phases: PHASES,
    };
    page.render()
}

/// Those that need attention first.
fn apis<'a>(overview: &'a Overview, status: &'a Status, query: &Query) -> Window<ApiRow<'a>> {
    let refusals: Vec<&Diagnostic> = status.diagnostics.iter().filter(|each| each.code == Code::ProxyRefused).collect();
    let diagnostics_of = |file: &'a FileStatus| {
        refusals.iter().copied().filter(|each| each.span.text.name == *file.file).chain(&file.diagnostics)
    };
    let mut files: Vec<_> =
        overview.view.files.iter().filter(|(_, file)| file.state.is_some() || !file.diagnostics.is_empty()).collect();
    files.sort_by_cached_key(|(_, file)| {
        let worst = diagnostics_of(file).map(|diagnostic| diagnostic.severity).min();
        (worst.is_none(), worst)
    });
    Window::of(files, ("apis", query.apis), query, |(key, file)| {
        let mut diagnostics: Vec<&Diagnostic> = diagnostics_of(file).collect();
        diagnostics.sort_by_key(|diagnostic| diagnostic.severity);
        ApiRow {
            title: overview.view.apis_of(key).next().map_or(key, |api| api.title()),
            file: &file.file,
            state: file.state.map_or("ignored", State::name),
            routes: overview.view.apis_of(key).map(|api| api.routes.len()).sum(),
            more: diagnostics.drain(DIAGNOSTICS_OF_A_FILE.min(diagnostics.len())..).count(),
            diagnostics,
        }
    })
}
