//! An edit in one line for each cause, however many routes that has reached.

use std::collections::HashMap;

use super::changes::{Difference, Kind, MORE_OPEN, RouteChange};
use crate::base::text::{counted, printable};
use crate::model::RouteId;

const NAMED_OLD_VALUES: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Cause<'a> {
    /// Routes came or went. They may be hidden or open, or leave their requests to a more open route.
    Routes { kind: Kind, is_hidden: bool, opens: bool, heir: Option<&'a RouteId> },
    /// A setting has a new value, which may be the cap or open the route. What it was before may differ by route.
    Value { name: &'a str, new: &'a str, remark: &'static str },
}

struct Group<'a> {
    cause: Cause<'a>,
    first: &'a RouteChange<'a>,
    routes: usize,
    old_values: Vec<&'a str>,
}

pub fn of<'a>(changes: &'a [RouteChange<'a>]) -> Vec<String> {
    let (mut groups, mut places): (Vec<Group<'a>>, _) = (Vec::new(), HashMap::new());
    for change in changes {
        let value = |difference @ Difference { name, old, new, opens }: &'a Difference| {
            let remark = if change.is_clamped(difference) {
                " (clamped)"
            } else if *opens {
                MORE_OPEN
            } else {
                ""
            };
            (Cause::Value { name, new, remark }, Some(&**old))
        };
        let (is_hidden, heir) =
            (change.kind == Kind::Added && change.route.is_hidden(), change.heir.map(|heir| &heir.id));
        let whole = (change.kind != Kind::Changed)
            .then_some((Cause::Routes { kind: change.kind, is_hidden, opens: change.opens, heir }, None));
        for (cause, old) in change.differences.iter().map(value).chain(whole) {
            let place = *places.entry(cause).or_insert(groups.len());
            groups.extend((place == groups.len()).then(|| Group {
                cause,
                first: change,
                routes: 0,
                old_values: Vec::new(),
            }));
            let group = &mut groups[place];
            group.routes += 1;
            let is_news = |old: &&str| group.old_values.len() <= NAMED_OLD_VALUES && !group.old_values.contains(old);
            group.old_values.extend(old.filter(is_news));
        }
    }
    // Causes that have the same routes share a line, as when `idle` rises with `route`.
    let lines = groups.chunk_by(|a, b| std::ptr::eq(a.first, b.first) && a.routes == b.routes).map(|same| {
        let others = match same[0].routes - 1 {
            0 => String::new(),
            more => format!(" and {}", counted(more, "more route", "more routes")),
        };
        format!(
            "{}{others}: {}",
            same[0].first.subject(),
            same.iter().map(Group::effect).collect::<Vec<_>>().join(", ")
        )
    });
    lines.collect()
}

impl Group<'_> {
    fn effect(&self) -> String {
        let Cause::Value { name, new, remark } = self.cause else { return self.first.effect() };
        let old =
            if self.old_values.len() > NAMED_OLD_VALUES { "various".into() } else { self.old_values.join(" or ") };
        printable(&format!("{name} {old} → {new}{remark}"))
    }
}
