//! `headers`: those that the gateway sets or removes, on requests and on responses.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use serde_json::json;

use crate::base::{Code, Diagnostic, Redactable, Report, Span, Spanned, limits, quoted, secrets::names_a_secret};
use crate::input::config::Environment;
use crate::input::config::values::variables::has_variable;
use crate::input::reader::{Block, Hints, Key, Setting, WORDS};

/// Envoy writes this response header itself, unless the whole listener is told not to.
pub const SERVER: &str = "server";

pub const OF_THE_CONNECTION: [&str; 9] = [
    "connection",
    "content-length",
    "expect",
    "keep-alive",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

const PLACES: Hints = &[("set", "under `request` or `response`"), ("remove", "under `request` or `response`")];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Direction {
    Request,
    Response,
}

#[derive(Clone, Debug)]
pub struct Rule {
    pub direction: Direction,
    /// In lower case.
    pub name: Redactable,
    /// `None` removes the header.
    pub value: Option<Redactable>,
    /// Whether the rule is under `[router.headers]`.
    pub is_gateway_wide: bool,
    pub at: Span,
}

/// At most one rule for each direction and name.
#[derive(Debug, Default, PartialEq, Hash)]
pub struct HeaderRules(pub Vec<Rule>);

impl Direction {
    pub const BOTH: [Direction; 2] = [Direction::Request, Direction::Response];

    pub fn name(self) -> &'static str {
        match self {
            Direction::Request => "request",
            Direction::Response => "response",
        }
    }
}

impl HeaderRules {
    /// Reads the rules as they are written, so their values may still have `${variables}`.
    pub fn read(key: Key<'_, '_>, is_gateway_wide: bool) -> Option<Setting<Arc<HeaderRules>>> {
        let table = key.defined_as("headers").with_hints(PLACES).table();
        let (block, mut rules) = (table.if_written()?, HeaderRules::default());
        let request = block.key("request", "What the backend gets.");
        let response = block.key("response", "What the client gets, from the backend or the gateway.");
        for (direction, part) in [(Direction::Request, request), (Direction::Response, response)] {
            for (name, value) in read_part(&part.with_hints(&[]).table()) {
                let name_in_lower_case = name.value.respelled(&name.value.expose().to_ascii_lowercase());
                let rule = Rule { direction, name: name_in_lower_case, value, is_gateway_wide, at: name.span };
                rules.add(rule, block.report());
            }
        }
        block.setting(|| Arc::new(rules))
    }

    fn add(&mut self, rule: Rule, report: &Report) {
        if let Some((message, help)) = rule.problem() {
            report.add(Diagnostic::error(Code::InvalidValue, &rule.at, message).help(help));
        } else if let Some(first) = self.find(rule.direction, rule.name.expose()) {
            let message = format!("line {} already has a rule for {}", first.at.line(), quoted(rule.name.shown()));
            let help = "keep one of the two; `set` also replaces a header that is there";
            report.add(Diagnostic::error(Code::DuplicateKey, &rule.at, message).help(help));
        } else if self.0.len() == limits::HEADER_RULES {
            let message = format!("a level may have {} header rules", limits::HEADER_RULES);
            report.add(Diagnostic::error(Code::LimitExceeded, &rule.at, message).help("remove some"));
        } else {
            self.0.push(rule);
        }
    }

    pub fn find(&self, direction: Direction, name: &str) -> Option<&Rule> {
        self.0.iter().find(|rule| rule.is_for(direction, name))
    }

    /// Sorts `rules` and fills in their variables. No two may be for one header.
    pub fn evaluate(
        mut rules: Vec<&Rule>,
        deadline_header: Option<&Redactable>,
        environment: &Environment,
        report: &Report,
    ) -> HeaderRules {
        rules.sort_by_key(|rule| (rule.direction, rule.name.expose()));
        let evaluate = |rule: &Rule| {
            let is_deadline = deadline_header.is_some_and(|header| header.expose() == rule.name.expose());
            if is_deadline && rule.direction == Direction::Request {
                let diagnostic = Diagnostic::error(Code::InvalidValue, &rule.at, "this is the `deadlineHeader`");
                report.add(diagnostic.help("remove the rule; `timeouts` decides what the backend is told"));
                return None;
            }
            let Some(mut value) = rule.value.clone() else { return Some(rule.clone()) };
            if has_variable(value.expose()) {
                value = checked_value(&environment.substitute(&value, &rule.at, report)?.0, &rule.at, report)?;
            }
            if names_a_secret(rule.name.expose()) && !value.is_secret() {
                value = value.concealed();
            }
            Some(Rule { value: Some(value), ..rule.clone() })
        };
        HeaderRules(rules.into_iter().filter_map(evaluate).collect())
    }
}

