//! A setting's old and new value as text, and those in which two routes differ.

use std::collections::HashMap;
use std::fmt;
use std::rc::Rc;
use std::sync::Arc;

use serde::Serialize;

use crate::base::text::printable;
use crate::input::config::route::access::ACCESS;
use crate::input::config::route::settings::EXPOSE;
use crate::model::{Policy, Route};
use crate::report::route::facts;

/// The name for the clients whose keys a route takes.
pub const CLIENTS: &str = "clients";

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct Difference {
    pub name: String,
    pub old: String,
    pub new: String,
}

impl Difference {
    /// Whether it is about who reaches a route's backend.
    pub fn is_of_access(&self) -> bool {
        [ACCESS, EXPOSE, CLIENTS].contains(&&*self.name)
    }
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} → {}", self.name, printable(&self.old), printable(&self.new))
    }
}

/// `None` if the two are equal.
pub fn difference(name: &str, [old, new]: [&str; 2]) -> Option<Difference> {
    (old != new).then(|| Difference { name: name.into(), old: old.into(), new: new.into() })
}

/// Compares the facts of routes. Most routes share their policy with others, and most policies their values, so an
/// edit of config.toml that reaches every route puts few values into words.
#[derive(Default)]
pub struct Comparer {
    policies: HashMap<[*const Policy; 2], Rc<[Difference]>>,
    /// For each fact, the two values that were last compared, and how they differ.
    latest: Vec<([*const (); 2], Option<Difference>)>,
}

impl Comparer {
    pub fn compare(&mut self, routes: [&Route; 2]) -> Rc<[Difference]> {
        let compare_facts = || {
            let [old, new] = routes.map(facts::of);
            self.latest.resize(new.len(), ([std::ptr::null(); 2], None));
            for ((old, new), latest) in old.iter().zip(&new).zip(&mut self.latest) {
                let [before, after] = [old.resolved.value, new.resolved.value];
                let addresses = [before, after].map(|value| std::ptr::from_ref(value).cast());
                if latest.0 != addresses {
                    let differs = before.fingerprint() != after.fingerprint();
                    let describe = || {
                        let [was, is] = [before.text(), after.text()];
                        let is = if was == is && after.hides_secret() { is + ", with another password" } else { is };
                        difference(new.name, [&was, &is])
                    };
                    *latest = (addresses, differs.then(describe).flatten());
                }
            }
            self.latest.iter().filter_map(|(_, difference)| difference.clone()).collect()
        };
        self.policies.entry(routes.map(|route| Arc::as_ptr(&route.policy))).or_insert_with(compare_facts).clone()
    }
}
