//! What it means for a request to reach its backend twice, by its method (RFC 9110, 9.2).

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum MethodKind {
    /// It only reads, so it may be hedged, and retried with no `retries`.
    Read,
    /// Twice does what once does.
    Idempotent,
    /// POST, PATCH, and any method that HTTP says nothing of.
    NotIdempotent,
}

impl MethodKind {
    pub fn of(method: &str) -> MethodKind {
        match method {
            "GET" | "HEAD" | "OPTIONS" => MethodKind::Read,
            "PUT" | "DELETE" | "TRACE" | "QUERY" => MethodKind::Idempotent,
            _ => MethodKind::NotIdempotent,
        }
    }
}
