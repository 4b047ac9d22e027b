//! The statistics of one route's requests.

pub mod backends;
pub mod buckets;
pub mod chance;
pub mod counts;
pub mod packed;
pub mod tally;
pub mod timeline;
pub mod verdict;
