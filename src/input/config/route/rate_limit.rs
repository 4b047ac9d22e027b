//! `rateLimit`: how many requests a level takes, and whose count together.

use std::fmt;
use std::sync::Arc;

use serde_json::{Value, json};

use super::headers::is_header_name;
use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::tree::Node;
use crate::input::config::environment::Environment;
use crate::input::config::values::variables::{OrVariable, Written};
use crate::input::reader::types::ValueType;
use crate::input::reader::{Block, Setting};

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

struct RateType;

impl ValueType for RateType {
    type Value = Option<Rate>;

    fn read(&self, node: Node<'_>, _: &'static str, report: &Report) -> Option<Option<Rate>> {
        let expected = "`off`, or 1 to 10000000 requests for each `s`, `min`, `h` or `day`, as in \"100/s\"";
        node.parse(expected, report, |text| {
            let Some((requests, period)) = text.split_once('/') else {
                return ["off", "false"].iter().any(|off| off.eq_ignore_ascii_case(text.trim())).then_some(None);
            };
            let requests = requests.trim().parse().ok().filter(|requests| (1..=MOST_REQUESTS).contains(requests))?;
            let period = PERIODS.into_iter().find(|known| known.name.eq_ignore_ascii_case(period.trim()))?;
            Some(Some(Rate { requests, period }))
        })
    }

    fn schema(&self) -> Value {
        json!({"type": ["string", "boolean"], "pattern": r"^(off|[0-9]+ ?/ ?(s|min|h|day))$|\$env\{"})
    }

    fn to_json(&self, rate: &Option<Rate>) -> Value {
        rate.map_or_else(|| "off".into(), |rate| rate.to_string()).into()
    }
}

struct PerType;

impl ValueType for PerType {
    type Value = Per;

    fn read(&self, node: Node<'_>, _: &'static str, report: &Report) -> Option<Per> {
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
    }

    fn schema(&self) -> Value {
        json!({"type": "string", "pattern": r"^(all|client|ip|header:.+)$|\$env\{"})
    }

    fn to_json(&self, per: &Per) -> Value {
        per.to_string().into()
    }
}

impl WrittenLimit {
    pub fn read(level: &Block<'_>) -> Option<Setting<Arc<WrittenLimit>>> {
        let about = "Past this many requests, such as \"100/s\", callers get 429. A single value is short for `limit`.";
        let table = level.key(KEY, about).defined_as(KEY).short_for("limit").table();
        let (block, errors_before) = (table.if_written()?, level.report().errors());
        let rate = block.key("limit", "Requests for each s, min, h or day, or `off`.").get(OrVariable(RateType));
        let per = block.key("per", "Whose requests count together: all, client, ip or header:NAME.");
        let per = per.or(OrVariable(PerType), Written::Fixed(Per::All));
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
        Some((self.rate.evaluate(RateType, environment, report)??, self.per.evaluate(PerType, environment, report)?))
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
