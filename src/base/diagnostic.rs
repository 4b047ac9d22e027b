//! What hourgate has to say about a file.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};
use std::fmt;

use serde::{Serialize, Serializer, ser::SerializeMap};

use super::text::{Span, printable};

/// Diagnostics of one code that one file keeps; the rest are counted.
const MOST_PER_CODE: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    Error,
    Warning,
    Info,
}

impl Severity {
    pub fn name(self) -> &'static str {
        match self {
            Severity::Error => "error",
            Severity::Warning => "warning",
            Severity::Info => "info",
        }
    }
}

macro_rules! codes {
    ($($variant:ident = $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Code { $($variant,)* }

        impl Code {
            const ALL: &[Code] = &[$(Code::$variant,)*];

            pub fn name(self) -> &'static str {
                match self { $(Code::$variant => $name,)* }
            }
        }
    };
}

codes! {
    Syntax = "syntax",
    Unreadable = "unreadable",
    LimitExceeded = "limit-exceeded",
    InvalidValue = "invalid-value",
    DuplicateKey = "duplicate-key",
    UnknownKey = "unknown-key",
    SuspectedSlip = "suspected-slip",
    NotSupported = "not-supported",
    ConfigEmptied = "config-emptied",
    UnsetEnv = "unset-env",
    UnusedSettings = "unused-settings",
    UnknownEnvironment = "unknown-environment",
    NotAnApi = "not-an-api",
    NoOperations = "no-operations",
    CutShort = "cut-short",
    InvalidRef = "invalid-ref",
    InvalidPath = "invalid-path",
    PathQueryDropped = "path-query-dropped",
    DuplicateRoute = "duplicate-route",
    RouteConflict = "route-conflict",
    NoEndpoint = "no-endpoint",
    InvalidUrl = "invalid-url",
    UrlNoScheme = "url-no-scheme",
    UrlPartIgnored = "url-part-ignored",
    UrlPathsDiffer = "url-paths-differ",
    UrlPathDropped = "url-path-dropped",
    WeightByDefault = "weight-by-default",
    InvalidDuration = "invalid-duration",
    DurationRounded = "duration-rounded",
    DurationInSeconds = "duration-in-seconds",
    UndefinedVariable = "undefined-variable",
    GatewayOnlyTimeout = "gateway-only-timeout",
    TimeoutClamped = "timeout-clamped",
    TimeoutNotInherited = "timeout-not-inherited",
    DefaultAboveCap = "default-above-cap",
    TimeoutAboveCap = "timeout-above-cap",
    IdleBelowRoute = "idle-below-route",
    PerTryAboveRoute = "per-try-above-route",
    TotalBelowRoute = "total-below-route",
    TimeoutNeverFires = "timeout-never-fires",
    TimeoutCutsTraffic = "timeout-cuts-traffic",
    RetriesCannotFit = "retries-cannot-fit",
    RetryCountClamped = "retry-count-clamped",
    RetryStatusDropped = "retry-status-dropped",
    RetriesIgnored = "retries-ignored",
    RetriesNotIdempotent = "retries-not-idempotent",
    HedgeIgnored = "hedge-ignored",
    SettingDefeated = "setting-defeated",
    SecurityNotEnforced = "security-not-enforced",
    SecurityClosed = "security-closed",
    SecurityUnclear = "security-unclear",
    NobodyMayCall = "nobody-may-call",
    NoAudience = "no-audience",
    InvalidKeyFile = "invalid-key-file",
    HeaderStillDropped = "header-still-dropped",
    CredentialWithheld = "credential-withheld",
    CredentialsStale = "credentials-stale",
    PrefixNotNamed = "prefix-not-named",
    FolderEmpty = "folder-empty",
    FreshStartDiffers = "fresh-start-differs",
    ProxyWithoutEnvironment = "proxy-without-environment",
    StateUnusable = "state-unusable",
    ProxyRefused = "proxy-refused",
}

impl Code {
    /// In any letter case, and with underscores too.
    pub fn named(name: &str) -> Option<Code> {
        let name = name.trim().to_ascii_lowercase().replace('_', "-");
        Code::ALL.iter().copied().find(|code| code.name() == name)
    }

    pub fn names() -> impl Iterator<Item = &'static str> {
        Code::ALL.iter().map(|code| code.name())
    }
}

#[derive(Clone, Debug)]
pub struct Diagnostic {
    pub severity: Severity,
    pub code: Code,
    pub span: Span,
    pub message: String,
    /// What to write instead.
    pub help: Option<String>,
    /// It is about what is most likely a slip, such as a near miss of a key.
    pub is_slip: bool,
}

impl Diagnostic {
    pub fn new(severity: Severity, code: Code, span: &Span, message: impl Into<String>) -> Diagnostic {
        Diagnostic { severity, code, span: span.clone(), message: message.into(), help: None, is_slip: false }
    }

