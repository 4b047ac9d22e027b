//! The routes that refuse disguised paths. Open routes with an equal guard share them, or their size would be the
//! product of the open routes and the closed ones.

use std::collections::{BTreeMap, HashMap};

use super::Limits;
use super::row::Row;
use crate::envoy::assembly::route;
use crate::envoy::routing::matching::Form;
use crate::model::Route;
use crate::model::routing::spelling::{self, Guard, Restriction};

/// Bounds the expression that matches them all.
const MOST_ROUTES_IN_A_GROUP: usize = 64;

/// `routes` are in the order in which they are tried. Gives what stands before each, by its place.
pub fn place<'a>(
    routes: &[(&'a Route, Form)],
    guards_of: impl Fn(usize) -> Vec<Guard<'a>>,
    limits: &Limits<'a>,
) -> BTreeMap<usize, Vec<Row<'a>>> {
    // The prefix is the same, so that all of a group are in the same leaves of the prefix tree.
    let mut groups: HashMap<_, Vec<Vec<usize>>> = HashMap::new();
    for (place, (route, _)) in routes.iter().enumerate() {
        for guard in guards_of(place) {
            // The guard would also answer for requests that such a route takes first.
            let restriction = Some(guard.restriction);
            let takes_some = |(other, _): &(&Route, Form)| {
                other.refusal().map(Restriction::Refusal) != restriction
                    && other.id.takes_method(&route.id.method)
                    && spelling::overlap(&other.id.path, &route.id.path)
            };
            let alike = groups
                .entry((guard, &route.id.method, route.id.path.fixed_prefix(), limits.get(&*route.id.path)))
                .or_default();
            let may_join = |group: &&mut Vec<usize>| {
                group.len() < MOST_ROUTES_IN_A_GROUP && !routes[group[0]..place].iter().any(takes_some)
            };
            match alike.last_mut().filter(may_join) {
                Some(group) => group.push(place),
                None => alike.push(vec![place]),
            }
        }
    }
    let mut placed: BTreeMap<usize, Vec<Row<'a>>> = BTreeMap::new();
    for ((guard, .., limits), alike) in groups {
        let expressions = guard.expressions();
        for group in alike {
            let paths: Vec<_> = group.iter().map(|&place| (&*routes[place].0.id.path, routes[place].1)).collect();
            let like = &routes[group[0]].0.id;
            let row = |all: &Vec<String>| Row {
                more_paths: paths[1..].iter().map(|(path, _)| *path).collect(),
                ..Row::new(&like.method, &like.path, route::encode_guard(like, &guard, &paths, all).into_bytes().into())
            };
            placed.entry(group[0]).or_default().extend(expressions.iter().flat_map(|all| row(all).within(limits)));
        }
    }
    // The map above has no order.
    placed.values_mut().for_each(|guards| guards.sort_by(|a, b| a.bytes.cmp(&b.bytes)));
    placed
}
