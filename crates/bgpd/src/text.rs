//! Text at the edges: files as editors and spreadsheets save them, and output that is safe to print.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// The text of a file in UTF-8, UTF-16 or Latin-1, with lines that end in `\n`.
pub(crate) fn read(path: &Path) -> Result<String> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    decode(&bytes).with_context(|| format!("cannot read {}", path.display()))
}

pub(crate) fn decode(bytes: &[u8]) -> Result<String> {
    // A byte-order mark overrides this. Without one, UTF-16 shows in the zero beside a first character in ASCII.
    let unmarked: &Encoding = match bytes {
        [1..=127, 0, ..] => UTF_16LE,
        [0, 1..=127, ..] => UTF_16BE,
        _ if std::str::from_utf8(bytes).is_ok() => UTF_8,
        _ => WINDOWS_1252,
    };
    let (text, encoding, damaged) = unmarked.decode(bytes);
    ensure!(!damaged, "it starts as {} but does not go on so", encoding.name());
    ensure!(!text.contains('\0'), "it is not a text file");
    Ok(if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text.into_owned() })
}

/// The text with control characters written out, so that it cannot drive a terminal or forge a line of a log.
pub(crate) fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() }).collect()
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
