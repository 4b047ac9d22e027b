//! Counts, shares, latencies and times as people read them.

use std::time::Duration;

use crate::base::{joined, printable};
use crate::input::config::environment;
use crate::input::openapi::Side;
use crate::traffic::{Excluded, Moment, Period, Quantile, Tally, proto::RouteName};

/// "12,345".
pub fn number(count: u64) -> String {
    match count {
        ..1000 => count.to_string(),
        _ => format!("{},{:03}", number(count / 1000), count % 1000),
    }
}

/// "1 request", "12,345 requests".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", number(count), if count == 1 { "" } else { "s" })
}

fn rounded(value: f64, digits: i32) -> String {
    let decimals = if value > 0.0 { digits - 1 - value.log10().floor() as i32 } else { 0 };
    let text = format!("{value:.*}", decimals.max(0) as usize);
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.').into() } else { text }
}

/// A share that the user gave: "0.125%".
pub fn exact_percent(share: f64) -> String {
    rounded(share * 100.0, 6) + "%"
}

/// "0.12%", "34%". A part that is less than the whole never rounds to "100%".
pub fn percent(part: u64, whole: u64) -> String {
    match rounded(100.0 * part as f64 / whole.max(1) as f64, 2) {
        text if text == "100" && part < whole => "over 99%".into(),
        text => text + "%",
    }
}

/// "70 (2%)".
pub fn part(part: u64, whole: u64) -> String {
    if part == 0 { "0".into() } else { format!("{} ({})", number(part), percent(part, whole)) }
}

/// "0.42ms", "125ms", "1.23s".
pub fn latency(time: Duration) -> String {
    match time.as_secs_f64() {
        seconds @ ..0.9995 => rounded(seconds * 1000.0, 3) + "ms",
        seconds => rounded(seconds, 3) + "s",
    }
}

pub fn quantile(quantile: Option<Quantile>) -> String {
    match quantile {
        Some(Quantile::Known(time)) => latency(time),
        Some(Quantile::Above(time)) => format!("above {}", latency(time)),
        None => "-".into(),
    }
}

pub fn slowest_answer(tally: &Tally) -> Option<Duration> {
    tally.answers.range().map(|_| tally.slowest_answer)
}

pub fn in_utc(at: Moment, format: &str) -> String {
    jiff::Timestamp::from_second(at.into()).unwrap_or_default().strftime(format).to_string()
}

/// "2026-03-01 10:42:07 UTC".
pub fn moment(at: Moment) -> String {
    in_utc(at, "%F %T UTC")
}

/// "from 2026-03-01 10:42:07 to 11:15:00 UTC".
pub fn period(Period { first, last }: Period) -> String {
    let is_one_day = first / 86_400 == last / 86_400;
    format!("from {} to {} UTC", in_utc(first, "%F %T"), in_utc(last, if is_one_day { "%T" } else { "%F %T" }))
}

/// The headings of [`figures`].
pub const FIGURES: [&str; 6] = ["requests", "failed", "p50", "p99", "p99.9", "slowest"];

pub fn figures(tally: &Tally) -> [String; 6] {
    let [p50, p99, p999] = [500, 990, 999].map(|per_mille| quantile(tally.quantile(per_mille)));
    let (failed, slowest) = (part(tally.failed(), tally.requests()), slowest_answer(tally).map_or("-".into(), latency));
    [number(tally.requests()), failed, p50, p99, p999, slowest]
}

/// "3 WebSockets, 12 refused by the gateway", or `None` if no request was excluded.
pub fn excluded(count_of: impl Fn(Excluded) -> u64) -> Option<String> {
    let kinds = [Excluded::WebSocket, Excluded::Async, Excluded::Refused, Excluded::EndedByCaller];
    let words = kinds.into_iter().filter_map(|kind| match (kind, count_of(kind)) {
        (_, 0) => None,
        (Excluded::WebSocket, count) => Some(counted(count, "WebSocket")),
        (Excluded::Async, count) => Some(counted(count, "async call")),
        (Excluded::Refused, count) => Some(format!("{} refused by the gateway", number(count))),
        (Excluded::EndedByCaller, count) => {
            Some(format!("{} cut short by the caller, in its upload or download", number(count)))
        }
    });
    words.reduce(|text, next| format!("{text}, {next}"))
}

/// " (sandbox) in staging", or nothing for production in the default environment.
pub fn place(side: &str, environment: &str) -> String {
    let side = if side == Side::Production.name() { String::new() } else { format!(" ({side})") };
    if environment == environment::DEFAULT { side } else { format!("{side} in {environment}") }
}

impl RouteName {
    /// "GET /orders/{id} (sandbox) in staging".
    pub fn text(&self) -> String {
        printable(&format!("{} {}{}{}", self.method, self.host, self.path, place(&self.side, &self.environment)))
    }
}

/// "70 by route, 2 by connect".
pub fn timers(tally: &Tally) -> String {
    let fired = tally.timers.iter().filter(|(_, count)| **count > 0);
    joined(fired.map(|(fired, count)| format!("{} by `{}`", number(*count), fired.name())), ", ")
}

#[test]
fn figures_are_short_and_never_round_to_all_or_nothing() {
    assert_eq!([0, 999, 1000, 12_005_067].map(number), ["0", "999", "1,000", "12,005,067"]);
    assert_eq!(
        [1, 1234, 20_000, 999_999, 1_000_000].map(|part| percent(part, 1_000_000)),
        ["0.0001%", "0.12%", "2%", "over 99%", "100%"]
    );
    let micros = [0, 421, 100_000, 999_900, 1_234_000, 3_600_000_000];
    assert_eq!(micros.map(Duration::from_micros).map(latency), ["0ms", "0.421ms", "100ms", "1s", "1.23s", "3600s"]);
}
