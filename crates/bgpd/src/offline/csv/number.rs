//! Numbers with either decimal mark, with or without groups of thousands.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum DecimalMark {
    Point,
    Comma,
}

/// The number if `mark` is its decimal mark. The other mark, a space or an apostrophe may group the thousands.
fn with_mark(text: &str, mark: DecimalMark) -> Option<f64> {
    let (decimal, grouping) = if mark == DecimalMark::Point { ('.', ',') } else { (',', '.') };
    let (whole, fraction) = text.split_at(text.find([decimal, 'e', 'E']).unwrap_or(text.len()));
    let groups: Vec<&str> = whole.split([grouping, ' ', '\u{a0}', '\u{202f}', '\'', '’']).collect();
    if let [first, rest @ ..] = &groups[..]
        && !rest.is_empty()
    {
        let first = first.trim_start_matches(['+', '-']);
        if !(1..=3).contains(&first.len()) || first.starts_with('0') || rest.iter().any(|group| group.len() != 3) {
            return None;
        }
    }
    (groups.concat() + &fraction.replacen(decimal, ".", 1)).parse().ok()
}

/// The decimal mark that a value must have been written with.
pub(super) fn shown_mark(text: &str) -> Option<DecimalMark> {
    match (with_mark(text, DecimalMark::Point), with_mark(text, DecimalMark::Comma)) {
        (Some(_), None) => Some(DecimalMark::Point),
        (None, Some(_)) => Some(DecimalMark::Comma),
        _ => None,
    }
}

/// A finite number that is not negative, or what is wrong with the text. `mark` is asked only when it matters.
pub(super) fn parse(text: &str, mark: impl FnOnce() -> Option<DecimalMark>) -> Result<f64, &'static str> {
    if let Ok(plain) = text.parse::<u64>() {
        return Ok(plain as f64);
    }
    let value = match (with_mark(text, DecimalMark::Point), with_mark(text, DecimalMark::Comma)) {
        (Some(point), Some(comma)) if point != comma && point.is_finite() => match mark() {
            Some(DecimalMark::Point) => Some(point),
            Some(DecimalMark::Comma) => Some(comma),
            None => return Err("could have a decimal mark or a thousands separator; write it without the separator"),
        },
        (point, comma) => point.or(comma),
    };
    match value.filter(|value| value.is_finite()) {
        Some(value) if value >= 0.0 => Ok(value),
        Some(_) => Err("is negative"),
        None => Err("is not a number"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_spelling_is_the_same_number() {
        for text in ["1234.5", "1234,5", "1,234.5", "1.234,5", "1\u{a0}234,5", "1'234.5", "1.2345E+03", "1,2345e3"] {
            assert_eq!(parse(text, || None), Ok(1234.5), "{text}");
        }
        assert_eq!(parse("1.234.567", || None), Ok(1_234_567.0));
        assert_eq!(parse("0,125", || None), Ok(0.125));
    }

    #[test]
    fn three_digits_after_one_mark_need_the_column_to_decide() {
        assert!(parse("1,234", || None).is_err());
        assert_eq!(parse("1,234", || shown_mark("2,5")), Ok(1.234));
        assert_eq!(parse("1,234", || shown_mark("2,500,000")), Ok(1234.0));
    }

    #[test]
    fn what_is_no_amount_is_refused() {
        for text in ["NaN", "inf", "-1", "1e999", "12 34", "1,23,4", "ca. 5", "5 MB", ","] {
            assert!(parse(text, || None).is_err(), "{text}");
        }
    }
}
