//! Numbers and switches that may be written as `${variables}`, which each environment reads for itself.

use serde_json::{Value, json};

use crate::base::{Diagnostic, Document, Node, Origin, Redactable, Report, Spanned, Text, quoted};
use crate::input::config::Environment;
use crate::input::reader::ValueType;

#[derive(Clone, Debug)]
pub enum Written<T> {
    Fixed(T),
    Template(Box<Spanned<Redactable>>),
}

/// The type `T`, or text with `${variables}`.
pub struct OrVariable<T>(pub T);

pub fn has_variable(text: &str) -> bool {
    text.contains("${")
}

impl<T: Clone> Written<T> {
    /// Fills in the variables and reads the result as `kind`. Gives `None` after an error.
    pub fn evaluate(&self, kind: impl ValueType<Value = T>, environment: &Environment, report: &Report) -> Option<T> {
        let Spanned { value: template, span } = match self {
            Written::Fixed(value) => return Some(value.clone()),
            Written::Template(template) => &**template,
        };
        let (text, _) = environment.substitute(template, span, report)?;
        let filled = Document::from_scalar(&Text::new("", text.expose(), Origin::Variable));
        let problems = Report::default();
        let value = kind.read(filled.root(), "", &problems);
        for problem in problems.finish() {
            let message =
                format!("{}, with the variables of environment {}", problem.message, quoted(&environment.name));
            report.add(Diagnostic { span: span.clone(), message, ..problem });
        }
        value
    }
}

impl<T: ValueType> ValueType for OrVariable<T> {
    type Value = Written<T::Value>;

    fn read(&self, node: Node<'_>, key: &'static str, report: &Report) -> Option<Self::Value> {
        if node.scalar().is_some_and(has_variable) {
            return Some(Written::Template(node.text(report)?.into()));
        }
        self.0.read(node, key, report).map(Written::Fixed)
    }

    fn schema(&self) -> Value {
        let mut schema = self.0.schema();
        schema["pattern"] = format!(r"{}|\$\{{", schema["pattern"].as_str().unwrap_or_default()).into();
        schema
    }

    fn to_json(&self, written: &Self::Value) -> Value {
        match written {
            Written::Fixed(value) => self.0.to_json(value),
            Written::Template(template) => json!(template.value),
        }
    }
}
