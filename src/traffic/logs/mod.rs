//! Traffic from files: other gateways' access logs, hourgate's own, and saved summaries.

pub mod fields;
mod json;
mod lines;
mod members;
mod record;
mod router;
mod text;

use std::io::{self, BufRead, BufReader, Read};
use std::ops::RangeFrom;

use super::format::{MAGIC, Unusable};
use super::summary::Summary;
use super::timeline::Moment;
use fields::Fields;
use lines::Line;
use record::Record;
pub use router::Router;

const BUFFER_BYTES: usize = 256 << 10;
const LARGEST_SUMMARY: u64 = 256 << 20;

pub const FORMATS: &str = "hourgate's access log, Envoy's and Istio's default formats, Choreo Connect's, nginx's combined \
                           format followed by $request_time, ingress-nginx's, other JSON lines with --fields, and what \
                           `traffic --save` wrote";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot be read: {0}")]
    Io(#[from] io::Error),
    #[error("is a saved summary that {0}")]
    Summary(#[from] Unusable),
    #[error("is a saved summary, which has no single requests and so no --window; give that when you save it")]
    SummaryHasNoWindow,
}

/// What became of one file's lines.
#[derive(Debug, Default)]
pub struct Progress {
    pub requests: u64,
    pub unreadable: u64,
    /// The number of the first that is unreadable.
    pub first_unreadable: Option<u64>,
    /// Some are in nginx's combined format, with no time.
    pub lacks_request_time: bool,
    /// Why the file was not read to its end.
    pub damage: Option<io::Error>,
    pub is_summary: bool,
    pub latest: Option<Moment>,
}

/// Counts the requests of a file in each of `routers`. With a `window`, only those that are known to be in it.
pub fn read(
    input: impl Read,
    fields: &Fields,
    window: Option<&RangeFrom<Moment>>,
    routers: &mut [Router<'_>],
) -> Result<Progress, Error> {
    let (head, input) = lines::peek(lines::decompressed(input)?, MAGIC.len())?;
    if head != MAGIC {
        let input = BufReader::with_capacity(BUFFER_BYTES, lines::as_bytes(&head, input));
        return Ok(read_lines(input, fields, window, routers));
    }
    if window.is_some() {
        return Err(Error::SummaryHasNoWindow);
    }
    let mut bytes = Vec::new();
    input.take(LARGEST_SUMMARY).read_to_end(&mut bytes)?;
    let summary = Summary::decode(&bytes)?;
    routers.iter_mut().for_each(|router| router.add_summary(&summary));
    Ok(Progress { is_summary: true, ..Progress::default() })
}

fn read_lines(
    input: impl BufRead,
    fields: &Fields,
    window: Option<&RangeFrom<Moment>>,
    routers: &mut [Router<'_>],
) -> Progress {
    let (mut progress, mut number) = (Progress::default(), 0);
    let outcome = lines::for_each(input, |line| {
        number += 1;
        let is_request = match line {
            Line::Text(text) if text.trim_ascii().is_empty() => return,
            Line::Text(text) => record::parse(text, fields, &mut |record: &Record<'_>| {
                progress.latest = progress.latest.max(record.at);
                if window.is_none_or(|window| record.at.is_some_and(|at| window.contains(&at))) {
                    routers.iter_mut().for_each(|router| router.add(record));
                }
            }),
            Line::TooLong => Err(record::Unreadable::NoRequest),
        };
        match is_request {
            Ok(()) => progress.requests += 1,
            Err(why) => {
                progress.unreadable += 1;
                progress.first_unreadable.get_or_insert(number);
                progress.lacks_request_time |= why == record::Unreadable::NoRequestTime;
            }
        }
    });
    routers.iter_mut().for_each(|router| router.skipped.unreadable += progress.unreadable);
    Progress { damage: outcome.err(), ..progress }
}

#[cfg(test)]
mod tests;
