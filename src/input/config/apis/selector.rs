//! How config.toml names operations: the keys of `[apis."file".operations]`, and the items of `extraOperations`.

use crate::base::{
    Code, Diagnostic, Piece, Report, Span, Spanned, Suspicion, dialects, is_near_miss, limits, path_text, suggestion,
};

pub const METHODS: [&str; 9] = ["get", "put", "post", "delete", "options", "head", "patch", "trace", "query"];

/// Names some operations of a file. Two selectors that name the same operations are equal.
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

impl Request {
    /// Reads an item of `extraOperations`.
    pub fn read(text: &Spanned<String>, report: &Report) -> Option<Request> {
        const HELP: &str = r#"write "METHOD /path", as in "GET /ws" or "POST /pkg.Service/*""#;
        let request = Request::parse(text.value.trim(), &text.span, HELP, report)?;
        let meant = request.method.as_deref().filter(|method| !is_method(method)).and_then(|method| match method {
            "WS" | "WSS" | "WEBSOCKET" | "SSE" => Some("get"),
            "GRPC" | "RPC" => Some("post"),
            _ => METHODS.into_iter().find(|known| is_near_miss(method, known)),
        });
        if let Some(meant) = meant {
            let message = format!("no client is likely to send this method{}", suggestion(&meant.to_ascii_uppercase()));
            let suspicion = Suspicion::NearMiss(text.value.as_str().into());
            report.add(Diagnostic::warning(Code::InvalidValue, &text.span, message).suspect(suspicion));
        }
        Some(request)
    }

    /// Gives `None` after an error at `span`, which gets `help`.
    fn parse(text: &str, span: &Span, help: &str, report: &Report) -> Option<Request> {
        let (method, path) = match text.split_once(char::is_whitespace) {
            Some((method, path)) if !text.starts_with('/') => (method, path.trim_start()),
            _ => ("*", text),
        };
        let is_one_method = !method.contains('|') && http::Method::from_bytes(method.as_bytes()).is_ok();
        let has_text = |wanted: &dyn Fn(&str) -> bool| {
            path_text::pieces(path).any(|piece| matches!(piece, Piece::Text(text) if wanted(text)))
        };
        let problems = [
            (!path.starts_with('/'), "this has no path that starts with `/`"),
            (!is_one_method, "this does not start with one method"),
            (path.len() > limits::PATH_BYTES, "this path is longer than 2,048 bytes"),
            (has_text(&|text| text.contains(['{', '}'])), "this path has a brace with no partner"),
            (path_text::without_query(path) != path, "a query or fragment takes no part in routing"),
            (has_text(&|text| text.contains("/*/") || text.contains("/**/")), "a `*` can only end a path"),
            (has_text(&|text| text.contains(" /") || text.contains(char::is_control)), "this is more than one path"),
        ];
        if let Some((_, problem)) = problems.into_iter().find(|(is_so, _)| *is_so) {
            report.add(Diagnostic::error(Code::InvalidValue, span, problem).help(help));
            return None;
        }
        let method = Some(method.to_ascii_uppercase()).filter(|method| !["*", "ANY"].contains(&&**method));
        Some(Request { method, path: path.into() })
    }
}

impl Selector {
    /// Reads a key of `operations`. Also gives the request that it spells out, unless it is an `operationId`.
    pub fn read(key: &str, span: &Span, report: &Report) -> Option<(Selector, Option<Request>)> {
        const HELP: &str = r#"write "METHOD /path" or "/path", either with or without a final /*, or an operationId"#;
        let text = key.trim();
        if is_operation_id(text) {
            return Some((Selector::OperationId(text.into()), None));
        }
        let request = Request::parse(text, span, HELP, report)?;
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
