//! How a route answers: in one piece, as a stream, or before the backend has.

use crate::base::duration::Timeout;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Mode {
    Plain,
    /// The route timeout ends at the response's headers, and the stream at `longest`.
    Streaming {
        longest: Timeout,
    },
    /// The client gets 202 at once, and the backend is called afterwards.
    Async,
}

impl Mode {
    pub fn name(self) -> &'static str {
        match self {
            Mode::Plain => "plain",
            Mode::Streaming { .. } => "streaming",
            Mode::Async => "async",
        }
    }
}
