//! Retries: `retries` or an endpoint's `retryConfig`, and their bounds and defaults under `[router.upstream.retry]`.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;

use serde_json::{Value, json};

use crate::base::duration::{whole_number, whole_numbers};
use crate::base::{Code, Diagnostic, Timeout};
use crate::input::config::{Duration, OrVariable, Written, Zero};
use crate::input::reader::{
    BOOLEAN, Block, COUNT, Custom, GatewayTable, Harm, Integer, Risk, Setting, ValueType, is_word,
};

const RETRIABLE_STATUSES: RangeInclusive<u32> = 401..=598;
const DEFAULT_STATUS: u32 = 504;

/// The retries in flight that a budget always allows.
pub const SMALLEST_BUDGET: u32 = 3;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Retries {
    /// Attempts after the first.
    pub count: u32,
    /// Retried as well as a failed connection.
    pub statuses: Vec<u32>,
    /// Whether an attempt is retried that the backend dropped, or `perTry` ended, after it was sent.
    pub on_reset: bool,
}

pub struct WrittenRetries {
    pub count: Written<u32>,
    /// An empty list stands for the gateway's.
    pub statuses: Vec<u32>,
}

/// The key of the statuses, and its other spellings.
pub struct Dialect(&'static str, &'static [&'static str]);

const OWN: Dialect = Dialect("statuses", &["statusCodes"]);
pub const WSO2: Dialect = Dialect("statusCodes", &[]);

#[derive(Clone)]
pub struct RetryDefaults {
    pub max_count: Setting<u32>,
    pub base_interval: Timeout,
    /// Never empty.
    pub statuses: Vec<u32>,
    pub on_reset: Setting<bool>,
    /// The most retries and hedges in flight, as a share of an endpoint's open requests.
    pub budget_percent: Setting<Option<u32>>,
}

impl Retries {
    /// Retries only a request that never reached the backend.
    pub fn unsent(count: u32) -> Retries {
        Retries { count, statuses: Vec::new(), on_reset: false }
    }
}

impl WrittenRetries {
    /// Reads a level's `retries`.
    pub fn read_own(level: &Block<'_>) -> Option<Setting<Arc<WrittenRetries>>> {
        let key = level.key("retries", "Retries, within the route timeout. A single value is short for `count`.");
        WrittenRetries::read(key.defined_as("retries").short_for("count").table().if_written()?, &OWN)
    }

    /// Reads a block of retries. The setting's position is that of its count.
    pub fn read(block: &Block<'_>, &Dialect(key, aliases): &Dialect) -> Option<Setting<Arc<WrittenRetries>>> {
        let count = block.key("count", "Attempts after the first.").raw(OrVariable(COUNT));
        let statuses = block.key(key, "The statuses to retry.").or_spelled(aliases).setting(STATUSES);
        if let (None, Some(listed)) = (count, statuses.as_ref().and_then(Setting::at)) {
            let diagnostic = Diagnostic::warning(Code::RetriesIgnored, listed, "nothing is retried without a `count`");
            block.report().add(diagnostic.help(format!("add `count` beside `{key}`")));
        }
        let count = count?;
        let retries = WrittenRetries {
            count: OrVariable(COUNT).read(count.value, count.spelling, block.report())?,
            statuses: statuses.map(|listed| listed.value).unwrap_or_default(),
        };
        Some(Setting::written(Arc::new(retries), block.name, count.value.span()))
    }
}

impl RetryDefaults {
    pub fn read(upstream: &GatewayTable<'_>) -> RetryDefaults {
        let table = upstream.choreo_table("retry", "Bounds and defaults for an API's retryConfig.");
        let max_count = table.block.key("maxRetryCount", "The most retries.").setting_or(COUNT, 5);
        let base_interval = table.key("baseIntervalInMillis", "The first gap between attempts.", Risk::Harmless);
        let base_interval = base_interval.or(Duration::millis(Zero::Invalid), Timeout::Millis(25));
        let statuses = table.block.key("statusCodes", "Retried when an API lists none.");
        let statuses = Some(statuses.or(STATUSES, vec![DEFAULT_STATUS])).filter(|statuses| !statuses.is_empty());
        let about = "Retry a GET, HEAD or OPTIONS once if the backend drops it.";
        let on_reset = table.key("retryOnReset", about, Risk::Becoming("false", Harm::Weakens));
        let about = "The most retries and hedges, as a share of the open requests.";
        let budget = table.key("budgetPercent", about, Risk::MAY_WEAKEN);
        RetryDefaults {
            max_count,
            base_interval,
            statuses: statuses.unwrap_or_else(|| vec![DEFAULT_STATUS]),
            on_reset: on_reset.setting_or(BOOLEAN, false),
            budget_percent: budget.setting_or(PERCENT_OR_OFF, None),
        }
    }
}

const PERCENT: Integer = Integer(1..=100);

const PERCENT_OR_OFF: Custom<Option<u32>> = Custom {
    read: |node, report| {
        if is_word(node, &["off"]) {
            return Some(None);
        }
        let percent = |text| whole_number(text).filter(|percent| PERCENT.0.contains(percent));
        node.parse("a whole number from 1 to 100, or `off`", report, percent).map(Some)
    },
    schema: || json!({"anyOf": [PERCENT.schema(), {"const": "off"}]}),
    to_json: |percent| percent.map_or_else(|| "off".into(), Value::from),
};

/// A list of statuses to retry. A status that cannot be retried is dropped with a warning.
const STATUSES: Custom<Vec<u32>> = Custom {
    read: |list, report| {
        let mut statuses = BTreeSet::new();
        for item in list.one_or_many() {
            for status in item.parse("a status, or a list of them", report, whole_numbers).unwrap_or_default() {
                if RETRIABLE_STATUSES.contains(&status) {
                    statuses.insert(status);
                } else {
                    let warning =
                        Diagnostic::warning(Code::RetryStatusDropped, &item.span(), "this status is never retried");
                    report.add(warning.help("list statuses from 401 to 598"));
                }
            }
        }
        Some(statuses.into_iter().collect())
    },
    schema: || {
        let (least, most) = RETRIABLE_STATUSES.into_inner();
        json!({"type": "array", "items": {"type": ["integer", "string"], "minimum": least, "maximum": most}})
    },
    to_json: |statuses| json!(statuses),
};
