//! Regular expressions over the text of an AS path.

use std::str::FromStr;

use bgp_wire::AsPath;
use regex::bytes::{Regex, RegexBuilder};

const SEPARATORS: &str = r" ,{}()\[\]";

/// A pattern as FRR and Cisco write them: `_` is the start, the end, or what lies between two AS numbers.
#[derive(Debug, Clone)]
pub struct AsPathPattern(Regex);

impl AsPathPattern {
    pub(super) fn any_matches(patterns: &[Self], path: AsPath<'_>) -> bool {
        let text = path.to_string();
        patterns.iter().any(|pattern| pattern.0.is_match(text.as_bytes()))
    }
}

impl FromStr for AsPathPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (mut expression, mut depth, mut escaped) = (String::new(), 0, false);
        for character in text.chars() {
            match character {
                '_' if !escaped && depth > 0 => expression.push_str(SEPARATORS),
                '_' if !escaped => expression.push_str(&format!("(?:^|$|[{SEPARATORS}]+)")),
                other => expression.push(other),
            }
            depth += i32::from(character == '[' && !escaped) - i32::from(character == ']' && !escaped);
            escaped = character == '\\' && !escaped;
        }
        RegexBuilder::new(&expression).unicode(false).build().map(Self).map_err(|error| {
            // The lines before the last quote the expression as it was rewritten, which the operator never saw.
            let error = error.to_string();
            let cause = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
            format!("{text:?} is not a regular expression: {cause}")
        })
    }
}

impl PartialEq for AsPathPattern {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_str() == other.0.as_str()
    }
}

impl Eq for AsPathPattern {}
