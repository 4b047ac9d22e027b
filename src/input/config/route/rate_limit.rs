//! `rateLimit`: how many requests a level takes, and whose count together.

use std::fmt;
use std::sync::Arc;

use serde_json::json;

use super::headers::is_header_name;
use crate::base::{Code, Diagnostic, Report};
use crate::input::config::{Environment, OrVariable, Written};
use crate::input::reader::{Block, Custom, Setting, is_word, or_off};

pub const KEY: &str = "rateLimit";
/// A request's cost is a whole share of 10⁹, so a limit this high may be exceeded by 1%.
const MOST_REQUESTS: u32 = 10_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Period {
    pub name: &'static str,
    pub seconds: u32,
}

pub const PERIODS: [Period; 4] = [
    Period { name: "s", seconds: 1 },
    Period { name: "min", seconds: 60 },
    Period { name: "h", seconds: 3600 },
    Period { name: "day", seconds: 86_400 },
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Rate {
    pub requests: u32,
    pub period: Period,
}

impl Rate {
    /// Whether it lets fewer requests through than `other`, in the long run.
    pub fn is_below(self, other: Rate) -> bool {
        let in_both_periods = |rate: Rate, other: Rate| u64::from(rate.requests) * u64::from(other.period.seconds);
        in_both_periods(self, other) < in_both_periods(other, self)
    }
}

/// Whose requests count together.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Per {
    All,
    /// A key's client or a token's subject, and else the address.
    Client,
    Ip,
    /// In lower case.
    Header(String),
}

pub struct WrittenLimit {
    /// `None` for `off`.
    rate: Written<Option<Rate>>,
    per: Written<Per>,
}

const RATE: Custom<Option<Rate>> = Custom {
    read: |node, report| {
        let expected = "`off`, or 1 to 10000000 requests for each `s`, `min`, `h` or `day`, as in \"100/s\"";
        node.parse(expected, report, |text| {
            let Some((requests, period)) = text.split_once('/') else {
                return is_word(node, &["off", "false"]).then_some(None);
            };
            let requests = requests.trim().parse().ok().filter(|requests| (1..=MOST_REQUESTS).contains(requests))?;
            let period = PERIODS.into_iter().find(|known| known.name.eq_ignore_ascii_case(period.trim()))?;
            Some(Some(Rate { requests, period }))
        })
    },
    schema: || json!({"type": ["string", "boolean"], "pattern": r"^(off|[0-9]+ ?/ ?(s|min|h|day))$|\$env\{"}),
    to_json: |rate| or_off(rate).into(),
};

const PER: Custom<Per> = Custom {
    read: |node, report| {
        node.parse("`all`, `client`, `ip` or `header:NAME`", report, |text| match &*text.trim().to_ascii_lowercase() {
            "all" => Some(Per::All),
            "client" => Some(Per::Client),
            "ip" => Some(Per::Ip),
            other => {
                // The name goes into a format string.
                let is_plain = |name: &&str| is_header_name(name) && !name.contains(['%', '*']);
                other.strip_prefix("header:").map(str::trim).filter(is_plain).map(|name| Per::Header(name.into()))
            }
        })
    },
    schema: || json!({"type": "string", "pattern": r"^(all|client|ip|header:.+)$|\$env\{"}),
    to_json: |per| per.to_string().into(),
};

impl WrittenLimit {
    pub fn read(level: &Block<'_>) -> Option<Setting<Arc<WrittenLimit>>> {
        let about = "Past this many requests, such as \"100/s\", callers get 429. A single value is short for `limit`.";
        let table = level.key(KEY, about).defined_as(KEY).short_for("limit").table();
        let (block, errors_before) = (table.if_written()?, level.report().errors());
        let rate = block.key("limit", "Requests for each s, min, h or day, or `off`.").get(OrVariable(RATE));
        let per = block.key("per", "Whose requests count together: all, client, ip or header:NAME.");
        let per = per.or(OrVariable(PER), Written::Fixed(Per::All));
        block.describe_required(&["limit"]);
        if rate.is_none() && level.report().errors() == errors_before {
            let error = Diagnostic::error(Code::InvalidValue, &block.span()?, "this has no `limit`");
            level.report().add(error.help("add one such as \"100/s\""));
        }
        let rate = rate?;
        block.setting(|| Arc::new(WrittenLimit { rate, per }))
    }

    /// `None` if it is off, and after an error.
    pub fn evaluate(&self, environment: &Environment, report: &Report) -> Option<(Rate, Per)> {
        Some((self.rate.evaluate(RATE, environment, report)??, self.per.evaluate(PER, environment, report)?))
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.requests, self.period.name)
    }
}

impl fmt::Display for Per {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Per::All => f.write_str("all"),
            Per::Client => f.write_str("client"),
            Per::Ip => f.write_str("ip"),
            Per::Header(name) => write!(f, "header:{name}"),
        }
    }
}
