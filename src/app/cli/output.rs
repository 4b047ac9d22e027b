//! Writes results to stdout and remarks to stderr, without colour where the stream or the user wants none.

use std::io::{self, Write};

use serde::Serialize;

use super::flags::Format;
use super::{Answer, Failure};

pub fn styled(text: &str) -> Result<(), Failure> {
    // The text is stripped in one piece, since an `AutoStream` would make a system call for each change of style.
    match anstream::AutoStream::choice(&io::stdout()) {
        anstream::ColorChoice::Never => plain(anstream::adapter::strip_str(text).to_string().as_bytes()),
        _ => plain(text.as_bytes()),
    }
}

pub fn plain(bytes: &[u8]) -> Result<(), Failure> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure(format!("cannot write the result: {error}")))
        }
        _ => Ok(()),
    }
}

pub fn json(value: &impl Serialize) -> Result<(), Failure> {
    let mut bytes = serde_json::to_vec_pretty(value)?;
    bytes.push(b'\n');
    plain(&bytes)
}

impl Format {
    /// Makes and prints only the result that this format asks for.
    pub fn print<T: Serialize>(self, value: impl FnOnce() -> T, text: impl FnOnce() -> String) -> Result<(), Failure> {
        if self == Format::Json { json(&value()) } else { styled(&text()) }
    }
}

/// Writes to stderr, and ignores a failure.
pub fn remark(text: &str) {
    anstream::stderr().lock().write_all(text.as_bytes()).ok();
}

/// Answers no. The reason goes to stderr, and the JSON result is `null`.
pub fn not_found(format: Format, reason: &str) -> Answer {
    remark(&format!("{reason}\n"));
    if format == Format::Json {
        json(&())?;
    }
    Ok(false)
}
