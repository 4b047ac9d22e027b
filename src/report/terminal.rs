//! Styles and tables for a terminal.

use anstyle::{AnsiColor, Style};

pub const BOLD: Style = Style::new().bold();
pub const QUIET: Style = Style::new().dimmed();
pub const GOOD: Style = AnsiColor::Green.on_default().bold();
pub const NOTABLE: Style = AnsiColor::Yellow.on_default().bold();
pub const BAD: Style = AnsiColor::Red.on_default().bold();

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
