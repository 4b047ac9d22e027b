//! Results on stdout and remarks on stderr. Colour is stripped wherever it is unwanted.

use std::io::{self, Write};

use anstyle::{AnsiColor, Style};
use serde::Serialize;

use super::Failure;

pub const BOLD: Style = Style::new().bold();
pub const QUIET: Style = Style::new().dimmed();
pub const GOOD: Style = AnsiColor::Green.on_default().bold();
pub const NOTABLE: Style = AnsiColor::Yellow.on_default().bold();
pub const BAD: Style = AnsiColor::Red.on_default().bold();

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

/// Lines of cells, with each column as wide as its widest cell.
pub fn table(rows: &[Vec<(Style, String)>]) -> String {
    const WIDEST: usize = 60;
    let columns = rows.iter().map(Vec::len).max().unwrap_or(0);
    let width = |column| {
        rows.iter().filter_map(|row| row.get(column)).map(|(_, text): &(_, String)| text.chars().count()).max()
    };
    let widths: Vec<usize> = (0..columns).map(|column| width(column).unwrap_or(0).min(WIDEST)).collect();
    let line = |row: &Vec<(Style, String)>| {
        let cells = row.iter().zip(&widths).map(|((style, text), width)| {
            format!("  {style}{text}{style:#}{}", " ".repeat(width.saturating_sub(text.chars().count())))
        });
        cells.collect::<String>().trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}
