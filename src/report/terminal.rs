//! Styles and tables for a terminal.

use anstyle::{AnsiColor, Style};
use unicode_width::UnicodeWidthStr;

pub const PLAIN: Style = Style::new();
pub const BOLD: Style = Style::new().bold();
pub const QUIET: Style = Style::new().dimmed();
pub const GOOD: Style = AnsiColor::Green.on_default().bold();
pub const NOTABLE: Style = AnsiColor::Yellow.on_default().bold();
pub const BAD: Style = AnsiColor::Red.on_default().bold();

/// A wider cell pushes the rest of its own row aside, instead of widening its column.
const MAX_COLUMN_WIDTH: usize = 60;

pub type Cell = (Style, String);

/// Aligns the columns by their width on a terminal, where a CJK character takes two places.
pub fn table(rows: impl IntoIterator<Item = impl AsRef<[Cell]>>) -> String {
    let (rows, mut widths) = (Vec::from_iter(rows), Vec::new());
    for row in rows.iter().map(AsRef::as_ref) {
        widths.resize(widths.len().max(row.len()), 0);
        for (width, (_, text)) in widths.iter_mut().zip(row) {
            *width = text.width().clamp(*width, MAX_COLUMN_WIDTH);
        }
    }
    let padded = |((style, text), width): (&Cell, &usize)| {
        // A style around nothing would keep the line's end from being trimmed.
        let style = if text.is_empty() { &PLAIN } else { style };
        format!("  {style}{text}{style:#}{}", " ".repeat(width.saturating_sub(text.width())))
    };
    let lines = rows.iter().map(|row| row.as_ref().iter().zip(&widths).map(padded).collect::<String>());
    lines.map(|line| format!("{}\n", line.trim_end())).collect()
}

pub fn table_with_headings(headings: &[&str], rows: impl IntoIterator<Item = Vec<Cell>>) -> String {
    table([headings.iter().map(|name| (QUIET, name.to_string())).collect()].into_iter().chain(rows))
}

#[test]
fn wide_and_combining_characters_keep_the_columns_aligned() {
    let rows = ["/注文", "/cafe\u{301}", "/orders"].map(|path| [(PLAIN, path.to_owned()), (PLAIN, "2s".to_owned())]);
    assert_eq!(table(rows), "  /注文    2s\n  /cafe\u{301}    2s\n  /orders  2s\n");
}
