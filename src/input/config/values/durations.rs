//! Durations as the values of keys: what a bare number counts, what 0 means, and `${variables}`.

use std::sync::Arc;

use serde_json::{Value, json};

use super::variables::has_variable;
use crate::base::{Code, Diagnostic, Node, Redactable, Report, Span, Spanned, Timeout, Unit, duration, quoted};
use crate::input::config::Environment;
use crate::input::reader::{Position, Setting, ValueType};

/// What 0 means for a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Zero {
    Off,
    AtOnce,
    /// As if the key were absent.
    Unset,
    /// Neither 0 nor `off` is allowed.
    Invalid,
}

/// The type of a duration that is known when the file is read.
#[derive(Clone, Copy, Debug)]
pub struct Duration {
    pub unit: Unit,
    pub zero: Zero,
    /// A bare number of seconds from this on was more likely meant as milliseconds.
    unlikely_from: Option<u32>,
}

/// The type of a duration that may hold `${variables}`.
pub struct VariableDuration(pub Duration);

#[derive(Clone, Debug)]
pub enum WrittenDuration {
    Fixed(Timeout),
    /// Text with `${variables}`, which each environment reads for itself.
    Template(Duration, Box<Redactable>),
}

impl Duration {
    pub const fn seconds(zero: Zero) -> Duration {
        Duration { unit: Unit::Seconds, zero, unlikely_from: None }
    }

    pub const fn millis(zero: Zero) -> Duration {
        Duration { unit: Unit::Millis, zero, unlikely_from: None }
    }

    pub const fn unlikely_from(self, seconds: u32) -> Duration {
        Duration { unlikely_from: Some(seconds), ..self }
    }

    /// `subject` starts each message: the key, and the variable that the text came from, if any.
    fn interpret(self, text: &str, span: &Span, subject: &dyn Fn() -> String, report: &Report) -> Option<Timeout> {
        let invalid = |problem: String| {
            let unit = if self.unit == Unit::Seconds { "seconds" } else { "milliseconds" };
            let help = format!("write a number of {unit}, or a duration such as \"500ms\" or \"1m30s\"");
            report.add(Diagnostic::error(Code::InvalidDuration, span, format!("{} {problem}", subject())).help(help));
        };
        let parsed = duration::parse(text, self.unit).map_err(|problem| invalid(problem.to_string())).ok()?;
        if parsed.rounded_up {
            let message = format!("{} is below 1ms, which Envoy would read as off; 1ms applies", subject());
            report.add(Diagnostic::warning(Code::DurationRounded, span, message).help("write 1ms or more"));
        }
        if let Some((number, least)) = duration::whole_number(text).zip(self.unlikely_from)
            && number >= least
        {
            let message = format!("{} is {number} seconds", subject());
            let help = format!("write \"{number}ms\" for milliseconds, or \"{number}s\" if it is meant");
            report.add(Diagnostic::info(Code::DurationInSeconds, span, message).help(help));
        }
        match (parsed.limit, self.zero) {
            (Timeout::Millis(0) | Timeout::Off, Zero::Invalid) => {
                invalid("must be above 0, and cannot be off".into());
                None
            }
            (Timeout::Millis(0), Zero::Off) => Some(Timeout::Off),
            (Timeout::Millis(0), Zero::Unset) => None,
            (timeout, _) => Some(timeout),
        }
    }
}

impl Setting<WrittenDuration> {
    /// Fills in the environment's variables.
    pub fn evaluate(&self, environment: &Environment, report: &Report) -> Option<Setting<Timeout>> {
        let (duration, template) = match &self.value {
            WrittenDuration::Fixed(timeout) => return Some(self.with(*timeout)),
            WrittenDuration::Template(duration, template) => (duration, template),
        };
        let (key, at) = (self.key(), self.at()?);
        let (text, variable) = environment.substitute(template, at, report)?;
        let subject = || match variable {
            Some((name, at)) => {
                format!("`{key}`, from {} of environment {} ({at}),", quoted(name), quoted(&environment.name))
            }
            None => format!("`{key}`"),
        };
        let value = duration.interpret(text.expose(), at, &subject, report)?;
        let variable = variable.map(|(name, at)| Box::new(Spanned { value: name.to_owned(), span: at.clone() }));
        Some(Setting { value, position: Arc::new(Position { key, at: Some(at.clone()), variable }) })
    }
}

impl ValueType for Duration {
    type Value = Timeout;

    fn read(&self, node: Node<'_>, key: &'static str, report: &Report) -> Option<Timeout> {
        if node.reject_unset(report) {
            return None;
        }
        self.interpret(node.scalar().unwrap_or_default(), &node.span(), &|| format!("`{key}`"), report)
    }

    fn schema(&self) -> Value {
        const PATTERN: &str = r"^\s*(off|[0-9.]+|([0-9.]+\s*(ns|us|µs|μs|ms|s|m|h)\s*)+)\s*$|\$(env)?\{";
        let mut schema = json!({"type": ["number", "string"], "minimum": 0, "pattern": PATTERN});
        if self.zero == Zero::Invalid {
            schema["not"] = json!({"enum": [0, "off"]});
        }
        schema
    }

    fn to_json(&self, timeout: &Timeout) -> Value {
        match (timeout.millis().unwrap_or(0), self.unit) {
            (millis, Unit::Millis) => json!(millis),
            (millis, Unit::Seconds) if millis % 1000 == 0 => json!(millis / 1000),
            _ => json!(timeout.to_string()),
        }
    }

    fn to_text(&self, timeout: &Timeout) -> String {
        timeout.to_string()
    }
}

impl ValueType for VariableDuration {
    type Value = WrittenDuration;

    fn read(&self, node: Node<'_>, key: &'static str, report: &Report) -> Option<WrittenDuration> {
        match node.scalar() {
            Some(text) if has_variable(text) => Some(WrittenDuration::Template(self.0, node.redactable()?.into())),
            _ => self.0.read(node, key, report).map(WrittenDuration::Fixed),
        }
    }

    fn schema(&self) -> Value {
        self.0.schema()
    }

    fn to_json(&self, written: &WrittenDuration) -> Value {
        match written {
            WrittenDuration::Fixed(timeout) => self.0.to_json(timeout),
            WrittenDuration::Template(_, text) => json!(text),
        }
    }
}
