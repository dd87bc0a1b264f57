//! Passwords, keys and tokens: written out, or `{ file = "..." }`. Nothing prints one.

use std::fmt;
use std::path::{Path, PathBuf};

use schemars::JsonSchema;
use serde::Deserialize;

use super::fault::{Checked, Fault};
use super::spanned::Spanned;
use super::values::{Scalar, ShortOrLong};

/// `TCP_MD5SIG_MAXKEYLEN`.
const MAX_LEN: usize = 80;

#[derive(Clone, PartialEq, Deserialize)]
#[serde(try_from = "Scalar")]
pub(crate) struct Password(String);

impl Password {
    pub(crate) fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl TryFrom<Scalar> for Password {
    type Error = &'static str;

    fn try_from(value: Scalar) -> Result<Self, Self::Error> {
        match value {
            Scalar::Word(word) if (1..=MAX_LEN).contains(&word.len()) => Ok(Self(word)),
            _ => Err("a password is a string of 1 to 80 bytes"),
        }
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(..)")
    }
}

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct InFile {
    pub(super) file: PathBuf,
}

pub(super) type Secret = Spanned<ShortOrLong<Password, InFile>>;

/// A file is named relative to `directory`, and holds the secret on its one line.
pub(super) fn read(key: Option<&Secret>, directory: &Path) -> Checked<Option<Password>> {
    let read = |key: &Secret| match key.get_ref() {
        ShortOrLong::Short(password) => Ok(password.clone()),
        ShortOrLong::Long(InFile { file }) => {
            let path = directory.join(file);
            let text = crate::text::read(&path).map_err(|error| Fault::at(key, format!("{error:#}")))?;
            let line = Some(text.trim_end_matches('\n')).filter(|line| !line.contains('\n'));
            line.and_then(|line| Password::try_from(Scalar::Word(line.to_owned())).ok())
                .ok_or_else(|| Fault::at(key, format!("{} must hold one line of 1 to 80 bytes", path.display())))
        }
    };
    key.map(read).transpose()
}
