//! The signals that stop a running command, and its notifications to systemd.

use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};

pub struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
}

#[derive(PartialEq, Eq)]
pub enum Stop {
    /// SIGTERM.
    Gently,
    /// SIGINT, as from Ctrl-C.
    AtOnce,
}

impl StopSignals {
    pub fn new() -> std::io::Result<StopSignals> {
        Ok(StopSignals { terminate: signal(SignalKind::terminate())?, interrupt: signal(SignalKind::interrupt())? })
    }

    pub async fn next(&mut self) -> Stop {
        let stop = tokio::select! {
            _ = self.terminate.recv() => Stop::Gently,
            _ = self.interrupt.recv() => Stop::AtOnce,
        };
        notify(NotifyState::Stopping);
        stop
    }
}

pub fn notify_ready() {
    notify(NotifyState::Ready);
}

/// Does nothing unless systemd has set `NOTIFY_SOCKET`.
fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!("cannot tell the service manager on NOTIFY_SOCKET: {error}");
    }
}
