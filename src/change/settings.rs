//! The settings of the whole gateway that differ. Each key gives its [`Risk`] where it is declared.

use std::collections::HashMap;

use super::Harm;
use crate::input::config::Config;
use crate::input::reader::{GatewayValue, Risk};

const UNSET: &str = "unset";

pub struct SettingChange<'a> {
    pub name: &'a str,
    pub old: &'a str,
    pub new: &'a str,
    pub harm: Option<Harm>,
}

pub fn compare<'a>(old: &'a Config, new: &'a Config) -> Vec<SettingChange<'a>> {
    if std::ptr::eq(old, new) {
        return Vec::new();
    }
    let (before, after) = (by_name(old), by_name(new));
    let gone = old.values.iter().filter(|value| !after.contains_key(&*value.name));
    let mut changes = Vec::new();
    for GatewayValue { name, risk, .. } in new.values.iter().chain(gone) {
        let [old, new] = [&before, &after].map(|values| values.get(&**name).copied().unwrap_or(UNSET));
        if old != new {
            changes.push(SettingChange { name, old, new, harm: harm(*risk, old, new) });
        }
    }
    changes
}

fn by_name(config: &Config) -> HashMap<&str, &str> {
    config.values.iter().map(|value| (&*value.name, &*value.text)).collect()
}

fn harm(risk: Risk, old: &str, new: &str) -> Option<Harm> {
    match risk {
        Risk::AnyChange(harm) => Some(harm),
        Risk::Becoming(value, harm) if new == value => Some(harm),
        Risk::LosingItem(harm) if old.split(", ").any(|item| new.split(", ").all(|kept| kept != item)) => Some(harm),
        Risk::Harmless | Risk::Becoming(..) | Risk::LosingItem(_) => None,
    }
}
