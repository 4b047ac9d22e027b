//! The URLs that serve each side of an operation, read as backends.

use std::collections::HashMap;
use std::sync::Arc;

use super::levels::Levels;
use super::precedence::{Provenance, Resolved, Source};
use crate::base::{Code, Diagnostic, Report, Span, Suspicion, quoted};
use crate::input::config::{Backend, Urls};
use crate::input::openapi::{Endpoint, Side};
use crate::model::{Inputs, table_name, warn_at};

/// The list of URLs that serves one side of an operation.
struct Choice<'a> {
    urls: &'a Urls,
    from: Provenance,
    /// The endpoint object or server that has the URLs. `None` for hourgate's own `urls` key.
    endpoint: Option<&'a Endpoint>,
}

pub type ResolvedBackend = Resolved<Arc<Backend>>;

/// A list's backend, which is `None` after an error, and the list's diagnostics.
type ParsedUrls = (Option<Arc<Backend>>, Vec<Diagnostic>);

/// Chooses and reads the backends of one API.
pub struct Backends<'a> {
    inputs: &'a Inputs,
    /// The file has endpoint objects for the sandbox alone, so `servers` is only documentation.
    sandbox_only: bool,
    /// The lists that have been read, by their address and whether they fail over.
    read: HashMap<(*const Urls, bool), ParsedUrls>,
    /// The errors of the paths and operations whose `servers` is no URL.
    placeholders: Vec<Diagnostic>,
}

