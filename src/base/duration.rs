//! Durations as users write them.

use std::fmt;
use std::time::Duration;

const LONGEST_MILLIS: f64 = 30.0 * 24.0 * 3_600_000.0;

/// A time limit. `Off` compares as the longest of all. It differs from zero, which for `poolIdle` means "at once".
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Timeout {
    Millis(u64),
    Off,
}

impl Timeout {
    pub const fn seconds(seconds: u64) -> Timeout {
        Timeout::Millis(seconds * 1000)
    }

    pub fn millis(self) -> Option<u64> {
        match self {
            Timeout::Millis(millis) => Some(millis),
            Timeout::Off => None,
        }
    }

    pub fn duration(self) -> Option<Duration> {
        self.millis().map(Duration::from_millis)
    }

    pub fn is_on(self) -> bool {
        self != Timeout::Off
    }
}

impl fmt::Display for Timeout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Timeout::Off => f.write_str("off"),
            Timeout::Millis(millis @ 1..1000) => write!(f, "{millis}ms"),
            Timeout::Millis(millis) => write!(f, "{}s", millis as f64 / 1000.0),
        }
    }
}

/// The unit of a number that is written without one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Seconds,
    Millis,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parsed {
    /// Zero is not turned into `Off`, because its meaning depends on the key.
    pub limit: Timeout,
    /// The value lay between 0 and 1 ms.
    pub rounded_up: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Invalid {
    #[error("is negative")]
    Negative,
    #[error("is longer than 30 days")]
    TooLong,
    #[error("is not a duration")]
    Malformed,
}

/// Parses `off`, a bare number, or parts with units such as `1m30s`. Rounds up to whole milliseconds.
pub fn parse(text: &str, bare: Unit) -> Result<Parsed, Invalid> {
    let text = text.trim();
    if text.eq_ignore_ascii_case("off") {
        return Ok(Parsed { limit: Timeout::Off, rounded_up: false });
    }
    let magnitude = text.strip_prefix(['-', '+']).unwrap_or(text);
    let millis = match (number(magnitude), bare) {
        (Some(seconds), Unit::Seconds) => seconds * 1000.0,
        (Some(millis), Unit::Millis) => millis,
        (None, _) => sum_of_parts(magnitude).ok_or(Invalid::Malformed)?,
    };
    if text.starts_with('-') && millis > 0.0 {
        return Err(Invalid::Negative);
    }
    if millis > LONGEST_MILLIS {
        return Err(Invalid::TooLong);
    }
    // Round to whole nanoseconds first, or 1.1 s would come out as 1101 ms.
    let whole = ((millis * 1e6).round() as u64).div_ceil(1_000_000);
    let rounded_up = millis > 0.0 && millis < 0.999_999_5;
    Ok(Parsed { limit: Timeout::Millis(whole.max(rounded_up.into())), rounded_up })
}

/// Parses the length of a time window, which is whole seconds above 0. Unlike a timeout, it may have days: `7d`.
pub fn window(text: &str) -> Option<Duration> {
    let in_hours =
        text.trim().split_once('d').and_then(|(days, rest)| Some(format!("{}h{rest}", number(days.trim())? * 24.0)));
    let millis = parse(in_hours.as_deref().unwrap_or(text), Unit::Seconds).ok()?.limit.millis()?;
    (millis > 0).then(|| Duration::from_secs(millis.div_ceil(1000)))
}

/// Formats a window in the largest unit that is exact: "90s", "24h", "7d".
pub fn window_text(window: Duration) -> String {
    match window.as_secs() {
        seconds if seconds % 86_400 == 0 && seconds > 86_400 => format!("{}d", seconds / 86_400),
        seconds if seconds % 3600 == 0 => format!("{}h", seconds / 3600),
        seconds if seconds % 60 == 0 => format!("{}m", seconds / 60),
        seconds => format!("{seconds}s"),
    }
}

/// Parses a decimal number without a sign: `7000`, `7000.0`, `7_000`, `7e3`.
pub fn number(text: &str) -> Option<f64> {
    let is_unsigned = text.starts_with(|c: char| c.is_ascii_digit() || c == '.');
    if is_unsigned { text.replace('_', "").parse().ok() } else { None }
}

/// Adds up parts such as `1h 30m`, in milliseconds.
fn sum_of_parts(mut rest: &str) -> Option<f64> {
    let mut millis = 0.0;
    loop {
        let (amount, tail) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit() && c != '.')?);
        let tail = tail.trim_start();
        let (unit, tail) = tail.split_at(tail.find(|c: char| !c.is_alphabetic()).unwrap_or(tail.len()));
        let millis_per_unit = match unit {
            "ns" => 1e-6,
            "us" | "µs" | "μs" => 1e-3,
            "ms" => 1.0,
            "s" => 1e3,
            "m" => 60e3,
            "h" => 3600e3,
            _ => return None,
        };
        millis += number(amount)? * millis_per_unit;
        rest = tail.trim_start();
        if rest.is_empty() {
            return Some(millis);
        }
    }
}

