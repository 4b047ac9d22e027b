//! One setting's old and new value, as text.

use std::fmt;

use serde::Serialize;

use crate::base::text::printable;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct Difference {
    pub name: String,
    pub old: String,
    pub new: String,
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} → {}", self.name, printable(&self.old), printable(&self.new))
    }
}
