//! The statistics of one route's requests.
//!
//! Each [`request`] is added to a [`tally`], which holds a latency histogram over [`buckets`], [`timeline`]s, and counts
//! for each of the [`backends`].
//! Histograms and timelines are sparse [`counts`], which are stored [`packed`]. A [`verdict`] follows from a tally,
//! with confidence bounds from the [`binomial`] distribution. It also says whether the route is [`failing`], and what
//! to [`blame`] in the place of its limit. Two tallies have a [`comparison`].

pub mod backends;
pub mod binomial;
pub mod blame;
pub mod buckets;
pub mod comparison;
pub mod counts;
pub mod failing;
pub mod packed;
pub mod request;
pub mod tally;
pub mod timeline;
pub mod verdict;
