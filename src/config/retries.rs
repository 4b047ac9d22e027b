//! Retries: an endpoint's `retryConfig`, and its bounds and defaults under `[router.upstream.retry]`.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;

use serde_json::{Value, json};

use super::durations::{Duration, Zero};
use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::duration::Timeout;
use crate::base::tree::Node;
use crate::reader::types::{COUNT, ValueType};
use crate::reader::{Block, Setting};

const RETRIABLE_STATUSES: RangeInclusive<u32> = 401..=598;
const DEFAULT_STATUS: u32 = 504;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Retries {
    /// Attempts after the first.
    pub count: u32,
    /// Retried as well as a failed connection. As written, none stands for the gateway's list.
    pub statuses: Vec<u32>,
}

pub struct RetryDefaults {
    pub max_count: Setting<u32>,
    pub base_interval: Timeout,
    /// Never empty.
    pub statuses: Vec<u32>,
}

impl Retries {
    /// The setting's position is that of its count.
    pub fn read(block: &Block<'_>) -> Option<Setting<Arc<Retries>>> {
        let count = block.key("count", "Attempts after the first.").entry(|| COUNT.schema());
        let statuses = block.key("statusCodes", "The statuses to retry.").setting(Statuses);
        if let (None, Some(listed)) = (count, statuses.as_ref().and_then(Setting::at)) {
            let diagnostic = Diagnostic::warning(Code::RetriesIgnored, listed, "nothing is retried without a `count`");
            block.report().add(diagnostic.help("add `count` beside `statusCodes`"));
        }
        let count = count?;
        let retries = Retries {
            count: COUNT.read(count.value, count.spelling, block.report())?,
            statuses: statuses.map(|listed| listed.value).unwrap_or_default(),
        };
        Some(Setting::written(Arc::new(retries), block.name(), count.value.span()))
    }
}

impl RetryDefaults {
    pub(super) fn read(table: &Block<'_>) -> RetryDefaults {
        let max_count = table.key("maxRetryCount", "The most retries.").unlisted().setting_or(COUNT, 5);
        let base_interval = table.key("baseIntervalInMillis", "The first gap between attempts.");
        let base_interval = base_interval.or(Duration::millis(Zero::Invalid), Timeout::Millis(25));
        let statuses = table.key("statusCodes", "Retried when an API lists none.").unlisted();
        let statuses = Some(statuses.or(Statuses, vec![DEFAULT_STATUS])).filter(|statuses| !statuses.is_empty());
        RetryDefaults { max_count, base_interval, statuses: statuses.unwrap_or_else(|| vec![DEFAULT_STATUS]) }
    }
}

/// A list of statuses to retry. Those that cannot be are dropped with a warning.
struct Statuses;

impl ValueType for Statuses {
    type Value = Vec<u32>;

    fn read(&self, list: Node<'_>, key: &'static str, report: &Report) -> Option<Vec<u32>> {
        let statuses = list.one_or_many().filter_map(|item| {
            let status = COUNT.read(item, key, report)?;
            if !RETRIABLE_STATUSES.contains(&status) {
                let diagnostic =
                    Diagnostic::warning(Code::RetryStatusDropped, &item.span(), "this status is never retried");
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
