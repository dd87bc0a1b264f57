//! Aligned tables that can be longer than memory.

use std::io::{self, Write};

use crate::text::printable;

/// Rows held back to measure the columns. A later, wider cell widens its column from there on.
const WINDOW: usize = 2000;

pub(crate) struct Table<'a> {
    out: &'a mut dyn Write,
    right: Vec<bool>,
    widths: Vec<usize>,
    rows: Vec<Vec<String>>,
}

impl<'a> Table<'a> {
    /// A heading that starts with `>` marks a column of numbers, which are aligned right.
    pub(crate) fn new(out: &'a mut dyn Write, headings: &[&str]) -> Self {
        let right = headings.iter().map(|heading| heading.starts_with('>')).collect();
        let headings: Vec<String> = headings.iter().map(|heading| heading.trim_start_matches('>').to_owned()).collect();
        Self { out, right, widths: headings.iter().map(String::len).collect(), rows: vec![headings] }
    }

    pub(crate) fn row(&mut self, cells: impl IntoIterator<Item = String>) -> io::Result<()> {
        let cells: Vec<String> = cells.into_iter().map(|cell| printable(&cell)).collect();
        self.widths.iter_mut().zip(&cells).for_each(|(width, cell)| *width = cell.chars().count().max(*width));
        self.rows.push(cells);
        if self.rows.len() < WINDOW { Ok(()) } else { self.flush() }
    }

    pub(crate) fn finish(mut self) -> io::Result<()> {
        self.flush()
    }

    fn flush(&mut self) -> io::Result<()> {
        for row in self.rows.drain(..) {
            let mut line = String::new();
            for ((cell, &width), &right) in row.iter().zip(&self.widths).zip(&self.right) {
                line += &if right { format!("{cell:>width$}  ") } else { format!("{cell:width$}  ") };
            }
            writeln!(self.out, "{}", line.trim_end())?;
        }
        Ok(())
    }
}

/// Names and values, one pair to a line, leaving out the empty values.
pub(crate) fn fields(out: &mut dyn Write, indent: usize, fields: &[(&str, String)]) -> io::Result<()> {
    let shown = || fields.iter().filter(|(_, value)| !value.is_empty());
    let width = shown().map(|(name, _)| name.len()).max().unwrap_or(0);
    shown().try_for_each(|(name, value)| writeln!(out, "{:indent$}{name:width$}  {}", "", printable(value)))
}

/// The value, or nothing.
pub(crate) fn or_blank(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

pub(crate) fn joined(values: impl IntoIterator<Item = impl ToString>, separator: &str) -> String {
    values.into_iter().map(|value| value.to_string()).collect::<Vec<_>>().join(separator)
}

/// The two largest units of a time, such as `3h05m`.
pub(crate) fn age(seconds: u64) -> String {
    match seconds {
        0..60 => format!("{seconds}s"),
        60..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        3600..86_400 => format!("{}h{:02}m", seconds / 3600, seconds / 60 % 60),
        _ => format!("{}d{:02}h", seconds / 86_400, seconds / 3600 % 24),
    }
}
