//! How a route relates to the [shared prefixes](SharedPrefixes). A request's *key* is its segment after the longest
//! prefix that it is under, and leads to its route table.

use super::path::{Ending, LITERAL_RANK, TEMPLATE_RANK, Template};
use crate::input::config::{Prefix, SharedPrefixes};

/// A first segment that more files than this share is split into several tables, which costs a second lookup.
/// The unit tests split and join thousands of times, so theirs is lower.
pub const MOST_FILES_PER_FIRST_SEGMENT: usize = if cfg!(test) { 8 } else { 32 };
/// The same for a longer prefix, whose requests are looked up twice in any case.
pub const MOST_FILES_PER_TABLE: usize = 8;

#[derive(Debug, PartialEq, Eq)]
pub enum Standing<'a> {
    /// None of the route's requests is under a prefix.
    Outside,
    /// All of its requests are under the prefix at this index in the list, and have this key.
    Keyed(usize, &'a str),
    /// Only some requests are under a prefix, or their keys differ. The route may outrank the keyed routes of each listed
    /// prefix: those with the given key, or all if there is none.
    Across(Vec<(usize, Option<&'a str>)>),
}

pub fn standing<'a>(path: &'a Template, prefixes: &SharedPrefixes) -> Standing<'a> {
    let mut across: Option<Vec<_>> = None;
    for (place, prefix) in prefixes.iter().enumerate().filter(|(_, prefix)| may_be_under(path, prefix)) {
        let key = path.segments_if_literal().nth(prefix.depth()).flatten().filter(|key| is_key(key));
        let is_always_under = is_always_under(path, prefix);
        if let (true, Some(key), None) = (is_always_under, key, &across) {
            return Standing::Keyed(place, key);
        }
        let outranked = across.get_or_insert_default();
        if may_outrank_keyed(path, prefix) {
            outranked.push((place, key));
        }
        if is_always_under {
            break;
        }
    }
    across.map_or(Standing::Outside, Standing::Across)
}

/// Whether a request can spell the segment in only one way, as in [`Template::fixed_segments`].
fn is_key(literal: &str) -> bool {
    !literal.is_empty() && !literal.contains('*')
}

fn may_be_under(path: &Template, prefix: &Prefix) -> bool {
    let may_match = |(own, wanted): (Option<&str>, Option<&str>)| {
        own != Some("") && own.zip(wanted).is_none_or(|(own, wanted)| own == wanted)
    };
    path.segments_if_literal().zip(prefix.segments()).all(may_match)
        && (path.ending == Ending::Rest || path.depth() >= prefix.depth())
}

/// The path must already have passed [`may_be_under`].
fn is_always_under(path: &Template, prefix: &Prefix) -> bool {
    path.depth() > prefix.depth()
        && path.segments_if_literal().zip(prefix.segments()).all(|(own, wanted)| own.is_some() || wanted.is_none())
}

/// Whether the path is as specific as the prefix and a key, or more so, and long enough for a request that has a key.
fn may_outrank_keyed(path: &Template, prefix: &Prefix) -> bool {
    let of_keyed = prefix.segments().map(|literal| if literal.is_some() { LITERAL_RANK } else { TEMPLATE_RANK });
    (path.ending == Ending::Rest || path.depth() > prefix.depth())
        && path.ranks().take(prefix.depth() + 1).le(of_keyed.chain([LITERAL_RANK]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_route_is_keyed_only_if_all_its_requests_have_one_key() {
        let prefixes = SharedPrefixes::parse("/v1,/v1/projects/{},/repos/{}/{}").unwrap();
        let [repos, projects, v1] = [0, 1, 2];
        for (path, expected) in [
            ("/other/a", Standing::Outside),
            ("/repos/{owner}", Standing::Outside),
            ("/v1/users/{id}", Standing::Keyed(v1, "users")),
            ("/v1/projects", Standing::Keyed(v1, "projects")),
            ("/v1/projects/{p}/keys/*", Standing::Keyed(projects, "keys")),
            ("/repos/me/{repo}/issues", Standing::Keyed(repos, "issues")),
            ("/repos/{owner}/{repo}", Standing::Across(vec![])),
            ("/repos/{owner}/{repo}/{part}", Standing::Across(vec![])),
            ("/{any}/users", Standing::Across(vec![])),
            ("/repos/me/*", Standing::Across(vec![(repos, None)])),
            ("/v1/projects/{p}", Standing::Across(vec![(v1, Some("projects"))])),
        ] {
            assert_eq!(standing(&Template::parse(path).unwrap(), &prefixes), expected, "{path}");
        }
    }
}
