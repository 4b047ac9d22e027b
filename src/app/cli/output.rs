//! Results on stdout and remarks on stderr. Colour is stripped wherever it is unwanted.

use std::io::{self, Write};

use serde::Serialize;

use super::Failure;
pub use crate::report::terminal::{BAD, BOLD, GOOD, NOTABLE, QUIET, table};

fn write(mut stream: impl Write, bytes: &[u8]) -> Result<(), Failure> {
    match stream.write_all(bytes).and_then(|()| stream.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure(format!("cannot write the result: {error}")))
        }
        _ => Ok(()),
    }
}

pub fn styled(text: &str) -> Result<(), Failure> {
    // Stripped in one piece, as the stream would write each stretch between two styles by itself.
    match anstream::AutoStream::choice(&io::stdout()) {
        anstream::ColorChoice::Never => plain(anstream::adapter::strip_str(text).to_string().as_bytes()),
        _ => plain(text.as_bytes()),
    }
}

pub fn plain(bytes: &[u8]) -> Result<(), Failure> {
    write(io::stdout().lock(), bytes)
}

pub fn json(value: &impl Serialize) -> Result<(), Failure> {
    let mut bytes = serde_json::to_vec_pretty(value).map_err(io::Error::from)?;
    bytes.push(b'\n');
    plain(&bytes)
}

pub fn remark(text: &str) {
    drop(write(anstream::stderr().lock(), text.as_bytes()));
}