pub fn whole_number(text: &str) -> Option<u32> {
    let number = number(text.trim())?;
    Some(number as u32).filter(|&whole| f64::from(whole) == number)
}

/// Parses one number, or a list in one string, as an environment variable gives it.
pub fn whole_numbers(text: &str) -> Option<Vec<u32>> {
    text.trim().trim_matches(['[', ']']).split(',').map(whole_number).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_gives_its_milliseconds() {
        for (text, millis) in [
            ("30", 30_000),
            ("1.1", 1100),
            (".5", 500),
            ("1e2", 100_000),
            ("0", 0),
            ("30 s", 30_000),
            ("1m30s", 90_000),
            ("1h 1m", 3_660_000),
            ("1500us", 2),
            ("2000µs", 2),
            ("2000μs", 2),
            ("1000000ns", 1),
            ("720h", 2_592_000_000),
        ] {
            let expected = Parsed { limit: Timeout::Millis(millis), rounded_up: false };
            assert_eq!(parse(text, Unit::Seconds), Ok(expected), "{text}");
        }
        assert_eq!(parse("7000.0", Unit::Millis).unwrap().limit, Timeout::Millis(7000));
        assert_eq!(parse("Off", Unit::Millis).unwrap().limit, Timeout::Off);
    }

    #[test]
    fn less_than_a_millisecond_is_one() {
        for text in ["1ns", "0.0001", "1e-30", "999us"] {
            let expected = Parsed { limit: Timeout::Millis(1), rounded_up: true };
            assert_eq!(parse(text, Unit::Seconds), Ok(expected), "{text}");
        }
    }

    #[test]
    fn bad_values_are_refused() {
        for text in ["", "s", "1m30", "1,5", "NaN", "inf", "5 sec", "1d", "--1", "1.2.3s", "true", "1m-3s"] {
            assert_eq!(parse(text, Unit::Seconds), Err(Invalid::Malformed), "{text}");
        }
        assert_eq!(parse("-1ns", Unit::Seconds), Err(Invalid::Negative));
        assert_eq!(parse("721h", Unit::Seconds), Err(Invalid::TooLong));
        assert_eq!(parse("1e999", Unit::Seconds), Err(Invalid::TooLong));
    }

    #[test]
    fn a_window_may_count_days() {
        let read = ["7d", "1d 12h", "720h", "90", "1500ms"].map(|text| window_text(window(text).unwrap()));
        assert_eq!(read, ["7d", "36h", "30d", "90s", "2s"]);
        assert_eq!(["31d", "0", "off", "d", "7days"].map(window), [None; 5]);
    }

    #[test]
    fn a_printed_limit_reads_back() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let limit = Timeout::Millis(rng.u64(..=2_592_000_000) >> rng.u32(..30));
            assert_eq!(parse(&limit.to_string(), Unit::Seconds).unwrap().limit, limit);
        }
    }
}
