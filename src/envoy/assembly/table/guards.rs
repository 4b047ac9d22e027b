//! The routes that refuse disguised paths. Open routes with an equal guard share those routes.
//! Otherwise a table's size would be the product of its open and its restricted routes.

use std::collections::{BTreeMap, HashMap};

use super::{Contents, Row};
use crate::envoy::assembly::api::Entry;
use crate::envoy::assembly::route;
use crate::model::{Restriction, Route, routing::spelling};

/// Bounds the size of the expression that matches all paths of a group.
const MOST_ROUTES_IN_A_GROUP: usize = 64;

/// Returns the guards that go before each of `routes`, by its index. `routes` are in the order in which Envoy tries them.
pub fn place<'a>(routes: &[(&'a Route, &Entry)], contents: &Contents<'a, '_>) -> BTreeMap<usize, Vec<Row<'a>>> {
    // A group has one fixed prefix, so that its routes are in the same leaves of the prefix tree.
    let mut groups: HashMap<_, Vec<Vec<usize>>> = HashMap::new();
    for (place, (route, entry)) in routes.iter().enumerate() {
        for guard in (contents.guards)(route, entry) {
            // A shared guard moves up to its group's first route, so it must not pass a route that takes its requests.
            let restriction = Some(guard.restriction);
            let takes_some = |(other, _): &(&Route, &Entry)| {
                other.refusal().map(Restriction::Refusal) != restriction
                    && other.id.takes_method(&route.id.method)
                    && spelling::overlap(&other.id.path, &route.id.path)
            };
            let key = (guard, &route.id.method, route.id.path.fixed_prefix(), contents.limits.get(&*route.id.path));
            let alike = groups.entry(key).or_default();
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
            let paths: Vec<_> = group.iter().map(|&place| (&*routes[place].0.id.path, routes[place].1.form)).collect();
            let like = &routes[group[0]].0.id;
            for all in &expressions {
                let bytes = route::encode_guard(like, &guard, &paths, all, contents.redactor).into_bytes();
                let more_paths = paths[1..].iter().map(|(path, _)| *path).collect();
                let row = Row { more_paths, ..Row::new(&like.method, &like.path, bytes.into()) };
                row.push_to(placed.entry(group[0]).or_default(), limits);
            }
        }
    }
    // `groups` has no order, but the bytes must be reproducible.
    placed.values_mut().for_each(|guards| guards.sort_by(|a, b| a.bytes.cmp(&b.bytes)));
    placed
}
