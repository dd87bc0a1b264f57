//! Unix times, and dates in their usual spellings.

use chrono::{FixedOffset, NaiveDate, NaiveDateTime, NaiveTime};
use te::UnixTime;

/// Of a date such as 01/02/2024.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum DateOrder {
    DayFirst,
    MonthFirst,
}

/// A time, or what is wrong with the text.
type Parsed = Result<UnixTime, &'static str>;

const YEAR_FIRST: [&str; 3] = ["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d"];
const PLAIN: [&str; 7] = ["%d.%m.%Y", "%d %B %Y", "%d-%B-%Y", "%B %d, %Y", "%B %d %Y", "%a, %d %B %Y", "%Y%m%d"];
const DAY_FIRST: [&str; 2] = ["%d/%m/%Y", "%d-%m-%Y"];
const MONTH_FIRST: [&str; 2] = ["%m/%d/%Y", "%m-%d-%Y"];
const CLOCKS: [&str; 6] = ["%I:%M:%S%.f %p", "%I:%M %p", "%H:%M:%S%.f", "%H:%M", "%H%M%S%.f", "%H%M"];
/// 2200-01-01. A later time is a mistake.
const LATEST: f64 = 7_258_118_400.0;

/// The Unix time of a date in one of `formats`, followed by an optional time of day and offset.
fn with_formats(text: &str, formats: &[&str]) -> Option<u64> {
    formats.iter().find_map(|format| {
        let (date, rest) = NaiveDate::parse_and_remainder(text, format).ok()?;
        let rest = rest.trim_start_matches(['T', 't', ',', ' ', '_']);
        let clock = CLOCKS.iter().find_map(|format| NaiveTime::parse_and_remainder(rest, format).ok());
        let (clock, zone) = clock.unwrap_or((NaiveTime::MIN, rest));
        let offset = match zone.trim().trim_start_matches("UTC").trim_start_matches("GMT").trim_end_matches(" UTC") {
            "" | "Z" | "z" => 0,
            hours if hours.len() == 3 => format!("{hours}00").parse::<FixedOffset>().ok()?.local_minus_utc(),
            zone if zone.len() <= 6 => zone.parse::<FixedOffset>().ok()?.local_minus_utc(),
            _ => return None,
        };
        // A year of two digits lies before 1970, and so is no match.
        (NaiveDateTime::new(date, clock).and_utc().timestamp() - i64::from(offset)).try_into().ok()
    })
}

/// The order that a date must have been written in.
pub(super) fn shown_order(text: &str) -> Option<DateOrder> {
    match (with_formats(text, &DAY_FIRST), with_formats(text, &MONTH_FIRST)) {
        (Some(_), None) => Some(DateOrder::DayFirst),
        (None, Some(_)) => Some(DateOrder::MonthFirst),
        _ => None,
    }
}

/// `None` if the text is no date. `order` is asked only when it matters.
pub(super) fn from_date(text: &str, order: impl FnOnce() -> Option<DateOrder>) -> Option<Parsed> {
    // Of all numbers, only 202401021530 and 20240102153000 are too odd as Unix times to be meant so.
    let compact = matches!(text.len(), 12 | 14) && text.starts_with("20") && text.parse::<u64>().is_ok();
    if text.parse::<f64>().is_ok() && !compact {
        return None;
    }
    let seconds = match with_formats(text, &YEAR_FIRST).or_else(|| with_formats(text, &PLAIN)) {
        Some(seconds) => seconds,
        None => match (with_formats(text, &DAY_FIRST), with_formats(text, &MONTH_FIRST)) {
            (Some(day_first), Some(month_first)) if day_first != month_first => match order() {
                Some(DateOrder::DayFirst) => day_first,
                Some(DateOrder::MonthFirst) => month_first,
                None => return Some(Err("could have the day or the month first; write it as year-month-day")),
            },
            (day_first, month_first) => day_first.or(month_first)?,
        },
    };
    Some(checked(seconds as f64))
}

/// Unix seconds, or the milli-, micro- or nanoseconds that the size of the number gives away.
pub(super) fn from_number(number: Option<f64>) -> Parsed {
    let number = number.ok_or("is neither Unix seconds nor a time such as 2024-01-31T12:00:00Z")?;
    if (30_000.0..80_000.0).contains(&number) && number.fract() != 0.0 {
        return Err("looks like a spreadsheet's day number; format the column as a date and time");
    }
    checked([1e9, 1e6, 1e3].into_iter().find(|unit| number >= unit * 1e8).map_or(number, |unit| number / unit))
}

fn checked(seconds: f64) -> Parsed {
    // The millisecond makes up for the rounding of nanoseconds.
    if seconds < LATEST { Ok(UnixTime((seconds + 1e-3) as u64)) } else { Err("lies too far in the future") }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Parsed {
        from_date(text, || None).unwrap_or_else(|| from_number(text.parse().ok()))
    }

    #[test]
    fn every_usual_spelling_is_the_same_time() {
        let spellings = "1700000400|1700000400.25|1700000400000|1700000400000000000|2023-11-14T22:20:00Z|\
            2023-11-14 22:20|2023-11-14T22:20:00.000+00:00|2023-11-15T03:50:00+05:30|2023-11-14 23:20:00+01|\
            2023-11-14T17:20:00-0500|2023-11-14 22:20:00 UTC|2023/11/14 22:20:00|14.11.2023 22:20|14/11/2023 22:20|\
            11/14/2023 10:20 PM|11/14/2023, 10:20:00 PM|14 Nov 2023 22:20|14-Nov-2023 22:20:00|\
            November 14, 2023 22:20|Tue, 14 Nov 2023 22:20:00 GMT|20231114T222000Z|20231114222000";
        for text in spellings.split('|') {
            assert_eq!(parse(text), Ok(UnixTime(1_700_000_400)), "{text}");
        }
        assert_eq!(parse("1970-01-02"), Ok(UnixTime(86_400)));
    }

    #[test]
    fn the_order_of_day_and_month_is_never_guessed() {
        assert!(parse("01/02/1970").is_err());
        assert_eq!(from_date("01/02/1970", || shown_order("01/13/1970")), Some(Ok(UnixTime(86_400))));
        assert_eq!(from_date("02/01/1970", || shown_order("13/01/1970")), Some(Ok(UnixTime(86_400))));
    }

    #[test]
    fn what_is_no_time_is_refused() {
        for text in ["45244.93", "14/11/23 22:20", "2023-02-30", "2023-11-14 22:20 EST", "2023-11-14 25:00", "1e30"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