    pub fn error(code: Code, span: &Span, message: impl Into<String>) -> Diagnostic {
        Diagnostic::new(Severity::Error, code, span, message)
    }

    pub fn warning(code: Code, span: &Span, message: impl Into<String>) -> Diagnostic {
        Diagnostic::new(Severity::Warning, code, span, message)
    }

    pub fn info(code: Code, span: &Span, message: impl Into<String>) -> Diagnostic {
        Diagnostic::new(Severity::Info, code, span, message)
    }

    pub fn help(mut self, help: impl Into<String>) -> Diagnostic {
        self.help = Some(help.into());
        self
    }

    pub fn slip(self) -> Diagnostic {
        Diagnostic { is_slip: true, ..self }
    }

    pub fn into_error(self) -> Diagnostic {
        Diagnostic { severity: Severity::Error, ..self }
    }

    pub fn is_error(&self) -> bool {
        self.severity == Severity::Error
    }
}

/// The slips in `new` that `old` does not have, wherever they stand.
pub fn added_slips<'a>(old: &[Diagnostic], new: &'a [Diagnostic]) -> Vec<&'a Diagnostic> {
    let mut known: Vec<&str> = old.iter().filter(|each| each.is_slip).map(|each| &*each.message).collect();
    let is_new = |slip: &&Diagnostic| {
        known.iter().position(|message| *message == slip.message).map(|at| known.swap_remove(at)).is_none()
    };
    new.iter().filter(|each| each.is_slip).filter(is_new).collect()
}

/// One line, for logs.
impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let help = self.help.as_ref().map(|help| format!(" ({help})")).unwrap_or_default();
        let line = format!("{}:{}: {}: {}{help}", self.span, self.span.column(), self.code.name(), self.message);
        f.write_str(&printable(&line))
    }
}

impl Serialize for Diagnostic {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("severity", self.severity.name())?;
        map.serialize_entry("code", self.code.name())?;
        map.serialize_entry("file", &self.span.text.name)?;
        map.serialize_entry("line", &self.span.line())?;
        map.serialize_entry("column", &self.span.column())?;
        map.serialize_entry("message", &self.message)?;
        if let Some(help) = &self.help {
            map.serialize_entry("help", help)?;
        }
        map.end()
    }
}

/// Collects one file's diagnostics, each cause once however many routes run into it.
#[derive(Default)]
pub struct Report {
    kept: RefCell<Vec<Diagnostic>>,
    causes: RefCell<HashSet<(Code, usize, usize, String)>>,
    per_code: RefCell<HashMap<Code, usize>>,
    errors: Cell<usize>,
    is_of_stored_text: bool,
}

impl Report {
    /// For a text from the state folder, which any earlier release may have stored.
    pub fn of_stored_text() -> Report {
        Report { is_of_stored_text: true, ..Report::default() }
    }

    /// For an error in what an earlier release accepted. A stored text must still open, so the caller goes on with the
    /// safest reading.
    pub fn add_unless_stored(&self, diagnostic: Diagnostic) {
        if !self.is_of_stored_text {
            self.add(diagnostic);
        }
    }

    pub fn add(&self, diagnostic: Diagnostic) {
        self.errors.set(self.errors.get() + usize::from(diagnostic.is_error()));
        // One value can be wrong in several ways, but earns each kind of advice only once.
        let detail = if diagnostic.is_error() { diagnostic.message.clone() } else { String::new() };
        let text = std::sync::Arc::as_ptr(&diagnostic.span.text) as usize;
        if !self.causes.borrow_mut().insert((diagnostic.code, text, diagnostic.span.range().start, detail)) {
            return;
        }
        let mut per_code = self.per_code.borrow_mut();
        let count = per_code.entry(diagnostic.code).or_default();
        *count += 1;
        if *count <= MOST_PER_CODE || (diagnostic.is_error() && self.errors.get() == 1) {
            self.kept.borrow_mut().push(diagnostic);
        }
    }

    /// Counts repeats too, so a caller can tell whether its own step failed.
    pub fn errors(&self) -> usize {
        self.errors.get()
    }

    pub fn finish(self) -> Vec<Diagnostic> {
        let mut kept = self.kept.into_inner();
        kept.sort_by(|a, b| a.span.order(&b.span));
        for (code, count) in self.per_code.into_inner() {
            if let Some(last) = kept.iter_mut().rfind(|d| d.code == code && count > MOST_PER_CODE) {
                last.message += &format!(" (and {} more of this kind)", count - MOST_PER_CODE);
            }
        }
        kept
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_every_code() {
        let manual = include_str!("../../docs/diagnostics.md");
        let rows = manual.lines().filter_map(|line| line.strip_prefix("| `")?.split('`').next());
        let listed: HashSet<_> = rows.collect();
        assert_eq!(listed, Code::names().collect());
    }
}
