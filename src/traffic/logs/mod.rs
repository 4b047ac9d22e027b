//! Traffic from files: other gateways' access logs, hourgate's own, and saved summaries.
//!
//! [`read`] splits a log into [`lines`], and [`json`] or [`text`] parses each line into a [`Record`] of one request.
//! Records go in a [`Batch`] to another thread, where a [`Router`] adds each to the tally of its route.

mod batch;
pub mod fields;
mod json;
mod lines;
mod record;
mod router;
mod text;

use std::io::{self, BufRead, BufReader, Read};
use std::ops::RangeFrom;
use std::sync::mpsc;

use super::format::MAGIC;
use super::stats::timeline::Moment;
use super::summary::Summary;
use crate::input::source::envelope::Unusable;
use batch::Batch;
use fields::Fields;
use record::{Record, Unreadable};
pub use router::Router;

const BUFFER_BYTES: usize = 256 << 10;
const QUEUED_BATCHES: usize = 4;
const LARGEST_SUMMARY: u64 = 256 << 20;

pub const FORMATS: &str = "hourgate's access log, Envoy's and Istio's default formats, Choreo Connect's, \
                           nginx's combined format followed by $request_time, ingress-nginx's, \
                           other JSON lines with --fields, and what `traffic --save` wrote";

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
    /// A line number.
    pub first_unreadable: Option<u64>,
    /// Some line is [`Unreadable::NoRequestTime`].
    pub lacks_request_time: bool,
    pub is_json_array: bool,
    /// Why the file was not read to its end.
    pub damage: Option<io::Error>,
    pub is_summary: bool,
    pub latest: Option<Moment>,
}

/// With a window, only the requests count that are known to be in it.
type Window<'a> = Option<&'a RangeFrom<Moment>>;

/// Counts the requests of a file in each of `routers`.
pub fn read(input: impl Read, fields: &Fields, window: Window, routers: &mut [Router]) -> Result<Progress, Error> {
    let (head, input) = lines::peek(lines::decode(input)?, MAGIC.len())?;
    if head != MAGIC {
        let input = BufReader::with_capacity(BUFFER_BYTES, input);
        let is_json_array = head.iter().filter(|byte| byte.is_ascii_graphic()).take(2).eq(b"[{");
        return Ok(Progress { is_json_array, ..read_lines(input, fields, window, routers) });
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

/// Finding routes takes nearly as long as parsing, so it has a thread of its own. It still sees the lines in order.
fn read_lines(input: impl BufRead, fields: &Fields, window: Window, routers: &mut [Router]) -> Progress {
    let progress = std::thread::scope(|scope| {
        let (queue, batches) = mpsc::sync_channel::<Batch>(QUEUED_BATCHES);
        scope.spawn(|| {
            for batch in batches {
                for router in &mut *routers {
                    batch.records().for_each(|record| router.add(&record));
                }
            }
        });
        let mut batch = Batch::default();
        let progress = parse_lines(input, fields, |record| {
            if window.is_none_or(|window| record.at.is_some_and(|at| window.contains(&at))) {
                batch.push(record);
            }
            if batch.is_full() {
                drop(queue.send(std::mem::take(&mut batch)));
            }
        });
        drop(queue.send(batch));
        progress
    });
    routers.iter_mut().for_each(|router| router.skipped.unreadable += progress.unreadable);
    progress
}

fn parse_lines(input: impl BufRead, fields: &Fields, mut take: impl FnMut(&Record<'_>)) -> Progress {
    let (mut progress, mut number) = (Progress::default(), 0);
    let outcome = lines::for_each(input, |line| {
        number += 1;
        let mut take = |record: &Record<'_>| {
            progress.latest = progress.latest.max(record.at);
            take(record);
        };
        let parsed = match line {
            Some(text) if text.trim_ascii().is_empty() => return,
            Some(text) => parse_line(text, fields, &mut take),
            None => Err(Unreadable::NoRequest),
        };
        match parsed {
            Ok(()) => progress.requests += 1,
            Err(why) => {
                progress.unreadable += 1;
                progress.first_unreadable.get_or_insert(number);
                progress.lacks_request_time |= why == Unreadable::NoRequestTime;
            }
        }
    });
    Progress { damage: outcome.err(), ..progress }
}

/// Gives `take` the request on this line, behind whatever prefix a collector of logs has put there. Each line's format
/// is recognised by itself, so a log may mix them.
fn parse_line(line: &str, fields: &Fields, take: &mut dyn FnMut(&Record<'_>)) -> Result<(), Unreadable> {
    let line = line.trim_ascii_end();
    let object = if line.ends_with('}') { memchr::memchr(b'{', line.as_bytes()) } else { None };
    match object.and_then(|start| json::parse(&line[start..], fields, take)) {
        Some(json::Line::Request) => Ok(()),
        Some(json::Line::Wrapped(inner)) => parse_line(&inner, fields, take),
        Some(json::Line::Other) => Err(Unreadable::NoRequest),
        None => text::parse(line).map(|record| take(&record)),
    }
}

#[cfg(test)]
mod tests;
