//! What is in no route's tally: requests with no route, lines that are no requests, and entries that were dropped.

use std::cmp::Reverse;

use foldhash::HashMap;

use super::proto;
use super::stats::counts::add_to;

const TRACKED_PATHS: usize = 1000;
const STORED_PATHS: usize = 20;
const MAX_REQUEST_BYTES: usize = 200;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Skipped {
    pub unmatched: u64,
    pub unreadable: u64,
    /// Entries that arrived faster than hourgate could count them.
    pub dropped: u64,
    /// The unmatched requests by method and path. A full map drops its rarer half, so a count may be too low.
    paths: HashMap<String, u64>,
}

impl Skipped {
    pub fn add_unmatched(&mut self, method: &str, target: &str, count: u64) {
        add_to(&mut self.unmatched, count);
        let path = target.split(['?', '#']).next().unwrap_or_default();
        let mut request = [method, path].join(" ");
        request.truncate(request.floor_char_boundary(MAX_REQUEST_BYTES));
        self.add_path(request.trim(), count);
    }

    fn add_path(&mut self, request: &str, count: u64) {
        if let Some(known) = self.paths.get_mut(request) {
            return add_to(known, count);
        }
        if self.paths.len() >= TRACKED_PATHS {
            let mut all: Vec<(String, u64)> = self.paths.drain().collect();
            all.select_nth_unstable_by(TRACKED_PATHS / 2, |(a, of_a), (b, of_b)| (of_b, a).cmp(&(of_a, b)));
            self.paths.extend(all.into_iter().take(TRACKED_PATHS / 2));
        }
        if !request.is_empty() {
            self.paths.insert(request.into(), count);
        }
    }

    /// The commonest unmatched requests, such as `GET /a`, each with its count.
    pub fn commonest(&self, most: usize) -> Vec<(&str, u64)> {
        let mut all: Vec<_> = self.paths.iter().map(|(request, count)| (&**request, *count)).collect();
        all.sort_unstable_by_key(|&(request, count)| (Reverse(count), request));
        all.truncate(most);
        all
    }

    pub fn forget_paths(&mut self) {
        self.paths.clear();
    }

    /// Keeps only the counts of requests that may be missing from any one route.
    pub fn without_unmatched(&self) -> Skipped {
        Skipped { unreadable: self.unreadable, dropped: self.dropped, ..Skipped::default() }
    }

    pub fn merge(&mut self, other: &proto::Skipped) {
        add_to(&mut self.unmatched, other.unmatched);
        add_to(&mut self.unreadable, other.unreadable);
        add_to(&mut self.dropped, other.dropped);
        other.paths.iter().for_each(|path| self.add_path(&path.request, path.count));
    }

    pub fn to_proto(&self) -> proto::Skipped {
        let path = |(request, count): (&str, u64)| proto::Path { request: request.into(), count };
        let paths = self.commonest(STORED_PATHS).into_iter().map(path).collect();
        proto::Skipped { unmatched: self.unmatched, unreadable: self.unreadable, dropped: self.dropped, paths }
    }
}
