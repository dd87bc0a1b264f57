//! The Graph Modelling Language: keys with numbers, strings or bracketed lists of the same.

use anyhow::{Context, Result, bail, ensure};

/// The Zoo's files go two deep, and a drawing program's a few more.
const MAX_DEPTH: usize = 32;

pub(super) struct Entry<'a> {
    pub(super) key: &'a str,
    pub(super) line: usize,
    /// Empty for a list.
    text: &'a str,
    pub(super) entries: Vec<Entry<'a>>,
}

impl<'a> Entry<'a> {
    pub(super) fn all(&self, key: &str) -> impl Iterator<Item = &Entry<'a>> {
        self.entries.iter().filter(move |entry| entry.key.eq_ignore_ascii_case(key))
    }

    pub(super) fn text(&self, key: &str) -> Option<String> {
        let text = self.all(key).next()?.text.trim();
        Some(text.replace("&quot;", "\"").replace("&amp;", "&")).filter(|text| !text.is_empty())
    }

    /// The value of a key, which must be a number in `range` if it is there.
    pub(super) fn number(&self, key: &str, range: std::ops::RangeInclusive<f64>) -> Result<Option<f64>> {
        let parse = |entry: &Entry| {
            let (line, text) = (entry.line, crate::text::printable(entry.text));
            let number = text.trim().parse().ok().filter(|number| range.contains(number));
            number.with_context(|| {
                format!("line {line}: {key} \"{text:.60}\" is not a number from {range:?}").replace("..=", " to ")
            })
        };
        self.all(key).next().map(parse).transpose()
    }
}

struct Scanner<'a> {
    rest: &'a str,
    line: usize,
}

impl<'a> Scanner<'a> {
    fn take(&mut self, length: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(length);
        (self.rest, self.line) = (rest, self.line + taken.matches('\n').count());
        taken
    }

    fn until(&mut self, end: impl Fn(char) -> bool) -> &'a str {
        self.take(self.rest.find(end).unwrap_or(self.rest.len()))
    }

    /// A bracket, a word, or a string with its quotes. Empty at the end.
    fn token(&mut self) -> Result<&'a str> {
        loop {
            self.until(|c| !c.is_whitespace());
            return Ok(match self.rest.as_bytes().first() {
                Some(b'#') => {
                    self.until(|c| c == '\n');
                    continue;
                }
                Some(b'[' | b']') => self.take(1),
                Some(b'"') => {
                    let length = self.rest[1..].find('"');
                    self.take(2 + length.with_context(|| format!("line {}: a string is not closed", self.line))?)
                }
                _ => self.until(|c| c.is_whitespace() || "[]\"".contains(c)),
            });
        }
    }

    fn list(&mut self, depth: usize) -> Result<Vec<Entry<'a>>> {
        let (opened, mut entries) = (self.line, Vec::new());
        ensure!(depth < MAX_DEPTH, "line {opened}: lists are nested too deeply");
        loop {
            let (key, line) = (self.token()?, self.line);
            match key {
                "" if depth == 0 => return Ok(entries),
                "]" if depth > 0 => return Ok(entries),
                "" => bail!("line {opened}: this list is not closed; the file may be cut off"),
                _ if key.starts_with(|c: char| c.is_alphabetic() || c == '_') => {}
                _ if key.starts_with('<') => bail!("line {line}: this is XML, such as GraphML; use the file in GML"),
                _ => bail!("line {line}: expected a key, and found {:.60}", crate::text::printable(key)),
            }
            entries.push(match self.token()? {
                "[" => Entry { key, line, text: "", entries: self.list(depth + 1)? },
                "" | "]" => bail!("line {line}: {:.60} has no value", crate::text::printable(key)),
                text => Entry { key, line, text: text.trim_matches('"'), entries: Vec::new() },
            });
        }
    }
}

/// The file's graph.
pub(super) fn parse(text: &str) -> Result<Entry<'_>> {
    let entries = Scanner { rest: text, line: 1 }.list(0)?;
    entries.into_iter().find(|entry| entry.key.eq_ignore_ascii_case("graph")).context("it has no `graph [ ... ]`")
}
