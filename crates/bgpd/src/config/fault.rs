//! What is wrong with a configuration file, shown at its line.

use std::ops::Range;
use std::path::Path;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};

use super::spanned::Spanned;

#[derive(Debug)]
pub(super) struct Fault {
    message: String,
    span: Option<Range<usize>>,
    help: Option<String>,
}

pub(super) type Checked<T> = Result<T, Fault>;

impl Fault {
    pub(super) fn at<T>(place: &Spanned<T>, message: impl Into<String>) -> Self {
        Self { message: message.into(), span: Some(place.span()), help: None }
    }

    /// A name that refers to nothing.
    pub(super) fn unknown<'a>(kind: &str, name: &Spanned<String>, known: impl Iterator<Item = &'a str>) -> Self {
        let help = suggest(name.get_ref(), known.collect());
        Self { help, ..Self::at(name, format!("there is no {kind} named `{}`", name.get_ref())) }
    }

    /// The report, less the word "error" that starts it.
    pub(super) fn render(&self, path: &Path, source: &str) -> String {
        let (source, path) = (without_passwords(source), path.display().to_string());
        let Some(span) = self.span.clone().filter(|span| span.end > 0 && span.end <= source.len()) else {
            return format!("{path}: {}", self.message);
        };
        // A fault of a whole table is shown at its first line.
        let first_line =
            source.get(span.clone()).and_then(|text| text.find('\n')).map(|len| span.start..span.start + len);
        let place =
            Snippet::source(&source).path(&path).annotation(AnnotationKind::Primary.span(first_line.unwrap_or(span)));
        let report = Level::ERROR.primary_title(&self.message).element(place);
        let report = report.elements(self.help.iter().map(|help| Level::HELP.message(help)));
        Renderer::plain().render(&[report]).trim_start_matches("error: ").to_owned()
    }
}

/// Fails at `place` unless a condition holds.
pub(super) fn require<T>(holds: bool, place: &Spanned<T>, otherwise: &str) -> Checked<()> {
    if holds { Ok(()) } else { Err(Fault::at(place, otherwise)) }
}

impl From<toml::de::Error> for Fault {
    fn from(error: toml::de::Error) -> Self {
        // serde says "unknown field `a`, expected one of `b`, `c`", and the same for a variant.
        let mut quoted = error.message().split('`').skip(1).step_by(2);
        let (message, help) = match (error.message().split_once(" `"), quoted.next()) {
            (Some(("unknown field", _)), Some(name)) => {
                (format!("unknown key `{name}`"), suggest(name, quoted.collect()))
            }
            (Some(("unknown variant", _)), Some(name)) => {
                (format!("unknown value `{name}`"), suggest(name, quoted.collect()))
            }
            (Some(("missing field", _)), Some(name)) => (format!("the key `{name}` is missing"), None),
            _ => (error.message().to_owned(), None),
        };
        Self { message, span: error.span(), help }
    }
}

fn suggest(name: &str, known: Vec<&str>) -> Option<String> {
    let name = name.to_lowercase().replace('_', "-");
    let likeness =
        |other: &str| strsim::jaro_winkler(&name, other) + strsim::normalized_damerau_levenshtein(&name, other);
    let nearest = known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)))?;
    Some(match likeness(nearest) > 1.1 {
        true => format!("did you mean `{nearest}`?"),
        false => format!("the nearest is `{nearest}`; all are: {}", known.join(", ")),
    })
}

/// Stars out what follows any word that may name a secret, in our syntax or another daemon's, byte for byte so that
/// spans still hold.
fn without_passwords(source: &str) -> String {
    let hide = |line: &str| {
        let plain = line.to_ascii_lowercase().replace("passive", "-------");
        let key = ["pas", "tok", "key", "md5", "secret", "auth"].iter().filter_map(|start| plain.find(start)).min()?;
        let after_word = line[key..].trim_start_matches(|it: char| it.is_ascii_alphanumeric() || "-_".contains(it));
        let (shown, secret) = line.split_at(line.len() - after_word.trim_start_matches([' ', '=']).len());
        Some(shown.chars().chain(secret.bytes().map(|byte| if byte == b'\n' { '\n' } else { '*' })).collect())
    };
    source.split_inclusive('\n').map(|line| hide(line).unwrap_or_else(|| line.to_owned())).collect()
}
