//! The log on stderr.

use anstream::{AutoStream, ColorChoice};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

use super::args::Format;
use super::output::{self, BAD};

pub fn start(format: Format) {
    let filter = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into()).from_env_lossy();
    // A log that cannot be written is no reason to stop serving.
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).log_internal_errors(false);
    match format {
        Format::Json => log.json().flatten_event(true).init(),
        Format::Text => {
            log.with_target(false).with_ansi(AutoStream::choice(&std::io::stderr()) != ColorChoice::Never).init()
        }
    }
}

/// The last words of a command that could not run.
pub fn failure(format: Format, message: &str) {
    match format {
        Format::Json => tracing::error!("{message}"),
        Format::Text => output::remark(&format!("{BAD}error{BAD:#}: {message}\n")),
    }
}
