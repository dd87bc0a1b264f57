//! Prefix sets in files, as bgpq4 writes them: JSON, Cisco, BIRD, Junos, OpenBGPD, or a prefix to a line.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use rib::policy::{PrefixRange, PrefixSet};
use serde::Deserialize;

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct JsonEntry {
    prefix: String,
    greater_equal: Option<u8>,
    less_equal: Option<u8>,
}

pub(super) fn read(path: &Path) -> Result<PrefixSet> {
    parse(&crate::text::read(path)?).with_context(|| path.display().to_string())
}

pub(crate) fn parse(text: &str) -> Result<PrefixSet> {
    if text.trim_start().starts_with('{') {
        let lists: std::collections::BTreeMap<String, Vec<JsonEntry>> = serde_json::from_str(text)?;
        let bound = |word, length: Option<u8>| length.map(|length| format!(" {word} {length}")).unwrap_or_default();
        let spelt =
            |it: &JsonEntry| format!("{}{}{}", it.prefix, bound("ge", it.greater_equal), bound("le", it.less_equal));
        return lists
            .values()
            .flatten()
            .map(|entry| spelt(entry).parse::<PrefixRange>().map_err(anyhow::Error::msg))
            .collect();
    }
    // A list that was cut off would quietly reject the rest of a customer's routes.
    if text.matches(['[', '{']).count() != text.matches([']', '}']).count() {
        bail!("a bracket is not closed, so the file seems to be cut off");
    }
    let ranges =
        text.lines().zip(1..).map(|(line, number)| range(line).map_err(|cause| anyhow!("line {number}: {cause}")));
    ranges.filter_map(Result::transpose).collect()
}

/// The range on a line, or none if the line only frames the list.
fn range(line: &str) -> Result<Option<PrefixRange>, String> {
    let line = line.split(['#', '!']).next().unwrap_or_default().trim();
    let words: Vec<&str> = line.split([' ', '\t', ',', ';', '{', '}']).filter(|word| !word.is_empty()).collect();
    let Some(at) = words.iter().position(|word| word.contains('/')) else {
        let frames = line.is_empty() || line.starts_with("no ") || line.ends_with(['[', ']', '{', '}', ';', ':']);
        return if frames { Ok(None) } else { Err(format!("there is no prefix in {line:?}")) };
    };
    let (prefix, length) = (words[at], |word: &str| word.trim_start_matches('/').to_owned());
    let spelt = match words[at + 1..] {
        // What bgpq4 writes for an empty list.
        [] if words.contains(&"deny") && prefix.ends_with("/0") => return Ok(None),
        _ if words.contains(&"deny") => return Err("a prefix set cannot have exceptions".to_owned()),
        [] | ["exact"] => prefix.to_owned(),
        ["upto", high] => format!("{prefix} le {}", length(high)),
        ["prefixlen", "=", only] => format!("{prefix} ge {only} le {only}"),
        ["prefixlen", low, "-", high] => format!("{prefix} ge {low} le {high}"),
        ["prefix-length-range", lengths] => format!("{prefix} ge {}", length(lengths).replace("-/", " le ")),
        [low, high] if low.parse::<u8>().is_ok() => format!("{prefix} ge {low} le {high}"),
        _ => words[at..].join(" "),
    };
    spelt.parse().map(Some)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_dialect_gives_the_same_set() {
        let plain = parse("10.0.0.0/8\n192.0.2.0/24 ge 25 le 26 # and a comment\n").unwrap();
        for text in [
            r#"{ "NN": [{ "prefix": "10.0.0.0\/8", "exact": true },
               { "prefix": "192.0.2.0\/24", "exact": false, "greater-equal": 25, "less-equal": 26 }] }"#,
            "no ip prefix-list NN\nip prefix-list NN permit 10.0.0.0/8\nip prefix-list NN seq 2 permit 192.0.2.0/24 ge 25 le 26",
            "NN = [\n    10.0.0.0/8,\n    192.0.2.0/24{25,26}\n];",
            "prefix { \n\t10.0.0.0/8\n\t192.0.2.0/24 prefixlen 25 - 26\n\t};",
            "policy-options {\nreplace:\n from {\n route-filter 10.0.0.0/8 exact;\n route-filter 192.0.2.0/24 prefix-length-range /25-/26;\n }\n}",
        ] {
            assert_eq!(parse(text).unwrap(), plain, "{text}");
        }
        assert_eq!(
            parse("! generated prefix-list NN is empty\nip prefix-list NN deny 0.0.0.0/0").unwrap(),
            PrefixSet::default()
        );
        for (text, words) in
            [("10.0.0.0/8\nERROR: timeout", "line 2"), ("NN = [\n10.0.0.0/8,", "cut off"), ("10.0.0.1/8", "line 1")]
        {
            assert!(parse(text).unwrap_err().to_string().contains(words), "{text}");
        }
    }
}
