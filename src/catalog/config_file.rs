//! Refuses an edit of config.toml that loses something by what looks like a slip.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::slips::{self, lost_end};
use super::{read_config, read_config_after};
use crate::base::diagnostic::{Code, Diagnostic, added_slips};
use crate::base::text::{Origin, Span};
use crate::input::config::{Config, ProcessEnv, losses};
use crate::input::source::Content;

/// Reads a file that is to replace `last_good`, which stays if the edit looks like an accident. `before_that` is the
/// text that served earlier still, to which it is no accident to go back. `vouched` is as for [`read_config_after`].
pub fn read_successor(
    content: &Content,
    [last_good, before_that]: [&str; 2],
    vouched: &BTreeSet<String>,
    env: &ProcessEnv,
) -> (Option<Arc<Config>>, Vec<Diagnostic>) {
    if matches!(content, Content::Text(_)) && content.bytes().trim_ascii().is_empty() && !last_good.trim().is_empty() {
        let message = "this file is empty, so the last good one stays";
        let error = Diagnostic::error(Code::ConfigEmptied, &Span::whole_file(content.name()), message);
        return (None, vec![error.help("restore it; to go back to the defaults, leave a comment in it")]);
    }
    let (config, mut diagnostics) = read_config_after(vouched, content, env);
    let Some(new) = config else { return (None, diagnostics) };
    let text = &new.text.content;
    let ends_in_bare_table =
        text.trim_end().lines().next_back().is_some_and(|line| line.trim().eq_ignore_ascii_case("[security]"));
    // After a start, `last_good` is a stored text.
    let has_lost_end = [text, &new.stored_text()].iter().any(|text| lost_end(text, last_good).is_some());
    let is_cut = (has_lost_end || ends_in_bare_table) && text != before_that;
    if !is_cut && !diagnostics.iter().any(|each| each.is_slip) {
        return (Some(new), diagnostics);
    }
    let (Some(old), known) = read_config(&Content::new(content.name().as_ref(), last_good.into(), Origin::Config), env)
    else {
        return (Some(new), diagnostics);
    };
    let with_slip = added_slips(&known, &diagnostics)
        .first()
        .and_then(|slip| Some(slips::refusal(slip, &losses::first(&old, &new)?)));
    let with_cut = || Some(slips::refusal_of_cut(&new.text, &losses::of_protection(&old, &new).filter(|_| is_cut)?));
    let refusal = with_slip.or_else(with_cut);
    let config = refusal.is_none().then_some(new);
    diagnostics.extend(refusal);
    (config, diagnostics)
}
