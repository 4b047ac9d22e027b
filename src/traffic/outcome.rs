//! How a request ended, from what Envoy or a log says of it.

use enum_map::Enum;

use super::failure::{Cause, Failure};
use crate::input::config::Timer;

/// A timer whose firing is the backend's fault. The stored format depends on the order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum)]
pub enum Fired {
    Route,
    PerTry,
    Total,
    Idle,
    Connect,
}

/// Why a request says nothing of the backend's latency. The stored format depends on the order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum)]
pub enum Excluded {
    WebSocket,
    Async,
    /// By the gateway, as for a missing credential.
    Refused,
    /// While the request was still coming in, or the response was going out.
    EndedByCaller,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Outcome {
    #[default]
    Answered,
    Failed(Failure),
    TimedOut(Fired),
    /// A stream that began in time, and that a timer ended later.
    StreamCut(Fired),
    Excluded(Excluded),
}

pub const ENDED_BY_CALLER: Outcome = Outcome::Excluded(Excluded::EndedByCaller);
pub const SERVER_ERROR: Outcome = Outcome::Failed(Failure::ServerError);

/// Envoy's response flags, in groups. If a request has several, the last in this order counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Flag {
    #[default]
    None,
    NoConnection,
    NoAddress,
    Reset,
    Refused,
    Overflow,
    Memory,
    CallerLeft,
    Idle,
    Total,
    Timeout,
}

impl Fired {
    pub const ALL: [Fired; 5] = [Fired::Route, Fired::PerTry, Fired::Total, Fired::Idle, Fired::Connect];

    pub fn timer(self) -> Timer {
        match self {
            Fired::Route => Timer::Route,
            Fired::PerTry => Timer::PerTry,
            Fired::Total => Timer::Total,
            Fired::Idle => Timer::Idle,
            Fired::Connect => Timer::Connect,
        }
    }

    pub fn name(self) -> &'static str {
        self.timer().key()
    }

    /// `number` is the timer's number in the stored format.
    pub fn numbered(number: i32) -> Fired {
        Fired::ALL.into_iter().find(|fired| *fired as i32 == number).unwrap_or(Fired::Route)
    }
}

impl Flag {
    /// Reads `%RESPONSE_FLAGS%` as a log has it, such as `UF,URX`.
    pub fn parse(flags: &str) -> Flag {
        let group = |flag: &str| match flag {
            "UF" | "NC" => Flag::NoConnection,
            "UH" | "DF" => Flag::NoAddress,
            "UC" | "UR" | "LR" | "UPE" => Flag::Reset,
            "NR" | "UAEX" | "RL" | "RLSE" | "FI" | "IH" | "DO" | "NFCF" | "RFCF" => Flag::Refused,
            "UO" => Flag::Overflow,
            "OM" => Flag::Memory,
            "DC" | "DR" | "DPE" => Flag::CallerLeft,
            "SI" => Flag::Idle,
            "DT" | "UMSDR" => Flag::Total,
            "UT" => Flag::Timeout,
            // Such as `URX`: with its retries used up, the last attempt may still have been answered.
            _ => Flag::None,
        };
        if flags.len() < 2 { Flag::None } else { flags.split(',').map(group).max().unwrap_or_default() }
    }
}

/// The HTTP status that stands for a gRPC call's status. It is a 5xx where that is the server's fault.
pub fn status_of_grpc(code: &str) -> Option<u32> {
    Some(match code.parse::<u32>().ok()? {
        0 => 200,
        2 | 13 | 15 => 500,
        4 => 504,
        5 => 404,
        7 => 403,
        8 => 429,
        12 => 501,
        14 => 503,
        16 => 401,
        _ => 400,
    })
}

impl Outcome {
    /// For a log that has only the status, as nginx's does.
    pub fn from_status(status: u32) -> Outcome {
        match status {
            101 => Outcome::Excluded(Excluded::WebSocket),
            0 | 499 => Outcome::Failed(Failure::Abandoned),
            502 => Outcome::Failed(Failure::Connection),
            504 => Outcome::TimedOut(Fired::Route),
            500.. => SERVER_ERROR,
            _ => Outcome::Answered,
        }
    }

