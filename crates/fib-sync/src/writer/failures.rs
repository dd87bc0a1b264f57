//! Counts failures, and logs a few of each burst.

use std::fmt;
use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_secs(10);
const LINES_PER_WINDOW: u64 = 5;

#[derive(Default)]
pub(super) struct Failures {
    pub(super) count: u64,
    pub(super) last: Option<String>,
    /// When the current window began, and the count at that time.
    window: Option<(Instant, u64)>,
}

impl Failures {
    pub(super) fn report(&mut self, what: fmt::Arguments<'_>) {
        let now = Instant::now();
        let window = self.window.filter(|(start, _)| now - *start < WINDOW).unwrap_or((now, self.count));
        self.window = Some(window);
        self.count += 1;
        let what = self.last.insert(what.to_string());
        match self.count - window.1 {
            ..LINES_PER_WINDOW => tracing::warn!(total = self.count, "{what}"),
            LINES_PER_WINDOW => {
                tracing::warn!(total = self.count, "{what}; more such failures are only counted for now")
            }
            _ => {}
        }
    }
}
