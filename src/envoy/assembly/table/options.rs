//! The answers to an undeclared `OPTIONS`. Paths with the same answer share a route, since one for each would take a
//! fifth of Envoy's memory.

use std::borrow::Cow;

use super::any_path::{AnyPath, Pattern};
use super::row::Row;
use crate::envoy::assembly::route;
use crate::envoy::proto::encoding::Encoded;
use crate::envoy::routing::matching;
use crate::model::routing::spelling;

/// How many routes an answer may be moved past.
const LOOK_BACK: usize = 32;

/// One route, with the rows that it stands for.
struct Group<'r, 'a> {
    rows: Vec<&'r Row<'a>>,
    /// `None` for a row that has its own match.
    paths: Option<AnyPath>,
}

/// The routes of one list, in order.
pub fn merged<'r, 'a>(rows: &[&'r Row<'a>]) -> Vec<Cow<'r, [u8]>> {
    let mut groups: Vec<Group<'r, 'a>> = Vec::new();
    for &row in rows {
        let Some(form) = row.answers_options else {
            groups.push(Group { rows: vec![row], paths: None });
            continue;
        };
        let pattern = Pattern::new(row.path, form);
        let has_room = |group: &Group<'r, 'a>| {
            group.rows[0].bytes == row.bytes && group.paths.as_ref().is_some_and(|all| all.has_room(&pattern))
        };
        // A route that could take one of this row's requests must stay before it.
        let is_rival =
            |other: &&Row<'a>| other.takes_options() && other.paths().any(|path| spelling::overlap(path, row.path));
        let found = (0..groups.len()).rev().take(LOOK_BACK).find(|&place| has_room(&groups[place]));
        match found {
            Some(place) if !groups[place + 1..].iter().flat_map(|group| &group.rows).any(is_rival) => {
                groups[place].rows.push(row);
                if let Some(all) = &mut groups[place].paths {
                    all.add(pattern);
                }
            }
            _ => groups.push(Group { rows: vec![row], paths: Some(AnyPath::new(pattern)) }),
        }
    }
    let encode = |Group { rows, paths }: Group<'r, 'a>| match paths {
        None => Cow::Borrowed(&*rows[0].bytes),
        Some(paths) => {
            let matched: Encoded = route::encode_match(matching::method_and_path("OPTIONS", paths.regex()));
            Cow::Owned([matched.bytes(), &rows[0].bytes].concat())
        }
    };
    groups.into_iter().map(encode).collect()
}
