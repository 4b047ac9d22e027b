//! The tables of config.toml whose keys hold for the whole gateway. No route's policy shows such a key, so each one
//! says for itself what harm a change of it can do.

use super::{Block, Key};
use crate::base::Report;

/// A bad effect of an edit on what is served, the worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Harm {
    /// Somebody gets in who did not before.
    Opens,
    /// Requests that were served are not any more.
    Removes,
    /// Requests go to another backend, or reach it in another form.
    Diverts,
    /// A limit or safeguard is looser, or gone.
    Weakens,
}

/// Which changes of a key do harm. Values are compared as `diff` prints them.
#[derive(Clone, Copy)]
pub enum Risk {
    Harmless,
    /// Any change may do this harm.
    AnyChange(Harm),
    /// A change to this value does this harm.
    Becoming(&'static str, Harm),
    /// The value is a list, and the loss of an item does this harm.
    LosingItem(Harm),
}

impl Risk {
    pub const MAY_REMOVE: Risk = Risk::AnyChange(Harm::Removes);
    pub const MAY_WEAKEN: Risk = Risk::AnyChange(Harm::Weakens);
}

/// A setting of the whole gateway, with the value in force.
#[derive(Clone)]
pub struct GatewayValue {
    /// Its name in `diff`.
    pub name: String,
    pub text: String,
    pub risk: Risk,
}

pub struct GatewayTable<'a> {
    /// The same table, for the keys that need no [`Risk`]: those that reach a route's policy, which says what harm
    /// they can do, and the parts of a value that is [listed](GatewayTable::list) as a whole.
    pub block: Block<'a>,
    /// What the names of its keys start with in `diff`.
    prefix: String,
}

impl<'a> GatewayTable<'a> {
    /// A table whose keys go by their bare names in `diff`.
    pub fn new(block: Block<'a>) -> GatewayTable<'a> {
        GatewayTable { block, prefix: String::new() }
    }

    /// Declares a key, which `diff` and the reload log then compare. `about` is what an editor shows for it.
    pub fn key<'k>(&'k self, name: &'static str, about: &'static str, risk: Risk) -> Key<'k, 'a> {
        self.block.key(name, about).listed(&self.prefix, risk)
    }

    /// Declares a table of hourgate's own, as [`Key::table`] does.
    pub fn table(&self, name: &'static str, about: &'static str) -> GatewayTable<'a> {
        GatewayTable { block: self.block.key(name, about).table(), prefix: format!("{}{name}.", self.prefix) }
    }

    /// Declares a table that Choreo Connect has too, as [`Key::choreo_table`] does.
    pub fn choreo_table(&self, name: &'static str, about: &'static str) -> GatewayTable<'a> {
        GatewayTable { block: self.block.key(name, about).choreo_table(), prefix: format!("{}{name}.", self.prefix) }
    }

    /// Has `diff` compare one value that several keys make up.
    pub fn list(&self, name: &str, value: impl ToString, risk: Risk) {
        self.block.reader.list(name.into(), value.to_string(), risk);
    }

    pub fn report(&self) -> &'a Report {
        self.block.report()
    }
}
