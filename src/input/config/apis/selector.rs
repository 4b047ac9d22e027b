//! How config.toml names operations: the keys of `[apis."file".operations]`, and the items of `extraOperations`.

use crate::base::diagnostic::{Code, Diagnostic, Report, Suspicion};
use crate::base::dialects;
use crate::base::limits;
use crate::base::near_miss::{is_near_miss, suggestion};
use crate::base::path_text::{self, Piece};
use crate::base::text::{Span, Spanned};

pub const METHODS: [&str; 9] = ["get", "put", "post", "delete", "options", "head", "patch", "trace", "query"];

/// Equal for two that name the same operations.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Selector {
    OperationId(String),
    Path {
        /// In upper case. `None` for every method.
        method: Option<String>,
        /// The path's [outline](dialects::outline), without a final `/*`.
        outline: String,
        /// It also names everything under the path.
        is_prefix: bool,
    },
}

/// "GET /reports/{id}", or a path alone.
#[derive(Clone, Debug)]
pub struct Request {
    /// In upper case. `None` for every method.
    pub method: Option<String>,
    pub path: String,
}

pub fn is_method(word: &str) -> bool {
    METHODS.iter().any(|method| method.eq_ignore_ascii_case(word))
}

fn refuse<T>(span: &Span, problem: &str, forms: &str, report: &Report) -> Option<T> {
    report.add(Diagnostic::error(Code::InvalidValue, span, problem).help(format!("write {forms}")));
    None
}

impl Request {
    /// An item of `extraOperations`.
    pub fn read(text: &Spanned<String>, report: &Report) -> Option<Request> {
        const FORMS: &str = r#""METHOD /path", as in "GET /ws" or "POST /pkg.Service/*""#;
        let request = Request::parse(text.value.trim())
            .map_or_else(|problem| refuse(&text.span, problem, FORMS, report), Some)?;
        let meant = request.method.as_deref().filter(|method| !is_method(method)).and_then(|method| match method {
            "WS" | "WSS" | "WEBSOCKET" | "SSE" => Some("get"),
            "GRPC" | "RPC" => Some("post"),
            _ => METHODS.into_iter().find(|known| is_near_miss(method, known)),
        });
        if let Some(meant) = meant {
            let message = format!("no client is likely to send this method{}", suggestion(&meant.to_ascii_uppercase()));
            report.add(
                Diagnostic::warning(Code::InvalidValue, &text.span, message)
                    .suspect(Suspicion::NearMiss(text.value.as_str().into())),
            );
        }
        Some(request)
    }

    fn parse(text: &str) -> Result<Request, &'static str> {
        let split = text.split_once(char::is_whitespace).filter(|_| !text.starts_with('/'));
        let (method, path) = split.map_or(("*", text), |(method, path)| (method, path.trim_start()));
        let has_text = |wanted: &dyn Fn(&str) -> bool| {
            path_text::pieces(path).any(|piece| matches!(piece, Piece::Text(text) if wanted(text)))
        };
        let problems = [
            (!path.starts_with('/'), "this has no path that starts with `/`"),
            (
                method.contains('|') || http::Method::from_bytes(method.as_bytes()).is_err(),
                "this does not start with one method",
            ),
            (path.len() > limits::PATH_BYTES, "this path is longer than 2,048 bytes"),
            (has_text(&|text| text.contains(['{', '}'])), "this path has a brace with no partner"),
            (path_text::without_query(path) != path, "a query or fragment takes no part in routing"),
            (has_text(&|text| text.contains("/*/") || text.contains("/**/")), "a `*` can only end a path"),
            (has_text(&|text| text.contains(" /") || text.contains(char::is_control)), "this is more than one path"),
        ];
        if let Some((_, problem)) = problems.into_iter().find(|(is_so, _)| *is_so) {
            return Err(problem);
        }
        let method = Some(method.to_ascii_uppercase()).filter(|method| !["*", "ANY"].contains(&&**method));
        Ok(Request { method, path: path.into() })
    }
}

impl Selector {
    /// With the request that it spells out, unless it is an `operationId`.
    pub fn read(key: &str, span: &Span, report: &Report) -> Option<(Selector, Option<Request>)> {
        const FORMS: &str = r#""METHOD /path" or "/path", either with or without a final /*, or an operationId"#;
        let text = key.trim();
        if is_operation_id(text) {
            return Some((Selector::OperationId(text.into()), None));
        }
        let request = Request::parse(text).map_or_else(|problem| refuse(span, problem, FORMS, report), Some)?;
        let outline = dialects::outline(&request.path);
        let prefix = outline.strip_suffix("/*").or(outline.strip_suffix("/**"));
        let (outline, is_prefix) = (prefix.unwrap_or(&outline).to_owned(), prefix.is_some());
        Some((Selector::Path { method: request.method.clone(), outline, is_prefix }, Some(request)))
    }
}

/// An id may have spaces and slashes, as `find pet by id` and `repos/get` do. So it is whatever looks like no request.
fn is_operation_id(text: &str) -> bool {
    let first = text.split([' ', '\t', '/', ':']).next().unwrap_or_default();
    let starts_with_method = is_method(first) && (first == first.to_ascii_uppercase() || text.contains('/'));
    let has_path = text.split_whitespace().any(|word| word.starts_with('/')) || text.contains("://");
    !(text.is_empty() || starts_with_method || has_path || text.contains(['{', '}', '*']))
}
