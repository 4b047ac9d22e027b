//! The statistics of one route's requests.
//!
//! A [`tally`] holds a latency histogram over [`buckets`], [`timeline`]s, and counts for each of the [`backends`].
//! Histograms and timelines are sparse [`counts`], which are stored [`packed`]. A [`verdict`] follows from a tally,
//! with confidence bounds from the [`binomial`] distribution.

pub mod backends;
pub mod binomial;
pub mod buckets;
pub mod counts;
pub mod packed;
pub mod tally;
pub mod timeline;
pub mod verdict;
