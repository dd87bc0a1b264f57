//! The one reader of CSV, which takes files as people save them.
//!
//! The caller names the columns it needs. The header is the first line that has them all, in any order and letter case,
//! and it shows the separator; whatever stands above it is a title. A file without a header must have exactly those
//! columns, in order.
//!
//! A value that can be read in two ways, such as `1,234` or `01/02/2024`, is read as the other values of its column
//! show it was meant. If none of them does, it is an error: nothing is guessed.

mod number;
mod time;

use std::cell::OnceCell;
use std::io::Read;
use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use csv::{ReaderBuilder, StringRecord};
use ipnet::IpNet;
use number::DecimalMark;
use te::UnixTime;
use time::DateOrder;

const SEPARATORS: [u8; 4] = *b",;\t|";
/// How far down the header may be.
const HEADER_LINES: usize = 100;
/// After decompression. A month of 10,000 prefixes in 10-minute intervals is about 1.6 GB.
const MAX_BYTES: u64 = 4 << 30;

/// Calls `row` with the cells of `columns` in each row of a plain or compressed file, which must have at least one.
pub(crate) fn read<const N: usize>(
    path: &Path,
    content: impl Read,
    columns: [&'static str; N],
    row: impl FnMut([Cell; N]) -> Result<()>,
) -> Result<()> {
    let read = || Sheet::find(&crate::text::read_all(path, content, MAX_BYTES)?, &columns)?.for_each(row);
    read().with_context(|| format!("cannot read {}", path.display()))
}

struct Column {
    name: &'static str,
    position: usize,
    decimal_mark: OnceCell<Option<DecimalMark>>,
    date_order: OnceCell<Option<DateOrder>>,
}

struct Sheet<'a> {
    text: &'a str,
    /// Where the rows begin in `text`.
    start: usize,
    separator: u8,
    columns: Vec<Column>,
    width: usize,
    has_header: bool,
}

fn records(text: &str, separator: u8) -> csv::Reader<&[u8]> {
    ReaderBuilder::new().delimiter(separator).has_headers(false).flexible(true).from_reader(text.as_bytes())
}

fn split(line: &str, separator: u8) -> StringRecord {
    records(line, separator).into_records().flatten().next().unwrap_or_default()
}

/// Also takes off the quotes of a field that has a space before them, which the parser leaves.
fn clean(field: &str) -> &str {
    let field = field.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
    field.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).map_or(field, str::trim)
}

fn is_named(field: &str, name: &str) -> bool {
    clean(field.trim_start_matches('#')).eq_ignore_ascii_case(name)
}

/// Whether a row is blank, a comment, or the fence round a pasted table.
fn is_empty(record: &StringRecord) -> bool {
    let first = record.get(0).map_or("", clean);
    // A spreadsheet's #N/A, #REF! or ##### stands for a value that was lost, and is no comment.
    let lost = first.len() > 1
        && record.len() > 1
        && first.chars().all(|c| matches!(c, '#' | 'A'..='Z' | '/' | '0' | '!' | '?'));
    (first.starts_with('#') && !lost) || first.starts_with("```") || record.iter().all(|field| clean(field).is_empty())
}

