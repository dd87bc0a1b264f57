//! Labels and ranges for the axes of plots.

use super::page::Series;

/// A number with the decimals it needs, up to three.
pub(crate) fn number(value: &f64) -> String {
    format!("{value:.3}").trim_end_matches('0').trim_end_matches('.').to_owned()
}

/// A label for whole numbers only.
pub(crate) fn count(value: &f64) -> String {
    if number(value).contains('.') { String::new() } else { number(value) }
}

/// From `floor` to a little above the highest point.
pub(crate) fn range_from(floor: f64, series: &[Series]) -> std::ops::Range<f64> {
    let highest = series.iter().flat_map(|series| &series.points).map(|point| point.1).fold(floor, f64::max);
    floor..floor + ((highest - floor) * 1.05).max(0.01)
}