/// Each name, with its value if it is set.
fn read_part(part: &Block<'_>) -> Vec<(Spanned<Redactable>, Option<Redactable>)> {
    let report = part.report();
    let set = part.key("set", "Headers to set, in the place of any of that name. A value is sent as written.").table();
    let set = set.named_values(|| json!({"type": ["string", "number", "boolean"]})).into_iter();
    let set = set.filter_map(|(name, value)| {
        let value = value.text(report)?;
        let name = Spanned { value: name.name().into(), span: name.span() };
        Some((name, Some(checked_value(&value.value, &value.span, report)?)))
    });
    let remove = part.key("remove", "The names of headers to remove.").raw(WORDS);
    let removed = remove.into_iter().flat_map(|entry| entry.value.listed(report));
    set.chain(removed.map(|name| (name, None))).collect()
}

/// Checks a header's value, and trims it: a secret from a file often ends with a line break.
pub fn checked_value(value: &Redactable, span: &Span, report: &Report) -> Option<Redactable> {
    let value = value.trim();
    let (code, message, help) = if value.expose().contains(|c: char| c.is_control() && c != '\t') {
        (Code::InvalidValue, "a header's value cannot have a line break or other control character", "remove it")
    } else if value.expose().len() > limits::HEADER_VALUE_BYTES {
        (Code::LimitExceeded, "a header's value may have 8,000 bytes", "shorten it")
    } else {
        return Some(value);
    };
    report.add(Diagnostic::error(code, span, message).help(help));
    None
}

/// Whether the name is what RFC 9110 calls a token.
pub fn is_header_name(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
    (1..=256).contains(&name.len()) && name.bytes().all(is_allowed)
}

/// Whether a rule could set this request header, whose name is in lower case.
pub fn may_set_on_request(name: &str) -> bool {
    let (value, at) = (Some(Redactable::default()), Span::whole_file(""));
    Rule { direction: Direction::Request, name: name.into(), value, is_gateway_wide: false, at }.problem().is_none()
}

impl Rule {
    pub fn is_for(&self, direction: Direction, name: &str) -> bool {
        self.direction == direction && self.name.expose() == name
    }

    /// Whether it gives a backend a credential: by the header's name, or because the value is from `$env{}`.
    pub fn is_credential(&self, environment: &Environment) -> bool {
        let (Direction::Request, Some(value)) = (self.direction, &self.value) else { return false };
        let filled = || environment.substitute(value, &self.at, &Report::default());
        names_a_secret(self.name.expose())
            || value.is_secret()
            || (has_variable(value.expose()) && filled().is_some_and(|(text, _)| text.is_secret()))
    }

    /// Why this name cannot have this rule, and what to do.
    fn problem(&self) -> Option<(String, &'static str)> {
        let (name, is_request) = (self.name.expose(), self.direction == Direction::Request);
        let (problem, help) = match name {
            "host" | ":authority" => ("is the gateway's to set", "for the client's Host, write `preserveHost = true`"),
            _ if !is_header_name(name) => ("is no header's name", "write letters, digits and hyphens, with no colon"),
            _ if name.contains('*') => ("is taken as one name, not as a pattern", "list each header"),
            _ if OF_THE_CONNECTION.contains(&name) => ("belongs to the connection", "remove the rule"),
            "date" if !is_request => ("is the gateway's to set", "remove the rule"),
            SERVER if !is_request && !self.is_gateway_wide => {
                ("can be changed only for the whole gateway", "move the rule to [router.headers] in config.toml")
            }
            // Such as `x-envoy-upstream-service-time`, which only informs.
            _ if name.starts_with("x-envoy-") && !is_request && self.value.is_none() => return None,
            _ if ["x-envoy-", "x-hourgate-"].iter().any(|prefix| name.starts_with(prefix))
                || ["grpc-timeout", "grpc-status"].contains(&name)
                || (is_request && name == "x-request-id") =>
            {
                ("steers the gateway", "remove the rule")
            }
            _ => return None,
        };
        Some((format!("{} {problem}", quoted(self.name.shown())), help))
    }

    pub fn effect(&self) -> (Direction, &Redactable, &Option<Redactable>) {
        (self.direction, &self.name, &self.value)
    }
}

impl PartialEq for Rule {
    fn eq(&self, other: &Rule) -> bool {
        self.effect() == other.effect() && self.at.order(&other.at).is_eq()
    }
}

/// Hashes the rule's effect, and not its position.
impl Hash for Rule {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.effect().hash(state);
    }
}
