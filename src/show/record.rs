//! A route as the JSON of `routes` and `explain`.

use serde_json::{Value, json};

use crate::config::route_timeouts::Timer;
use crate::model::timeouts::{Candidate, Choice, Source};
use crate::model::{Api, Route};

pub fn of(api: &Api, route: &Route) -> Value {
    let (inputs, choices) = (&api.inputs, api.choices(route));
    let secrets = &inputs.config.secrets;
    let timeouts = Timer::ALL.iter().map(|&timer| (timer.key(), timeout(&choices[timer])));
    json!({
        "api": api.title(),
        "file": inputs.shown_file,
        "environment": inputs.environment.name,
        "side": route.side.name(),
        "method": route.method,
        "path": secrets.hide(&route.path.text),
        "urls": route.pool.backend.urls.iter().map(|url| secrets.hide(url)).collect::<Value>(),
        "mode": route.mode.name(),
        "access": if route.refused { "closed" } else { "open" },
        "retries": route.retry.as_ref().map_or(0, |retry| retry.count),
        "timeouts": timeouts.collect::<Value>(),
    })
}

/// With the backend's path, the values that lost, and the timeouts that are the same for every route.
pub fn explained(api: &Api, route: &Route, upstream_path: &str) -> Value {
    let (mut record, choices, config) = (of(api, route), api.choices(route), &api.inputs.config);
    record["upstreamPath"] = config.secrets.hide(upstream_path).into();
    for timer in Timer::ALL {
        let (choice, timeout) = (&choices[timer], &mut record["timeouts"][timer.key()]);
        timeout["key"] = choice.winner.key.into();
        timeout["lost"] = choice.lost.iter().map(keyed).collect();
        if choice.source == Source::Cap {
            timeout["cap"] = keyed(&Candidate::from(&config.timeouts.cap));
        }
    }
    let gateway = &config.timeouts;
    let shared = [
        ("requestHeaders", &gateway.request_headers),
        ("request", &gateway.request),
        ("clientIdle", &gateway.client_idle),
        ("maxStreaming", &gateway.max_streaming),
    ];
    record["gatewayTimeouts"] = shared.into_iter().map(|(name, setting)| (name, keyed(&setting.into()))).collect();
    record
}

fn timeout(choice: &Choice) -> Value {
    let mut timeout = json!({"millis": choice.limit.millis(), "source": choice.source.name()});
    if choice.source == Source::Cap {
        timeout["asked"] = choice.winner.limit.millis().into();
    }
    placed(timeout, &choice.winner)
}

fn keyed(candidate: &Candidate) -> Value {
    placed(
        json!({"millis": candidate.limit.millis(), "source": candidate.source.name(), "key": candidate.key}),
        candidate,
    )
}

fn placed(mut timeout: Value, candidate: &Candidate) -> Value {
    if let Some(at) = &candidate.at {
        timeout["at"] = at.to_string().into();
    }
    if let Some((name, at)) = &candidate.variable {
        timeout["variable"] = json!({"name": name, "at": at.to_string()});
    }
    timeout
}
