//! Retries: `retries` or an endpoint's `retryConfig`, and their bounds and defaults under `[router.upstream.retry]`.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;

use serde_json::{Value, json};

use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::duration::{Timeout, whole_number, whole_numbers};
use crate::base::tree::Node;
use crate::input::config::values::durations::{Duration, Zero};
use crate::input::config::values::variables::{OrVariable, Written};
use crate::input::reader::types::{Boolean, COUNT, Integer, ValueType};
use crate::input::reader::{Block, GatewayTable, Harm, Risk, Setting};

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
    /// None stands for the gateway's list.
    pub statuses: Vec<u32>,
}

/// The key of the statuses, and its other spellings.
pub struct Dialect(&'static str, &'static [&'static str]);

pub const OWN: Dialect = Dialect("statuses", &["statusCodes"]);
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
    /// Only of a request that never reached the backend.
    pub fn unsent(count: u32) -> Retries {
        Retries { count, statuses: Vec::new(), on_reset: false }
    }
}

impl WrittenRetries {
    /// The setting's position is that of its count.
    pub fn read(block: &Block<'_>, &Dialect(key, aliases): &Dialect) -> Option<Setting<Arc<WrittenRetries>>> {
        let count = block.key("count", "Attempts after the first.").entry(|| OrVariable(COUNT).schema());
        let statuses = block.key(key, "The statuses to retry.").or_spelled(aliases).setting(Statuses);
        if let (None, Some(listed)) = (count, statuses.as_ref().and_then(Setting::at)) {
            let diagnostic = Diagnostic::warning(Code::RetriesIgnored, listed, "nothing is retried without a `count`");
            block.report().add(diagnostic.help(format!("add `count` beside `{key}`")));
        }
        let count = count?;
        let retries = WrittenRetries {
            count: OrVariable(COUNT).read(count.value, count.spelling, block.report())?,
            statuses: statuses.map(|listed| listed.value).unwrap_or_default(),
        };
        Some(Setting::written(Arc::new(retries), block.name(), count.value.span()))
    }
}

impl RetryDefaults {
    pub fn read(table: &GatewayTable<'_>) -> RetryDefaults {
        let max_count = table.block.key("maxRetryCount", "The most retries.").setting_or(COUNT, 5);
        let base_interval = table.key("baseIntervalInMillis", "The first gap between attempts.", Risk::Harmless);
        let base_interval = base_interval.or(Duration::millis(Zero::Invalid), Timeout::Millis(25));
        let statuses = table.block.key("statusCodes", "Retried when an API lists none.");
        let statuses = Some(statuses.or(Statuses, vec![DEFAULT_STATUS])).filter(|statuses| !statuses.is_empty());
        let on_reset = table.key(
            "retryOnReset",
            "Retry a GET, HEAD or OPTIONS once if the backend drops it.",
            Risk::Becoming("false", Harm::Weakens),
        );
        let budget = table.key(
            "budgetPercent",
            "The most retries and hedges, as a share of the open requests.",
            Risk::AnyChange(Harm::Weakens),
        );
        RetryDefaults {
            max_count,
            base_interval,
            statuses: statuses.unwrap_or_else(|| vec![DEFAULT_STATUS]),
            on_reset: on_reset.setting_or(Boolean, false),
            budget_percent: budget.setting_or(PercentOrOff, None),
        }
    }
}

struct PercentOrOff;

impl PercentOrOff {
    const PERCENT: Integer = Integer(1..=100);
}

impl ValueType for PercentOrOff {
    type Value = Option<u32>;

    fn read(&self, node: Node<'_>, _: &'static str, report: &Report) -> Option<Option<u32>> {
        node.parse("a whole number from 1 to 100, or `off`", report, |text| {
            match text.trim().eq_ignore_ascii_case("off") {
                true => Some(None),
                false => whole_number(text).filter(|percent| Self::PERCENT.0.contains(percent)).map(Some),
            }
        })
    }

    fn schema(&self) -> Value {
        json!({"anyOf": [Self::PERCENT.schema(), {"const": "off"}]})
    }

    fn to_json(&self, percent: &Option<u32>) -> Value {
        percent.map_or_else(|| "off".into(), Value::from)
    }
}

/// A list of statuses to retry. Those that cannot be are dropped with a warning.
struct Statuses;

impl ValueType for Statuses {
    type Value = Vec<u32>;

    fn read(&self, list: Node<'_>, _: &'static str, report: &Report) -> Option<Vec<u32>> {
        let numbers = |item: Node<'_>| {
            let numbers = item.parse("a status, or a list of them", report, whole_numbers);
            let span = item.span();
            numbers.into_iter().flatten().map(move |status| (status, span.clone()))
        };
        let statuses = list.one_or_many().flat_map(numbers).filter_map(|(status, span)| {
            if !RETRIABLE_STATUSES.contains(&status) {
                let diagnostic = Diagnostic::warning(Code::RetryStatusDropped, &span, "this status is never retried");
                report.add(diagnostic.help("list statuses from 401 to 598"));
                return None;
            }
            Some(status)
        });
        Some(statuses.collect::<BTreeSet<u32>>().into_iter().collect())
    }

    fn schema(&self) -> Value {
        let (least, most) = RETRIABLE_STATUSES.into_inner();
        json!({"type": "array", "items": {"type": ["integer", "string"], "minimum": least, "maximum": most}})
    }

    fn to_json(&self, statuses: &Vec<u32>) -> Value {
        json!(statuses)
    }
}
