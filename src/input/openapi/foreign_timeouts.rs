//! The timeouts that a file sets for other gateways. hourgate does not act on them, and says what to write instead.

use crate::base::duration::{self, Timeout, Unit};
use crate::base::fields::Fields;
use crate::base::text::Span;
use crate::input::config::route::timeouts::Timer;

/// An extension, the keys below it, what a bare number counts, and the timer that comes closest.
const KNOWN: [(&str, &[&str], Unit, Timer); 11] = [
    ("x-kusk", &["qos", "request_timeout"], Unit::Seconds, Timer::Route),
    ("x-kusk", &["qos", "idle_timeout"], Unit::Seconds, Timer::Idle),
    ("x-kusk", &["timeouts", "request_timeout"], Unit::Seconds, Timer::Route),
    ("x-kusk", &["timeouts", "idle_timeout"], Unit::Seconds, Timer::Idle),
    ("x-kong-service-defaults", &["read_timeout"], Unit::Millis, Timer::Route),
    ("x-kong-service-defaults", &["connect_timeout"], Unit::Millis, Timer::Connect),
    ("x-kong-plugin-upstream-timeout", &["config", "read_timeout"], Unit::Millis, Timer::Route),
    ("x-kong-plugin-upstream-timeout", &["config", "connect_timeout"], Unit::Millis, Timer::Connect),
    ("x-amazon-apigateway-integration", &["timeoutInMillis"], Unit::Millis, Timer::Route),
    ("x-google-backend", &["deadline"], Unit::Seconds, Timer::Route),
    ("x-linkerd-timeout", &[], Unit::Seconds, Timer::Route),
];

pub struct ForeignTimeout {
    pub extension: &'static str,
    pub span: Span,
    pub timer: Timer,
    pub value: Timeout,
}

pub fn read(level: &Fields<'_>) -> Vec<ForeignTimeout> {
    let find = |&(extension, keys, unit, timer): &(&'static str, &[&str], Unit, Timer)| {
        let node = keys.iter().try_fold(level.peek(extension)?, |node, key| node.get(key))?;
        // To each of them, 0 is the default.
        let value = duration::parse(node.scalar()?, unit).ok()?.limit;
        (value != Timeout::Millis(0)).then(|| ForeignTimeout { extension, span: node.span(), timer, value })
    };
    KNOWN.iter().filter_map(find).collect()
}
