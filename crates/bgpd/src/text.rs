//! Text at the edges: files as editors and spreadsheets save them, and output that is safe to print.

use std::borrow::Cow;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Of a configuration, a prefix set or a topology. A set of a million prefixes takes 50 MB.
const MAX_FILE_BYTES: u64 = 256 << 20;

/// The text of a file in UTF-8, UTF-16 or Latin-1, with lines that end in `\n`.
pub(crate) fn read(path: &Path) -> Result<String> {
    let text = || read_all(path, File::open(path)?, MAX_FILE_BYTES);
    text().with_context(|| format!("cannot read {}", path.display()))
}

/// The same of a file's content, which may be decompressed, and of which it takes at most `limit` bytes. What is plainly
/// too large or no text is refused at its start.
pub(crate) fn read_all(path: &Path, content: impl Read, limit: u64) -> Result<String> {
    let too_large = || format!("it is larger than {} MiB", limit >> 20);
    ensure!(path.metadata().map_or(0, |file| file.len()) <= limit, too_large());
    let (mut content, mut bytes) = (content.take(limit + 1), Vec::new());
    content.by_ref().take(4096).read_to_end(&mut bytes)?;
    ensure!(!bytes.starts_with(b"PK\x03\x04"), "it is a workbook or an archive; save it as CSV or plain text");
    ensure!(!bytes.windows(4).any(|four| four == [0; 4]), "it is not a text file");
    content.read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= limit, too_large());
    decode(bytes)
}

fn decode(bytes: Vec<u8>) -> Result<String> {
    // A byte-order mark overrides this. Without one, UTF-16 shows in the zero beside a first character in ASCII.
    let unmarked: &Encoding = match bytes[..] {
        [1..=127, 0, ..] => UTF_16LE,
        [0, 1..=127, ..] => UTF_16BE,
        _ if std::str::from_utf8(&bytes).is_ok() => UTF_8,
        _ => WINDOWS_1252,
    };
    let (text, encoding, damaged) = unmarked.decode(&bytes);
    ensure!(!damaged, "it starts as {} but does not go on so", encoding.name());
    ensure!(!text.contains('\0'), "it is not a text file");
    Ok(match text {
        _ if text.contains('\r') => text.replace("\r\n", "\n").replace('\r', "\n"),
        // As it stands, and so with no second copy.
        Cow::Borrowed(text) if text.len() == bytes.len() => String::from_utf8(bytes)?,
        text => text.into_owned(),
    })
}

/// The text with control characters written out, so that it cannot drive a terminal or forge a line of a log.
pub(crate) fn printable(text: &str) -> String {
    let reorders = |c| matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars().fold(String::with_capacity(text.len()), |mut shown, c| {
        if c.is_control() || reorders(c) {
            shown.extend(c.escape_default())
        } else {
            shown.push(c)
        }
        shown
    })
}

/// The same of each line, with `indent` before all but the first.
pub(crate) fn printable_lines(text: &str, indent: &str) -> String {
    text.lines().map(printable).collect::<Vec<_>>().join(&format!("\n{indent}"))
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
