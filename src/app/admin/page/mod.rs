//! The status page, rendered on the server from `page.html`. Each list is [`Paged`], so the HTML is small at any scale.
//! The whole state of the page is in its [`Query`].

mod backends;
mod charts;
mod routes;
mod traffic;

use std::sync::Arc;

use askama::Template;
use serde::Deserialize;

use crate::base::{Code, Diagnostic};
use crate::catalog::{State, view::FileStatus};
use crate::model::RouteId;
use crate::report::route::timers::PHASES;
use crate::report::status::headline::{self, Headline};
use crate::report::status::standings::Standings;
use crate::report::status::{Overview, Proxy, Reload, Situation, Status};
use crate::report::traffic::words;

const ROWS: usize = 25;
const DIAGNOSTICS_OF_A_FILE: usize = 10;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Query {
    /// Words that each listed route must have.
    q: String,
    /// The route that is shown in full.
    route: String,
    /// The column that routes are sorted by. If this is empty, routes in trouble come first.
    sort: String,
    // How many rows each list skips.
    routes: usize,
    backends: usize,
    apis: usize,
    proxies: usize,
}

impl Query {
    fn route_link(&self, route: &RouteId) -> String {
        self.link("route", &routes::key(route)) + "#detail"
    }

    /// A link to this page with one parameter changed.
    fn link(&self, name: &str, value: &str) -> String {
        let [routes, backends, apis, proxies] = [self.routes, self.backends, self.apis, self.proxies]
            .map(|skipped| if skipped > 0 { skipped.to_string() } else { "".into() });
        let all = [
            ("q", &*self.q),
            ("route", &self.route),
            ("sort", &self.sort),
            ("routes", &routes),
            ("backends", &backends),
            ("apis", &apis),
            ("proxies", &proxies),
        ];
        let kept = all.into_iter().map(|(key, old)| match key {
            _ if key == name => (key, value),
            // A change of order goes back to the first rows.
            "routes" if name == "sort" => (key, ""),
            _ => (key, old),
        });
        let mut link = url::form_urlencoded::Serializer::for_suffix(String::from("?"), 1);
        link.extend_pairs(kept.filter(|(_, value)| !value.is_empty())).finish()
    }
}

/// One page of a long list.
struct Paged<T> {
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

impl<T> Paged<T> {
    /// `name` is the query parameter that holds `skipped`, and the list's anchor.
    fn new(all: Vec<T>, name: &str, skipped: usize, query: &Query) -> Paged<T> {
        Paged::with_length(ROWS, all, name, skipped, query)
    }

    fn with_length(length: usize, all: Vec<T>, name: &str, skipped: usize, query: &Query) -> Paged<T> {
        let total = all.len();
        let skipped = skipped.min(total.saturating_sub(1) / length * length);
        let last = total.min(skipped + length);
        let link = |skipped: usize| format!("{}#{name}", query.link(name, &skipped.to_string()));
        let previous = (skipped > 0).then(|| link(skipped.saturating_sub(length)));
        let next = (last < total).then(|| link(last));
        let rows = all.into_iter().skip(skipped).take(length).collect();
        Paged { rows, pager: Pager { first: skipped + 1, last, total, previous, next } }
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
    headline: Headline<'a>,
    has_traffic: bool,
    gateway_diagnostics: Vec<Diagnostic>,
    reloads: &'a [Arc<Reload>],
    backends: backends::Table,
    apis: Paged<ApiRow<'a>>,
    proxies: Paged<&'a Proxy>,
    routes: Paged<routes::Row<'a>>,
    detail: Option<routes::Detail<'a>>,
}

pub fn render(
    overview: &Overview,
    status: &Status,
    situation: &Situation,
    standings: Option<&Standings>,
    query: &Query,
) -> askama::Result<String> {
    let mut proxies: Vec<&Proxy> = status.proxies.iter().collect();
    proxies.sort_by_key(|proxy| (proxy.error.is_none(), proxy.synced));
    let diagnostics = overview.diagnostics.iter().cloned().chain(overview.view.folder_diagnostics());
    let selected = routes::selected(&overview.view, query);
    let page = Page {
        status,
        query,
        headline: headline::compose(overview, status, situation, standings),
        has_traffic: standings.is_some(),
        gateway_diagnostics: diagnostics.take(ROWS).collect(),
        reloads: &overview.reloads,
        backends: backends::table(&situation.pools, query),
        apis: apis(overview, status, query),
        proxies: Paged::new(proxies, "proxies", query.proxies, query),
        routes: routes::table(&overview.view, standings, query, selected.map(|(_, route)| &route.id)),
        detail: selected.map(|found| routes::detail(overview, situation, found)),
    };
    page.render()
}

/// The API files, with those that need attention first.
fn apis<'a>(overview: &'a Overview, status: &'a Status, query: &Query) -> Paged<ApiRow<'a>> {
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
    let Paged { rows, pager } = Paged::new(files, "apis", query.apis, query);
    let rows = rows.into_iter().map(|(key, file)| {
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
    });
    Paged { rows: rows.collect(), pager }
}
