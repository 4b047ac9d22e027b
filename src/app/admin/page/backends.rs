//! The page's table of addresses.

use super::{Paged, Query};
use crate::report::backends;
use crate::traffic::backends::Assessed;

/// Few, so that the routes stay in sight.
const ROWS: usize = 10;

pub struct Table {
    pub(super) page: Paged<[String; backends::HEADINGS.len()]>,
    /// About the pools on this page.
    pub notes: Vec<String>,
    /// Whether an address or a pool needs a look, so that the table stands above the routes.
    pub is_urgent: bool,
}

pub fn table(pools: &[Assessed], query: &Query) -> Table {
    let all = backends::rows(pools);
    let is_urgent = all.first().is_some_and(|worst| !backends::is_calm(*worst));
    let Paged { rows, pager } = Paged::with_length(ROWS, all, "backends", query.backends, query);
    let mut listed: Vec<&Assessed> = Vec::new();
    for (pool, _) in &rows {
        if !listed.iter().any(|known| known.pool.key == pool.pool.key) {
            listed.push(pool);
        }
    }
    let notes = listed.into_iter().flat_map(backends::notes).take(ROWS).collect();
    Table { page: Paged { rows: rows.into_iter().map(backends::cells).collect(), pager }, notes, is_urgent }
}