impl<'a> Sheet<'a> {
    fn find(text: &'a str, names: &[&'static str]) -> Result<Self> {
        let sheet = |start, separator, positions: Vec<usize>, width| {
            let column = |(&name, position)| Column {
                name,
                position,
                decimal_mark: OnceCell::new(),
                date_order: OnceCell::new(),
            };
            let columns = names.iter().zip(positions).map(column).collect();
            Self { text, start, separator, columns, width, has_header: start > 0 }
        };
        let wanted = names.join(",");
        let (mut end, mut nearest, mut headerless) = (0, None::<(usize, Vec<&str>)>, None);
        for (number, line) in (1..=HEADER_LINES).zip(text.split_inclusive('\n')) {
            end += line.len();
            for separator in SEPARATORS {
                let record = split(line, separator);
                let position = |name: &&str| record.iter().position(|field| is_named(field, name));
                let missing: Vec<&str> = names.iter().copied().filter(|name| position(name).is_none()).collect();
                if missing.is_empty() {
                    let twice = names.iter().find(|name| record.iter().filter(|f| is_named(f, name)).count() > 1);
                    ensure!(twice.is_none(), "line {number}: two columns are named \"{}\"", twice.unwrap_or(&""));
                    return Ok(sheet(end, separator, names.iter().filter_map(position).collect(), record.len()));
                } else if missing.len() < nearest.as_ref().map_or(names.len(), |(_, missing)| missing.len()) {
                    nearest = Some((number, missing));
                } else if !is_empty(&record) && record.len() >= names.len() {
                    headerless.get_or_insert(separator);
                }
            }
        }
        match (nearest, headerless) {
            (Some((line, missing)), _) => {
                bail!("line {line}: the header has no column \"{}\"; the columns needed are {wanted}", missing[0])
            }
            (None, Some(separator)) => Ok(sheet(0, separator, (0..names.len()).collect(), names.len())),
            _ if text.trim().is_empty() => bail!("it is empty"),
            _ => bail!("it is not a table with the columns {wanted}"),
        }
    }

    /// Whether a record is data. The header recurs where exports were joined end to end.
    fn is_row(&self, record: &StringRecord) -> bool {
        !is_empty(record) && !self.columns.iter().all(|c| record.get(c.position).is_some_and(|f| is_named(f, c.name)))
    }

    fn for_each<const N: usize>(&self, mut row: impl FnMut([Cell; N]) -> Result<()>) -> Result<()> {
        let (mut reader, mut record) = (records(&self.text[self.start..], self.separator), StringRecord::new());
        let mut rows = 0;
        while reader.read_record(&mut record)? {
            if !self.is_row(&record) {
                continue;
            }
            let cell = |index: usize| {
                let column = &self.columns[index];
                Cell { text: record.get(column.position).map_or("", clean), column, sheet: self }
            };
            let read = if record.iter().skip(self.width).any(|field| !clean(field).is_empty()) {
                let separator = char::from(self.separator).escape_default();
                Err(anyhow!("it has more than {} fields; a value with \"{separator}\" in it needs quotes", self.width))
            } else {
                row(std::array::from_fn(cell))
            };
            read.with_context(|| self.place(&record, rows))?;
            rows += 1;
        }
        ensure!(rows > 0, "it has no rows below its header");
        Ok(())
    }

    fn place(&self, record: &StringRecord, rows_before: usize) -> String {
        // A record's position is that of the blank lines before it.
        let offset = self.start + record.position().map_or(0, |position| position.byte() as usize);
        let (before, after) = self.text.as_bytes().split_at(offset.min(self.text.len()));
        let ends = |byte: &&u8| **byte == b'\n';
        let line = 1 + before.iter().filter(ends).count() + after.iter().take_while(ends).count();
        if self.has_header || rows_before > 0 {
            return format!("line {line}");
        }
        let names: Vec<&str> = self.columns.iter().map(|column| column.name).collect();
        format!("line {line} is neither the header \"{}\" nor a row", names.join(","))
    }

    /// The first thing that a value of `column` gives away.
    fn evidence<T>(&self, column: &Column, shown_by: impl Fn(&str) -> Option<T>) -> Option<T> {
        let rows = records(&self.text[self.start..], self.separator).into_records().flatten();
        rows.filter(|record| self.is_row(record)).find_map(|record| shown_by(clean(record.get(column.position)?)))
    }
}

/// One value of a row.
#[derive(Clone, Copy)]
pub(crate) struct Cell<'a> {
    text: &'a str,
    column: &'a Column,
    sheet: &'a Sheet<'a>,
}

impl<'a> Cell<'a> {
    pub(crate) fn text(self) -> Result<&'a str> {
        ensure!(!self.text.is_empty(), "the column \"{}\" is empty", self.column.name);
        Ok(self.text)
    }

    /// An error that names the column and quotes the value before `complaint`.
    pub(crate) fn fault(self, complaint: impl std::fmt::Display) -> anyhow::Error {
        let shown: String = self.text.chars().take(60).collect();
        anyhow!("{} \"{}\" {complaint}", self.column.name, crate::text::printable(&shown))
    }

    /// A number that is finite and not negative.
    pub(crate) fn amount(self) -> Result<f64> {
        let mark = || {
            let usual = (self.sheet.separator == b',').then_some(DecimalMark::Point);
            *self.column.decimal_mark.get_or_init(|| self.sheet.evidence(self.column, number::shown_mark).or(usual))
        };
        number::parse(self.text()?, mark).map_err(|complaint| self.fault(complaint))
    }

    /// An amount, rounded.
    pub(crate) fn bytes(self) -> Result<u64> {
        let amount = self.amount()?.round();
        if amount < u64::MAX as f64 { Ok(amount as u64) } else { Err(self.fault("is too large")) }
    }

    pub(crate) fn link(self, links: &te::Links) -> Result<te::LinkId> {
        links.find(self.text()?).ok_or_else(|| {
            let names = crate::table::joined(links.iter().map(|link| &link.name), ", ");
            self.fault(format!("is not in the configuration, whose links are {names}"))
        })
    }

    /// Unix seconds, or a date and time, which are in UTC unless they have an offset.
    pub(crate) fn time(self) -> Result<UnixTime> {
        let order = || *self.column.date_order.get_or_init(|| self.sheet.evidence(self.column, time::shown_order));
        let text = self.text()?;
        let parsed = time::from_date(text, order).unwrap_or_else(|| time::from_number(self.amount().ok()));
        parsed.map_err(|complaint| self.fault(complaint))
    }

    /// A prefix without its host bits, or an address as a prefix of full length.
    pub(crate) fn prefix(self) -> Result<IpNet> {
        let text = self.text()?;
        let prefix = text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        Ok(prefix.map_err(|_| self.fault("is not a prefix such as 203.0.113.0/24"))?.trunc())
    }
}
