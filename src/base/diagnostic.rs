//! What hourgate has to say about a file. A [`Diagnostic`] is one remark at one position, and a [`Report`] collects
//! those of one file.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};
use std::fmt;
use std::sync::Arc;

use serde::{Serialize, Serializer, ser::SerializeMap};

use super::{Span, printable};

/// Diagnostics of one code that one file keeps; the rest are counted.
const MOST_PER_CODE: usize = 100;
/// Different suspicions that one file keeps beyond that, so that one repeated near miss cannot hide another.
const MOST_SUSPICIONS: usize = 1000;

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
    AwaitsConfig = "awaits-config",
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
    NoKeys = "no-keys",
    KeysStale = "keys-stale",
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

/// A sign that a text is not what its author meant. Two are equal if they are about the same name, on whichever line.
/// `change::slips` decides what follows from one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Suspicion {
    /// A key or word that is nearly a known one, or a known key in the wrong place.
    NearMiss(Arc<str>),
    /// The text seems to have lost its end.
    Truncation { is_between_lines: bool },
    /// A name that leads nowhere: of a file, an environment, a server or a `$ref`'s target.
    DanglingName(Arc<str>),
    /// A `security` that nobody can meet, as with a misspelt scheme.
    UnusableSecurity(Arc<str>),
    /// A selector in config.toml that matches no operation.
    UnmatchedSelector(Arc<str>),
}

#[derive(Clone, Debug)]
pub struct Diagnostic {
    pub severity: Severity,
    pub code: Code,
    pub span: Span,
    pub message: String,
    /// What to write instead.
    pub help: Option<String>,
    pub suspicion: Option<Suspicion>,
    /// See [`Report::add_recoverable`].
    pub is_recoverable: bool,
}

impl Diagnostic {
    pub fn new(severity: Severity, code: Code, span: &Span, message: impl Into<String>) -> Diagnostic {
        let (span, message) = (span.clone(), message.into());
        Diagnostic { severity, code, span, message, help: None, suspicion: None, is_recoverable: false }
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

    pub fn suspect(self, suspicion: Suspicion) -> Diagnostic {
        Diagnostic { suspicion: Some(suspicion), ..self }
    }

    pub fn into_warning(self) -> Diagnostic {
        Diagnostic { severity: Severity::Warning, ..self }
    }

    pub fn into_error(self) -> Diagnostic {
        Diagnostic { severity: Severity::Error, ..self }
    }

    pub fn is_error(&self) -> bool {
        self.severity == Severity::Error
    }

    /// Whether it is an error that leaves no usable reading of the file.
    pub fn is_fatal(&self) -> bool {
        self.is_error() && !self.is_recoverable
    }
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
    /// For each code, the number that are kept and the number that are left out.
    per_code: RefCell<HashMap<Code, (usize, usize)>>,
    suspicions: RefCell<HashSet<Suspicion>>,
    fatal_errors: Cell<usize>,
}

impl Report {
    /// Adds an error after which the caller goes on with the safest reading. It keeps a file on disk from serving, but
    /// a stored copy still opens. Use it for every new error in what an earlier release accepted.
    pub fn add_recoverable(&self, diagnostic: Diagnostic) {
        self.add(Diagnostic { is_recoverable: true, ..diagnostic });
    }

    pub fn add(&self, diagnostic: Diagnostic) {
        self.fatal_errors.set(self.errors() + usize::from(diagnostic.is_fatal()));
        // One value can be wrong in several ways, but earns each kind of advice only once.
        let detail = if diagnostic.is_error() { diagnostic.message.clone() } else { String::new() };
        let text = Arc::as_ptr(&diagnostic.span.text) as usize;
        if !self.causes.borrow_mut().insert((diagnostic.code, text, diagnostic.span.range().start, detail)) {
            return;
        }
        let mut kept = self.kept.borrow_mut();
        let mut suspicions = self.suspicions.borrow_mut();
        let is_new_suspicion = suspicions.len() < MOST_SUSPICIONS
            && diagnostic.suspicion.clone().is_some_and(|each| suspicions.insert(each));
        let mut per_code = self.per_code.borrow_mut();
        let (room_taken, left_out) = per_code.entry(diagnostic.code).or_default();
        // However many warnings come first, the outcome must show.
        let decides = || {
            (diagnostic.is_fatal() && self.errors() == 1)
                || (diagnostic.is_error() && !kept.iter().any(Diagnostic::is_error))
        };
        if *room_taken < MOST_PER_CODE || is_new_suspicion || decides() {
            *room_taken += 1;
            kept.push(diagnostic);
        } else {
            *left_out += 1;
        }
    }

    /// The fatal errors so far. Repeats count too, so a caller can tell whether its own step failed.
    pub fn errors(&self) -> usize {
        self.fatal_errors.get()
    }

    /// Runs `read` on a key that says who may call. Each error in it is a suspicion: the value that the reader goes on
    /// with is then a guess, which must shut nobody out.
    pub fn suspecting<T>(&self, read: impl FnOnce() -> T) -> T {
        let first = self.kept.borrow().len();
        let value = read();
        for error in self.kept.borrow_mut()[first..].iter_mut().filter(|each| each.is_error()) {
            error.suspicion.get_or_insert_with(|| Suspicion::NearMiss(error.message.as_str().into()));
        }
        value
    }

    pub fn finish(self) -> Vec<Diagnostic> {
        let mut kept = self.kept.into_inner();
        kept.sort_by(|a, b| a.span.order(&b.span));
        for (code, (_, left_out)) in self.per_code.into_inner() {
            if let Some(last) = kept.iter_mut().rfind(|each| each.code == code && left_out > 0) {
                last.message += &format!(" (and {left_out} more of this kind)");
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