impl<'a> Backends<'a> {
    pub fn new(inputs: &'a Inputs) -> Backends<'a> {
        let spec = &inputs.spec;
        let levels = spec.operations.iter().flat_map(|operation| [&*operation.level, &*operation.path_level]);
        let has_production = || levels.chain([&spec.level]).any(|level| level.endpoint(Side::Production).is_some());
        let sandbox_only = spec.level.endpoint(Side::Sandbox).is_some() && !has_production();
        Backends { inputs, sandbox_only, read: HashMap::new(), placeholders: Vec::new() }
    }

    pub fn has_urls(&self, levels: &Levels<'a>) -> bool {
        self.choose(levels).is_some()
    }

    /// The URLs that serve a side, if any do. Those under `[apis."file"]` replace every endpoint object's and server's,
    /// even an operation's.
    fn choose(&self, levels: &Levels<'a>) -> Option<Choice<'a>> {
        let is_beaten = |source: Source| source.is_api_file() && levels.endpoint.is_some_and(|(at, _)| at < source);
        let own = levels.nearest_first().filter(|(source, _)| !is_beaten(*source)).find_map(|level| {
            let urls = level.1.urls[levels.side as usize].as_deref()?;
            Some(Choice { urls, from: Provenance::on_level(level, urls), endpoint: None })
        });
        own.or_else(|| {
            let (source, endpoint @ Endpoint { urls, .. }) = self.in_file(levels)?;
            Some(Choice { urls, from: Provenance::new(source, urls), endpoint: Some(endpoint) })
        })
    }

    /// Whether each server of `backend`, which `levels` give, is also one of the backend that `outer` gives. That holds
    /// too if `outer` names none.
    pub fn includes(&self, outer: &Levels<'a>, levels: &Levels<'a>, backend: &Backend) -> bool {
        let (Some(outer), Some(own)) = (self.choose(outer), self.choose(levels)) else { return true };
        if std::ptr::eq(outer.urls, own.urls) {
            return true;
        }
        let known = Backend::read(&outer.urls.value, false, &self.inputs.environment, &Report::default());
        let known = known.map(|backend| backend.targets).unwrap_or_default();
        backend.targets.iter().all(|target| known.iter().any(|other| other.tls == target.tls && other.is_at(target)))
    }

    /// The nearest endpoint object, or else, for production, the nearest server.
    fn in_file(&self, levels: &Levels<'a>) -> Option<(Source, &'a Endpoint)> {
        let falls_back = levels.side == Side::Production && !self.sandbox_only;
        let mut servers = levels.in_file.iter().filter_map(|(source, level)| Some((*source, level.server.as_deref()?)));
        if falls_back { levels.endpoint.or_else(|| servers.next()) } else { levels.endpoint }
    }

    /// A route's backend. With no usable URL the backend is empty, and the route is kept for its restrictions. A path
    /// or operation whose `servers` is only a placeholder is hidden, by overruling `expose`.
    pub fn resolve(&mut self, levels: &Levels<'a>, expose: &mut Resolved<bool>, report: &Report) -> ResolvedBackend {
        let none = || Resolved::new(Arc::default(), Provenance::DEFAULT);
        let Some(Choice { urls, from, endpoint }) = self.choose(levels) else { return none() };
        // A hidden route needs no backend.
        let report = if expose.value { report } else { &Report::default() };
        if let Some(empty) = endpoint.filter(|endpoint| endpoint.urls.value.is_empty() && !endpoint.broken) {
            report.add(no_endpoint(levels, &empty.span, "this endpoint object"));
        }
        let by_type = levels.endpoint.is_some_and(|(_, endpoint)| endpoint.failover);
        let failover = levels.switch(|level| &level.failover, by_type, report).value;
        let (backend, diagnostics) = self.read.entry((urls, failover)).or_insert_with(|| {
            let problems = Report::default();
            (Backend::read(&urls.value, failover, &self.inputs.environment, &problems).map(Arc::new), problems.finish())
        });
        if let [error @ Diagnostic { code: Code::InvalidUrl, .. }] = &diagnostics[..]
            && from.source < Source::Api
            && urls.key() == "servers"
            && expose.value
        {
            expose.overrule(false, Provenance { source: Source::Placeholder, ..from });
            self.placeholders.push(error.clone());
            return none();
        }
        diagnostics.iter().for_each(|each| report.add(each.clone()));
        let Some(backend) = backend.clone() else { return none() };
        if endpoint.is_none() {
            self.check_path(levels, urls, from.source, &backend, report);
        }
        Resolved::new(backend, from)
    }

    /// The path that the file gives a side's backend, without its slashes, and its level.
    fn path_in_file(&self, levels: &Levels<'a>) -> Option<(Source, &'a str)> {
        let own = self.in_file(levels).map(|(source, endpoint)| (source, endpoint.path()));
        let noted = noted_path(levels)
            .filter(|(at, _)| levels.endpoint.is_none() && own.is_none_or(|(source, _)| *at < source));
        noted.or(own).map(|(source, path)| (source, path.trim_matches(['/', ' '])))
    }

    /// Warns if `urls` has no path where the file has one, or the API's where an operation has another. A URL that ends
    /// in a slash has its path on purpose.
    fn check_path(&self, levels: &Levels<'a>, urls: &Urls, source: Source, backend: &Backend, report: &Report) {
        let Some(first) = urls.value.first().filter(|url| !url.text.expose().trim().ends_with('/')) else { return };
        let Some((at, path)) = self.path_in_file(levels).filter(|(_, path)| !path.is_empty()) else { return };
        let (given, shown) = (backend.path.expose().trim_matches('/'), quoted(&format!("/{path}")));
        let of_api = || self.path_in_file(&Levels::of_api(self.inputs)).map(|(_, path)| path);
        let warn =
            |message: String, help: &str| warn_at(report, Code::UrlPathDropped, Some(&first.span), message, help);
        let is_for_whole_api = source >= Source::Api && levels.side == Side::Production;
        if is_for_whole_api && at < Source::Api && of_api() != Some(path) {
            if given != path {
                let message =
                    format!("the file gives some operations' backend the path {shown}, and this URL replaces that too");
                warn(message, "give those their own `urls` with a selector, or end this URL with `/` if that is meant");
            }
        } else if given.is_empty() {
            let cause = format!("the file's backend has the path {shown}, and this URL has none");
            let help = format!("end the URL with {shown}, or with `/` if that is meant");
            warn(format!("{cause}, so the backend is asked without it"), &help);
        }
    }

    /// Reports the `servers` that are no URLs: as warnings, or as errors if the API has no other route.
    pub fn report_placeholders(&self, has_other_routes: bool, report: &Report) {
        let help = "give them `urls` under [apis.\"FILE\".operations.\"/PATH\"] in config.toml, or `expose = false`";
        for error in &self.placeholders {
            let message = format!("{}, so its operations get 404", error.message);
            let dangling = Suspicion::DanglingName(error.message.as_str().into());
            let warning = Diagnostic { message, ..error.clone() }.into_warning().help(help).suspect(dangling);
            report.add(if has_other_routes { warning } else { error.clone() });
        }
    }
}

fn noted_path<'a>(levels: &Levels<'a>) -> Option<(Source, &'a str)> {
    let mut noted = levels.notes().filter_map(|(source, notes)| Some((source, notes.backend_path.as_deref()?)));
    if levels.side == Side::Production { noted.next() } else { None }
}

pub fn no_endpoint(levels: &Levels<'_>, span: &Span, subject: &str) -> Diagnostic {
    let key = if levels.side == Side::Production { "urls" } else { "sandboxUrls" };
    let path = noted_path(levels).map_or("", |(_, path)| path.trim_matches(['/', ' ']));
    let url = format!("http://HOST:PORT/{path}");
    let (url, table) = (url.trim_end_matches('/'), table_name(&levels.inputs.file));
    let message =
        format!("{subject} names no backend URL; add `{key} = [{url:?}]` under [apis.{table:?}] in config.toml");
    Diagnostic::error(Code::NoEndpoint, span, message)
        .help(format!("or give `x-wso2-{}-endpoints` a list of `urls` in this file", levels.side.name()))
}
