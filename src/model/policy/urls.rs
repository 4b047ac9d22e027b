//! The URLs that serve each side of an operation, read as backends.

use std::collections::HashMap;
use std::sync::Arc;

use super::levels::Levels;
use super::precedence::{Provenance, Resolved, Source};
use crate::base::diagnostic::{Code, Diagnostic, Report, Suspicion};
use crate::base::text::{Span, quoted};
use crate::input::config::route::urls::Urls;
use crate::input::config::values::backend::Backend;
use crate::input::openapi::{Endpoint, Side};
use crate::model::{Inputs, table_name};

/// The URLs that won.
pub struct Choice<'a> {
    urls: &'a Urls,
    from: Provenance,
    /// What they belong to, unless they are under hourgate's own key.
    endpoint: Option<&'a Endpoint>,
}

pub enum Outcome {
    Backend(Resolved<Arc<Backend>>),
    /// The `servers` of a path or an operation is no URL, which is no error while other operations serve.
    Placeholder(Provenance, Diagnostic),
    Failed,
}

/// The backend, unless there are errors, and all that there is to say of its URLs.
type Reading = (Option<Arc<Backend>>, Vec<Diagnostic>);

pub struct Backends<'a> {
    inputs: &'a Inputs,
    /// `servers` then only documents the API.
    sandbox_only: bool,
    /// By the address of their URLs and whether they fail over, so that each list is read once.
    read: HashMap<(*const Urls, bool), Reading>,
}

impl<'a> Backends<'a> {
    pub fn new(inputs: &'a Inputs) -> Backends<'a> {
        let spec = &inputs.spec;
        let levels = spec.operations.iter().flat_map(|operation| [&*operation.level, &*operation.path_level]);
        let has_production = || levels.chain([&spec.level]).any(|level| level.endpoint(Side::Production).is_some());
        let sandbox_only = spec.level.endpoint(Side::Sandbox).is_some() && !has_production();
        Backends { inputs, sandbox_only, read: HashMap::new() }
    }

    /// The URLs that serve a side, if any do. Those under `[apis."file"]` replace every endpoint object's and server's,
    /// even an operation's.
    pub fn choose(&self, levels: &Levels<'a>) -> Option<Choice<'a>> {
        let is_beaten = |source: Source| source.is_api_file() && levels.endpoint.is_some_and(|(at, _)| at < source);
        let own = levels.nearest_first().filter(|(source, _)| !is_beaten(*source)).find_map(|level| {
            let urls = level.1.urls[levels.side as usize].as_deref()?;
            Some(Choice { urls, from: Provenance::on_level(level, urls), endpoint: None })
        });
        own.or_else(|| {
            let (source, endpoint) = self.in_file(levels)?;
            Some(Choice {
                urls: &endpoint.urls,
                from: Provenance::of(source, &endpoint.urls),
                endpoint: Some(endpoint),
            })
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

    fn in_file(&self, levels: &Levels<'a>) -> Option<(Source, &'a Endpoint)> {
        let falls_back = levels.side == Side::Production && !self.sandbox_only;
        let mut servers = levels.in_file.iter().filter_map(|(source, level)| Some((*source, level.server.as_deref()?)));
        levels.endpoint.or_else(|| servers.next().filter(|_| falls_back))
    }

    pub fn read(
        &mut self,
        levels: &Levels<'a>,
        Choice { urls, from, endpoint }: Choice<'a>,
        report: &Report,
    ) -> Outcome {
        if let Some(empty) = endpoint.filter(|endpoint| endpoint.urls.value.is_empty() && !endpoint.broken) {
            report.add(no_endpoint(levels, &empty.span, "this endpoint object"));
        }
        let by_type = levels.endpoint.is_some_and(|(_, endpoint)| endpoint.failover);
        let failover = levels.switch(|level| &level.failover, by_type, report).value;
        let (backend, diagnostics) = self.read.entry((urls, failover)).or_insert_with(|| {
            let said = Report::default();
            (Backend::read(&urls.value, failover, &self.inputs.environment, &said).map(Arc::new), said.finish())
        });
        if let [error @ Diagnostic { code: Code::InvalidUrl, .. }] = &diagnostics[..]
            && from.source < Source::Api
            && urls.key() == "servers"
        {
            return Outcome::Placeholder(Provenance { source: Source::Placeholder, ..from }, error.clone());
        }
        diagnostics.iter().for_each(|each| report.add(each.clone()));
        let Some(backend) = backend.clone() else { return Outcome::Failed };
        if endpoint.is_none() {
            self.report_dropped_path(levels, (urls, from.source), &backend, report);
        }
        Outcome::Backend(Resolved::new(backend, from))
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
    fn report_dropped_path(
        &self,
        levels: &Levels<'a>,
        (urls, source): (&Urls, Source),
        backend: &Backend,
        report: &Report,
    ) {
        let Some(first) = urls.value.first().filter(|url| !url.text.expose().trim().ends_with('/')) else { return };
        let Some((at, path)) = self.path_in_file(levels).filter(|(_, path)| !path.is_empty()) else { return };
        let (given, shown) = (backend.path.expose().trim_matches('/'), quoted(&format!("/{path}")));
        let of_api = || self.path_in_file(&Levels::of_api(self.inputs)).map(|(_, path)| path);
        let (message, help) = match at < Source::Api
            && source >= Source::Api
            && levels.side == Side::Production
            && of_api() != Some(path)
        {
            true if given != path => (
                format!("the file gives some operations' backend the path {shown}, and this URL replaces that too"),
                "give those their own `urls` with a selector, or end this URL with `/` if that is meant".to_owned(),
            ),
            false if given.is_empty() => (
                format!(
                    "the file's backend has the path {shown}, and this URL has none, so the backend is asked without it"
                ),
                format!("end the URL with {shown}, or with `/` if that is meant"),
            ),
            _ => return,
        };
        report.add(Diagnostic::warning(Code::UrlPathDropped, &first.span, message).help(help));
    }
}

/// They stay errors if they are all that the API has.
pub fn report_placeholders(errors: Vec<Diagnostic>, has_other_routes: bool, report: &Report) {
    for error in errors {
        let message = format!("{}, so its operations get 404", error.message);
        let help = "give them `urls` under [apis.\"FILE\".operations.\"/PATH\"] in config.toml, or `expose = false`";
        let dangling = Suspicion::DanglingName(error.message.as_str().into());
        let warning = Diagnostic { message, ..error.clone() }.into_warning().help(help).suspect(dangling);
        report.add(if has_other_routes { warning } else { error });
    }
}

fn noted_path<'a>(levels: &Levels<'a>) -> Option<(Source, &'a str)> {
    let mut noted = levels.notes().filter_map(|(source, notes)| Some((source, notes.backend_path.as_deref()?)));
    noted.next().filter(|_| levels.side == Side::Production)
}

pub fn no_endpoint(levels: &Levels<'_>, span: &Span, subject: &str) -> Diagnostic {
    let key = if levels.side == Side::Production { "urls" } else { "sandboxUrls" };
    let path = noted_path(levels).map_or("", |(_, path)| path.trim_matches(['/', ' ']));
    let url = format!("http://HOST:PORT/{path}");
    let message = format!(
        "{subject} names no backend URL; add `{key} = [{:?}]` under [apis.{:?}] in config.toml",
        url.trim_end_matches('/'),
        table_name(&levels.inputs.file),
    );
    Diagnostic::error(Code::NoEndpoint, span, message)
        .help(format!("or give `x-wso2-{}-endpoints` a list of `urls` in this file", levels.side.name()))
}
