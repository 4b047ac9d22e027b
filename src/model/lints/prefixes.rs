//! Finds the path prefixes that are worth naming in `sharedPrefixes`.

use std::collections::{BTreeMap, HashSet};

use crate::base::{Code, Diagnostic, FileKey, Span};
use crate::input::config::gateway::shared_prefixes::{MOST_PREFIXES, MOST_SEGMENTS};
use crate::input::config::{Config, Prefix};
use crate::model::routing::prefixes::{MOST_FILES_PER_FIRST_SEGMENT, MOST_FILES_PER_TABLE, standing};
use crate::model::{Api, Standing, Template};

/// A route's path, with its file.
type Path<'a> = (&'a Template, &'a FileKey);

fn count_files<'a>(paths: impl IntoIterator<Item = &'a Path<'a>>) -> usize {
    paths.into_iter().map(|(_, file)| file).collect::<HashSet<_>>().len()
}

/// Adds to `found` each prefix whose next segment tells many files apart, with the number of those files. All `paths`
/// share their first `depth` segments, and only prefixes of that length or more are considered.
fn find(paths: &[Path<'_>], depth: usize, found: &mut Vec<(String, usize)>) {
    let mut by_next: BTreeMap<Option<&str>, Vec<Path<'_>>> = BTreeMap::new();
    for &(path, file) in paths {
        let Some(next) = path.segments_if_literal().nth(depth) else { continue };
        by_next.entry(next).or_default().push((path, file));
    }
    let most_files = if depth == 0 { MOST_FILES_PER_FIRST_SEGMENT } else { MOST_FILES_PER_TABLE };
    let mut keyed: Vec<&[Path<'_>]> = Vec::new();
    for (next, paths) in &by_next {
        let before = found.len();
        if depth < MOST_SEGMENTS && count_files(paths) > most_files {
            find(paths, depth + 1, found);
        }
        if next.is_some() && found.len() == before {
            keyed.push(paths);
        }
    }
    let files = count_files(keyed.iter().copied().flatten());
    if depth > 0 && keyed.len() > 1 && files > MOST_FILES_PER_TABLE {
        let segments: Vec<&str> = keyed[0][0].0.text.split('/').take(depth + 1).collect();
        found.push((segments.join("/"), files));
    }
}

/// Suggests a `sharedPrefixes` line, if more prefixes should be named.
pub fn suggest<'a>(config: &Config, apis: impl Iterator<Item = &'a Api>) -> Option<Diagnostic> {
    let named = &config.router.shared_prefixes;
    let paths = apis.flat_map(|api| api.routes.iter().map(move |route| (&*route.id.path, &api.inputs.file)));
    let is_keyed = |path: &Template| matches!(standing(path, named), Standing::Keyed(..));
    let mut found = Vec::new();
    find(&paths.filter(|(path, _)| !path.is_secret() && !is_keyed(path)).collect::<Vec<_>>(), 0, &mut found);
    found.sort_by_key(|(_, files)| std::cmp::Reverse(*files));
    let (mut all, mut new): (Vec<Prefix>, Vec<(String, usize)>) = (named.iter().cloned().collect(), Vec::new());
    for (text, files) in found {
        let Ok(prefix) = Prefix::parse(&text.as_str().into()) else { continue };
        let fits = all.iter().all(|other| other.expose() != prefix.expose() && !other.crosses(&prefix));
        if fits && all.len() < MOST_PREFIXES {
            all.push(prefix);
            new.push((text, files));
        }
    }
    let (busiest, files) = new.first()?;
    let texts = named.iter().map(Prefix::to_string).chain(new.iter().map(|(text, _)| text.clone()));
    let list = texts.map(|text| format!("{text:?}")).collect::<Vec<_>>().join(", ");
    let message =
        format!("{files} files have routes under {busiest}; naming that prefix makes their requests or edits quicker");
    let help = format!("under [router], write: sharedPrefixes = [{list}]");
    Some(Diagnostic::info(Code::PrefixNotNamed, &Span::whole_file(&config.text.name), message).help(help))
}
