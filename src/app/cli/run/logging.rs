//! The log on stderr. A thread of its own writes the lines, so that a blocked pipe delays no edit and no signal.

use std::io::{self, Write};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use anstream::{AutoStream, ColorChoice};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

use crate::app::cli::flags::Format;
use crate::app::cli::output;
use crate::report::terminal::BAD;

/// While the pipe is blocked, lines beyond this many are dropped.
const MAX_QUEUED_LINES: usize = 20_000;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

/// `None` ends the log.
struct Queue(mpsc::SyncSender<Option<Box<[u8]>>>);

impl Write for &Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        drop(self.0.try_send(Some(line.into())));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

// tracing-appender does much the same, but complains to the very pipe that is stuck.
pub struct Log {
    format: Format,
    queue: Arc<Queue>,
    ended: mpsc::Receiver<()>,
}

impl Log {
    pub fn start(format: Format) -> Log {
        let (queue, lines) = mpsc::sync_channel::<Option<Box<[u8]>>>(MAX_QUEUED_LINES);
        let (end, ended) = mpsc::channel();
        let queue = Arc::new(Queue(queue));
        thread::spawn(move || {
            while let Ok(Some(line)) = lines.recv() {
                io::stderr().write_all(&line).ok();
            }
            end.send(()).ok();
        });
        let filter = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into()).from_env_lossy();
        let log = tracing_subscriber::fmt().with_env_filter(filter).with_writer(queue.clone());
        let has_colour = AutoStream::choice(&io::stderr()) != ColorChoice::Never;
        match format {
            Format::Json => log.json().flatten_event(true).init(),
            Format::Text => log.with_target(false).with_ansi(has_colour).init(),
        }
        Log { format, queue, ended }
    }

    /// Flushes the log. `failure` is the message of a command that could not run.
    pub fn finish(self, failure: Option<&str>) {
        if let (Some(message), Format::Json) = (failure, self.format) {
            tracing::error!("{message}");
        }
        drop(self.queue.0.try_send(None));
        let is_read = self.ended.recv_timeout(FLUSH_TIMEOUT).is_ok();
        if let (Some(message), Format::Text, true) = (failure, self.format, is_read) {
            output::remark(&format!("{BAD}error{BAD:#}: {message}\n"));
        }
    }
}
