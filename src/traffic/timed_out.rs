//! One request that timed out, and where its time went.

use std::time::Duration;

use super::outcome::Fired;
use super::proto::TimedOutRequest;
use super::stats::timeline::Moment;

impl TimedOutRequest {
    pub fn fired(&self) -> Fired {
        Fired::numbered(self.timer)
    }

    pub fn start(&self) -> Moment {
        (self.start_millis / 1000) as Moment
    }

    /// "route 2s".
    pub fn timer_text(&self) -> String {
        let limit = self.limit.as_ref().map(|limit| format!(" {}", limit.timeout())).unwrap_or_default();
        format!("{}{limit}", self.fired().name())
    }

    /// What was going on when the timer fired.
    pub fn situation(&self) -> &'static str {
        match (self.backend_asked, self.response_begun) {
            (_, Some(_)) => "after the backend had begun its response",
            (Some(_), None) => "while the backend had the request and had sent nothing",
            (None, None) => "before a connection to the backend was ready",
        }
    }

    /// In order, and adding up to its duration.
    pub fn phases(&self) -> Vec<(&'static str, Duration)> {
        let connecting = if self.attempts > 1 {
            "earlier attempts, the gaps after them, and connecting"
        } else {
            "waiting for a connection to the backend"
        };
        let ends = [
            ("receiving the request", self.request_received.or(Some(0))),
            (connecting, self.backend_asked),
            ("waiting for the backend to answer", self.response_begun),
            ("receiving the response", None),
        ];
        let (mut phases, mut start) = (Vec::new(), 0);
        for (phase, end) in ends {
            // The backend is asked while a body is still coming in.
            let until = end.unwrap_or(self.ended).min(self.ended).max(start);
            phases.push((phase, Duration::from_micros(until - std::mem::replace(&mut start, until))));
            if end.is_none() {
                break;
            }
        }
        phases
    }
}
