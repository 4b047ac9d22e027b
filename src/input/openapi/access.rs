//! The keys that open or close a level in the `closed` and `enforce` modes.

use super::LevelKind;
use super::extensions::{DOCUMENTATION, is_method, misindented};
use crate::base::{Node, Report, Span, is_near_miss, near_miss::is_near_extension};
use crate::input::config::{Switch, WrittenSwitch};
use crate::input::reader::{BOOLEAN, Block, Entry, Setting, TEXT, ValueType};

const DISABLE_SECURITY: &str = "x-wso2-disable-security";
const AUTH_TYPE: &str = "x-auth-type";

/// Shown in the place of a key's name, for a level that is closed because it may have been meant to be.
pub const DOUBT: &str = "a misspelt key or broken $ref";

/// What one of the two keys says.
struct Statement<'a> {
    entry: Entry<'a>,
    switch: Switch,
    /// The key and its value are spelled exactly as Choreo Connect needs them.
    is_exact: bool,
}

pub fn in_doubt(at: Span) -> Setting<WrittenSwitch> {
    Setting::written(WrittenSwitch::InDoubt, DOUBT, at)
}

fn is_none(auth_type: Node<'_>) -> bool {
    auth_type.name().trim().eq_ignore_ascii_case("none")
}

pub fn read<'a>(block: &Block<'a>, kind: LevelKind) -> Option<Setting<WrittenSwitch>> {
    let statement = |entry: Entry<'a>, is_open: bool, is_exact: bool| Statement {
        entry,
        switch: if is_open { Switch::Open } else { Switch::Closed },
        is_exact: is_exact && entry.key.name() == entry.spelling,
    };
    let disabled =
        block.key(DISABLE_SECURITY, "Opens operations in the `closed` and `enforce` modes.").entry(|| BOOLEAN.schema());
    let disabled =
        disabled.and_then(|entry| Some(statement(entry, entry.value.boolean(block.report())?, entry.value.is_bare())));
    let auth_type =
        block.key(AUTH_TYPE, "`None` opens operations in the `closed` and `enforce` modes.").entry(|| TEXT.schema());
    let auth_type = auth_type.map(|entry| {
        statement(entry, is_none(entry.value), kind == LevelKind::Operation && entry.value.name() == "None")
    });
    let (decisive, written) = match (disabled, auth_type) {
        (None, None) => return misspelt_closer(block, kind).map(in_doubt),
        (Some(off @ Statement { switch: Switch::Closed, .. }), Some(Statement { switch: Switch::Open, .. })) => {
            (off, WrittenSwitch::Contradictory)
        }
        (disabled, auth_type) => {
            let is_any_closed = disabled.iter().chain(&auth_type).any(|each| each.switch == Switch::Closed);
            let rank =
                |each: &Statement<'_>| (each.switch == Switch::Open, each.switch == Switch::Open && each.is_exact);
            match auth_type.into_iter().chain(disabled).max_by_key(rank)? {
                loose @ Statement { switch: Switch::Open, is_exact: false, .. } => {
                    (loose, WrittenSwitch::LooselyOpen(is_any_closed.then_some(Switch::Closed)))
                }
                plain @ Statement { switch, .. } => (plain, WrittenSwitch::Plain(switch)),
            }
        }
    };
    // A misspelt `x-wso2-disable-security` could overrule `x-auth-type`, but not the other way round.
    let opens_by_auth_type = decisive.entry.spelling == AUTH_TYPE && decisive.switch == Switch::Open;
    if opens_by_auth_type && let Some(at) = misspelt_closer(block, kind) {
        return Some(in_doubt(at));
    }
    Some(Setting::written(written, decisive.entry.spelling, decisive.entry.value.span()))
}

/// Whether a key might close a level, if it were spelled right and stood on one.
pub fn might_close((key, value): (Node<'_>, Node<'_>)) -> bool {
    let opens = || value.boolean(&Report::default()) == Some(true);
    value.scalar().is_some()
        && ((is_near_extension(key.name(), DISABLE_SECURITY) && !opens())
            || (is_near_extension(key.name(), AUTH_TYPE) && !is_none(value)))
}

/// The position of a misspelt or misplaced key that may have been meant to close the level.
fn misspelt_closer(block: &Block<'_>, kind: LevelKind) -> Option<Span> {
    let might_refer = |key: Node<'_>| kind != LevelKind::Api && is_near_miss(key.name(), "$ref");
    let mut undocumented =
        block.fields.unread_entries().filter(|(key, _)| !is_method(*key) && !DOCUMENTATION.contains(&key.name()));
    let misspelt = undocumented.find(|&entry| might_close(entry) || might_refer(entry.0));
    misspelt.map(|(key, _)| key.span()).or_else(|| if kind == LevelKind::Operation { too_deep(block) } else { None })
}

/// A key that would close an operation, but is indented into its documentation.
fn too_deep(block: &Block<'_>) -> Option<Span> {
    let is_documentation = |key: &Node<'_>| ["responses", "requestBody", "parameters"].contains(&key.name());
    let documentation = block.fields.unread_entries().filter(|(key, _)| is_documentation(key));
    let mut found =
        documentation.flat_map(|(_, value)| value.find_below(|key| key == DISABLE_SECURITY || key == AUTH_TYPE));
    // A header of the same name is no slip. There, the name is a value or has a map as its value.
    let (key, _) = found.find(|&(key, value)| might_close((key, value)) && key.span().before().trim().is_empty())?;
    block.report().add(misindented(key, "directly under the operation"));
    Some(key.span())
}
