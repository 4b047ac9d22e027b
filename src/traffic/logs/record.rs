//! One request as a log has it.

use std::cell::RefCell;
use std::time::Duration;

use crate::input::openapi::Side;
use crate::traffic::{Moment, Outcome};

/// A field that the log does not have is empty, `None` or false.
#[derive(Debug, Default)]
pub struct Record<'a> {
    pub method: &'a str,
    /// A path with or without its query, or a whole URL.
    pub target: &'a str,
    pub status: u32,
    pub outcome: Outcome,
    /// The duration of the whole request.
    pub duration: Duration,
    /// How long the route timeout's timer ran.
    pub route_span: Option<Duration>,
    /// Some of the response's body is known to have been sent.
    pub has_body: bool,
    pub at: Option<Moment>,
    pub host: &'a str,
    pub side: Option<Side>,
    pub environment: &'a str,
    pub backend: &'a str,
}

#[derive(Debug, PartialEq)]
pub enum Unreadable {
    NoRequest,
    /// The line is in nginx's combined format, which has no duration.
    NoRequestTime,
}

impl<'a> Record<'a> {
    /// Derives the outcome from the status alone. Gives `None` if the method, target or status is not valid.
    pub fn new(method: &'a str, target: &'a str, status: &str, duration: Duration) -> Option<Record<'a>> {
        // A log that went through a spreadsheet or a data frame has `200.0`.
        let status = status.strip_suffix(".0").unwrap_or(status);
        let status = status.parse().ok().filter(|status| matches!(status, 0 | 100..1000))?;
        let is_method = !matches!(method, "" | "-")
            && method.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        let outcome = Outcome::from_status(status);
        let record = Record { method, target, status, outcome, duration, ..Record::default() };
        (is_method && !matches!(target, "" | "-")).then_some(record)
    }
}

/// Parses a number of `unit`s. Gives `None` for about a year or more, which no request lasts.
pub fn parse_duration(number: &str, unit: Duration) -> Option<Duration> {
    if let Ok(whole) = number.parse::<u16>() {
        return Some(unit * whole.into());
    }
    let seconds = number.parse::<f64>().ok()? * unit.as_secs_f64();
    (0.0..3e7).contains(&seconds).then(|| Duration::from_micros((seconds * 1e6).round() as u64))
}

/// Parses RFC 3339, nginx's `$time_local`, or Unix time in seconds, milliseconds, microseconds or nanoseconds.
pub fn parse_time(text: &str) -> Option<Moment> {
    thread_local! {
        /// Most lines are from the same second as the one before.
        static LATEST: RefCell<(String, Option<Moment>)> = const { RefCell::new((String::new(), None)) };
    }
    let second = if text.ends_with('Z') { text.get(.."2026-01-01T00:00:00".len()).unwrap_or(text) } else { text };
    LATEST.with_borrow_mut(|(latest, at)| {
        if latest != second || at.is_none() {
            second.clone_into(latest);
            *at = parse_time_uncached(text);
        }
        *at
    })
}

fn parse_time_uncached(text: &str) -> Option<Moment> {
    let seconds = match text.as_bytes().get(2..5)? {
        [b'/', ..] => jiff::Timestamp::strptime("%d/%b/%Y:%H:%M:%S %z", text).ok()?.as_second(),
        [.., b'-'] => text.parse::<jiff::Timestamp>().ok()?.as_second(),
        _ => {
            let number: f64 = text.parse().ok()?;
            [number, number / 1e3, number / 1e6, number / 1e9].into_iter().find(|seconds| *seconds < 4e9)? as i64
        }
    };
    Moment::try_from(seconds).ok().filter(|at| *at > 0)
}
