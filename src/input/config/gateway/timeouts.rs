//! The timeouts that config.toml sets for the whole gateway.

use serde_json::{Value, json};

use crate::base::{Node, Report, Timeout};
use crate::input::config::{Duration, PerTimer, Timer, Zero};
use crate::input::reader::{Block, GatewayTable, Risk, Setting, ValueType, is_word};

const SECONDS: Duration = Duration::seconds(Zero::Off);

/// An HTTP/1.1 backend closes an idle connection with no notice, and a request that is sent just then is lost. So the
/// gateway closes first. Of the usual servers Gunicorn is the quickest, at 2 s.
const HTTP_1_POOL_IDLE: Timeout = Timeout::Millis(1500);
/// HTTP/2 announces its close.
pub const HTTP_2_POOL_IDLE: Timeout = Timeout::seconds(30);

#[derive(Clone)]
pub struct GatewayTimeouts {
    pub handshake: Setting<Timeout>,
    pub request_headers: Setting<Timeout>,
    pub request: Setting<Timeout>,
    pub stream_idle: Setting<Timeout>,
    pub client_idle: Setting<Timeout>,
    pub bind: Setting<Timeout>,
    /// What a route gets when its file sets nothing.
    pub route_defaults: PerTimer<Setting<Timeout>>,
    pub cap: Setting<Timeout>,
    pub max_streaming: Setting<Timeout>,
}

/// Declares a key in both of its spellings: a number of seconds, and a duration string.
macro_rules! timeout_key {
    ($table:expr, $name:literal, $about:expr $(, $risk:expr)?) => {
        $table.key(concat!($name, "InSeconds"), $about $(, $risk)?).or_spelled(&[$name])
    };
}

impl GatewayTimeouts {
    pub fn read<'a>(router: &GatewayTable<'a>, upstream: &GatewayTable<'a>) -> GatewayTimeouts {
        const RISK: Risk = Risk::MAY_WEAKEN;
        let outer = router.block.key("connection", "Another place for [router.connectionTimeout].").choreo_table();
        let about = "Between the client and the gateway. 0 is off.";
        let [connection, nested] = [router.block.key("connectionTimeout", about), outer.key("timeouts", about)]
            .map(|key| key.defined_as("connectionTimeouts").choreo_table());
        let connection = GatewayTable::new(connection.or(nested));
        let request_headers =
            timeout_key!(connection, "requestHeadersTimeout", "Receiving the request's headers.", RISK)
                .setting_or(SECONDS, Timeout::Off);
        let request = timeout_key!(connection, "requestTimeout", "Receiving the whole request.", RISK)
            .setting_or(SECONDS, Timeout::Off);
        let stream_idle = timeout_key!(connection, "streamIdleTimeout", "Silence during a request.", RISK)
            .setting_or(SECONDS, Timeout::seconds(300));
        let about =
            "A client connection with no request. \"auto\" takes the request timeout, or else the headers timeout.";
        let auto = OrAuto(if request.value.is_on() { request.value } else { request_headers.value });
        let client_idle = timeout_key!(connection, "idleTimeout", about, RISK).setting_or(auto, Timeout::seconds(3600));

        let routes = upstream.block.key("timeouts", "Between the gateway and the backends.").choreo_table();
        GatewayTimeouts {
            route_defaults: PerTimer::from_fn(|timer| read_route_default(timer, &router.block, &routes, &stream_idle)),
            request_headers,
            request,
            stream_idle,
            client_idle,
            handshake: timeout_key!(router, "handshakeTimeout", "A client's TLS handshake. 0 is off.", RISK)
                .setting_or(SECONDS, Timeout::seconds(10)),
            bind: timeout_key!(router, "bindTimeout", "How long a busy port is tried again.", Risk::Harmless)
                .setting_or(SECONDS, Timeout::seconds(5)),
            cap: timeout_key!(routes, "maxRouteTimeout", "The most that an API file may ask for. 0 is no cap.")
                .setting_or(SECONDS, Timeout::seconds(60)),
            max_streaming: timeout_key!(routes, "maxStreamingTimeout", "The longest that a streaming response lasts.")
                .setting_or(SECONDS, Timeout::seconds(3600)),
        }
    }
}

fn read_route_default<'a>(
    timer: Timer,
    router: &Block<'a>,
    routes: &Block<'a>,
    stream_idle: &Setting<Timeout>,
) -> Setting<Timeout> {
    let (key, default) = match timer {
        Timer::Route => (timeout_key!(routes, "routeTimeout", timer.about()), Timeout::seconds(60)),
        Timer::PerTry | Timer::Hedge => return Setting::by_default(Timeout::Off, timer.key()),
        Timer::Total => (timeout_key!(routes, "totalTimeout", timer.about()), Timeout::Off),
        Timer::Idle => {
            let about = "Silence during a request. Unset, it follows streamIdleTimeoutInSeconds.";
            (timeout_key!(routes, "routeIdleTimeout", about), stream_idle.value)
        }
        Timer::Connect => (timeout_key!(router, "clusterTimeout", timer.about()), Timeout::seconds(20)),
        Timer::PoolIdle => {
            let about =
                "How long an unused backend connection stays open. Unset, 1.5 s for HTTP/1.1 and 30 s for HTTP/2.";
            let written = timeout_key!(routes, "poolIdleTimeout", about).setting(timer.value_type());
            return written.unwrap_or_else(|| Setting::by_default(HTTP_1_POOL_IDLE, "poolIdleTimeoutInSeconds"));
        }
    };
    match key.setting_or(timer.value_type(), default) {
        own if timer == Timer::Idle && own.at().is_none() && stream_idle.at().is_some() => stream_idle.clone(),
        own => own,
    }
}

/// A duration, or the word `auto`, which stands for the given timeout.
struct OrAuto(Timeout);

impl ValueType for OrAuto {
    type Value = Timeout;

    fn read(&self, node: Node<'_>, key: &'static str, report: &Report) -> Option<Timeout> {
        if is_word(node, &["auto"]) { Some(self.0) } else { SECONDS.read(node, key, report) }
    }

    fn schema(&self) -> Value {
        json!({"anyOf": [SECONDS.schema(), {"const": "auto"}]})
    }

    fn to_json(&self, timeout: &Timeout) -> Value {
        SECONDS.to_json(timeout)
    }

    fn to_text(&self, timeout: &Timeout) -> String {
        SECONDS.to_text(timeout)
    }
}
