//! The backend and base path that a plain OpenAPI document implies.

use std::sync::Arc;

use super::endpoint::{Endpoint, split_url};
use super::extensions::report_near_misses;
use crate::base::{Code, Diagnostic, Fields, Node, Redactable, Report, Spanned};
use crate::input::reader::Setting;

/// Each server's URL, with its variables at their defaults.
fn urls(servers: Node<'_>) -> impl Iterator<Item = Spanned<String>> {
    servers.one_or_many().filter_map(|server| {
        let url = server.get("url").unwrap_or(server);
        let mut value = url.scalar()?.trim().to_owned();
        for (name, variable) in server.get("variables").map(Node::entries).unwrap_or_default() {
            let default = variable.get("default").or_else(|| variable.get("enum")?.items().next());
            if let Some(default) = default.and_then(Node::scalar)
                && value.len() + default.len() <= 2 * crate::base::limits::PATH_BYTES
            {
                let template = format!("{{{}}}", name.name());
                // AWS writes `/{basePath}`, with `/prod` for it.
                if let Some(rest) = default.strip_prefix('/') {
                    value = value.replace(&format!("/{template}"), &format!("/{rest}"));
                }
                value = value.replace(&template, default);
            }
        }
        Some(Spanned { value, span: url.span() })
    })
}

fn endpoint(key: &'static str, url: Spanned<String>) -> Arc<Endpoint> {
    Arc::new(Endpoint::new(key, url.span.clone(), vec![Spanned { value: url.value.into(), span: url.span }]))
}

/// The most secure of a list of `schemes`.
fn scheme(schemes: Node<'_>, report: &Report) -> Option<&'static str> {
    let listed = schemes.words(report);
    let is_listed = |scheme: &&str| listed.iter().any(|name| name.shown().eq_ignore_ascii_case(scheme));
    ["https", "http", "wss", "ws"].into_iter().find(is_listed)
}

/// A level's backend, and the path that the level gives a backend which is named elsewhere.
type Server = (Option<Arc<Endpoint>>, Option<String>);

/// The URLs of a level's `servers`, whose misspelt keys are reported.
fn listed(fields: &Fields<'_>) -> Vec<Spanned<String>> {
    let Some(servers) = fields.get("servers") else { return Vec::new() };
    for server in servers.one_or_many() {
        report_near_misses(server, &["url", "variables"], fields.report);
        let variables = server.get("variables").map(Node::entries).unwrap_or_default();
        server.get("url").unwrap_or(server).require_decoded(fields.report);
        for (_, variable) in variables {
            report_near_misses(variable, &["default"], fields.report);
            variable.get("default").or(variable.get("enum")).inspect(|value| value.require_decoded(fields.report));
        }
    }
    urls(servers).collect()
}

/// The first of `urls` that is only a path, made absolute.
fn first_path(urls: &[Spanned<String>]) -> Option<Spanned<String>> {
    let url = urls.iter().find(|url| url.value.starts_with(['/', '.']))?;
    let steps = url.value.split('/').skip_while(|step| ["", ".", ".."].contains(step));
    Some(Spanned { value: format!("/{}", steps.collect::<Vec<_>>().join("/")), span: url.span.clone() })
}

fn first_with_host(urls: &[Spanned<String>]) -> Option<Spanned<String>> {
    urls.iter().find(|url| split_url(&url.value).0).cloned()
}

/// The first of the document's `servers` that names a host.
pub fn for_api(fields: &Fields<'_>) -> Server {
    let urls = listed(fields);
    fields.all(&["schemes"]);
    let after_variable = || urls.first().map(|url| split_url(&url.value).1.into());
    let base_path = fields.peek("basePath").map(|path| path.name().into());
    let path = base_path.or_else(|| first_path(&urls).map(|path| path.value)).or_else(after_variable);
    (first_with_host(&urls).map(|url| endpoint("servers", url)), path)
}

/// The first of a path's or operation's `servers` that names a host. Failing that, the document's URL with the level's
/// own path or `schemes`.
pub fn for_level(fields: &Fields<'_>, document_url: Option<&str>) -> Server {
    let (urls, schemes) = (listed(fields), fields.get("schemes"));
    let (with_host, path) = (first_with_host(&urls), first_path(&urls));
    if let ([first, ..], None, None) = (&urls[..], &with_host, &path) {
        let diagnostic = Diagnostic::warning(Code::InvalidUrl, &first.span, "this is no URL, so the API's own applies");
        fields.report.add(diagnostic.help("write a whole URL, or a path such as /v2"));
    }
    let with_path = || {
        let (outer, path) = (document_url?, path.clone()?);
        let origin = &outer[..outer.find(['?', '#']).unwrap_or(outer.len()) - split_url(outer).1.len()];
        Some(Spanned { value: format!("{origin}{}", path.value), span: path.span })
    };
    let with_scheme = || {
        let rest = document_url?.splitn(2, "://").last()?;
        Some(Spanned { value: format!("{}://{rest}", scheme(schemes?, fields.report)?), span: schemes?.span() })
    };
    let of_servers = with_host.or_else(with_path).map(|url| endpoint("servers", url));
    (of_servers.or_else(|| with_scheme().map(|url| endpoint("schemes", url))), path.map(|path| path.value))
}

/// Swagger's `host` as an endpoint, and the document's own base path.
pub fn read_host_and_base_path(fields: &Fields<'_>) -> (Option<Arc<Endpoint>>, Option<Setting<Redactable>>) {
    let text = |name| Some(fields.get(name).filter(|node| !node.is_null())?.text(fields.report)?.shown());
    let base_path = text("basePath");
    let host = text("host").filter(|host| !host.value.trim().is_empty()).map(|host| {
        let scheme = fields.get("schemes").and_then(|schemes| scheme(schemes, fields.report));
        let scheme = match scheme {
            Some(scheme) if !host.value.contains("://") => format!("{scheme}://"),
            _ => String::new(),
        };
        let path = base_path.as_ref().map_or("", |path| path.value.trim().trim_start_matches('/'));
        let value = format!("{scheme}{}/{path}", host.value.trim().trim_end_matches('/'));
        endpoint("host", Spanned { value, span: host.span })
    });
    let first_server = || {
        let url = urls(fields.get("servers")?).next()?;
        Some(Setting::written(split_url(&url.value).1.into(), "servers", url.span))
    };
    (host, base_path.map(|path| Setting::written(path.value.into(), "basePath", path.span)).or_else(first_server))
}