    /// `details` are Envoy's response code details, or empty if the log has none.
    pub fn from_envoy(status: u32, flag: Flag, details: &str) -> Outcome {
        let is_from_backend = details == "via_upstream";
        match (details, flag) {
            _ if status == 101 => Outcome::Excluded(Excluded::WebSocket),
            // A closed route with CORS names a cluster that is not there.
            ("cluster_not_found", _) if status == 401 => Outcome::Excluded(Excluded::Refused),
            // These two timers wait for the caller.
            ("request_overall_timeout" | "request_header_timeout", _) => ENDED_BY_CALLER,
            ("stream_idle_timeout" | "max_duration_timeout", _) if status == 408 => ENDED_BY_CALLER,
            (_, Flag::Idle | Flag::Total) if status == 408 => ENDED_BY_CALLER,
            ("response_timeout" | "upstream_response_timeout", _) => Outcome::TimedOut(Fired::Route),
            ("upstream_per_try_timeout", _) => Outcome::TimedOut(Fired::PerTry),
            ("max_duration_timeout", _) | (_, Flag::Total) => Outcome::TimedOut(Fired::Total),
            ("stream_idle_timeout", _) | (_, Flag::Idle) => Outcome::TimedOut(Fired::Idle),
            (_, Flag::Timeout) => Outcome::TimedOut(Fired::Route),
            _ if !is_from_backend && details.contains("connection_timeout") => Outcome::TimedOut(Fired::Connect),
            _ if status == 0 => Outcome::Failed(Failure::Abandoned),
            ("downstream_remote_disconnect" | "http2.remote_reset", _) | (_, Flag::CallerLeft) => ENDED_BY_CALLER,
            ("overload", _) | (_, Flag::Memory) => Outcome::Failed(Failure::Memory),
            // A hedge or retry that was refused also leaves this flag on a request that succeeds.
            (_, Flag::Overflow) if status >= 500 => {
                let is_first_attempt = details.is_empty() || details.contains("{overflow");
                Outcome::Failed(if is_first_attempt { Failure::CircuitBreaker } else { Failure::RetryBudget })
            }
            _ if let Some(failure) = Failure::of_connection(details) => Outcome::Failed(failure),
            (_, Flag::NoConnection) => Outcome::Failed(Failure::Connection),
            (_, Flag::NoAddress) => Outcome::Failed(Failure::Dns),
            (_, Flag::Reset) => Outcome::Failed(Failure::Reset),
            (_, Flag::Refused) if !is_from_backend && status >= 400 => Outcome::Excluded(Excluded::Refused),
            _ if !is_from_backend && !details.is_empty() => Outcome::Excluded(Excluded::Refused),
            _ if status >= 500 => SERVER_ERROR,
            _ => Outcome::Answered,
        }
    }

    /// Corrects the outcome of a stream whose response had begun, after which the route timer does not run.
    pub fn after_stream_began(self, status: u32) -> Outcome {
        match self {
            Outcome::TimedOut(fired) => Outcome::StreamCut(fired),
            ENDED_BY_CALLER | Outcome::Failed(Failure::Deadline) if status < 500 => Outcome::Answered,
            other => other,
        }
    }

    pub fn fired(self) -> Option<Fired> {
        match self {
            Outcome::TimedOut(fired) | Outcome::StreamCut(fired) => Some(fired),
            _ => None,
        }
    }

    pub fn cause(self) -> Option<Cause> {
        match self {
            Outcome::Answered | Outcome::Excluded(_) => None,
            Outcome::TimedOut(_) | Outcome::StreamCut(_) => Some(Cause::Timeout),
            Outcome::Failed(failure) => Some(failure.cause()),
        }
    }

    pub fn is_error(self) -> bool {
        matches!(self.cause(), Some(Cause::Unreachable | Cause::Backend))
    }

    /// Whether the caller stopped waiting for the backend.
    pub fn has_caller_left(self) -> bool {
        self.cause().is_some_and(Cause::is_of_caller)
    }

    /// Whether the backend answered, so that the request's duration is its latency.
    pub fn has_known_time(self) -> bool {
        matches!(self, Outcome::Answered | SERVER_ERROR | Outcome::StreamCut(_))
    }
}
