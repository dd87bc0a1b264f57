//! What the operator can tune.

use std::time::Duration;

/// How much of a destination's traffic moves in one interval.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    /// More while prices stay far apart, less once they cross.
    Adaptive,
    /// Always this fraction. The paper has 0.001.
    Fixed(f64),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// Between two probes of a next hop in use, and between two steps. At least the longest round trip.
    pub probe_interval: Duration,
    /// Between two probes of a next hop that carries nothing.
    pub idle_probe_interval: Duration,
    /// What a link's price is averaged over.
    pub price_window: Duration,
    /// The fraction of each link to keep free. Without it, only marks and drops have a price.
    pub headroom: Option<f64>,
    pub step: Step,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            probe_interval: Duration::from_millis(200),
            idle_probe_interval: Duration::from_secs(10),
            price_window: Duration::from_secs(1),
            headroom: None,
            step: Step::Adaptive,
        }
    }
}

impl Settings {
    /// A time in probe intervals, which are the controller's only clock. At least one.
    pub(super) fn ticks(&self, time: Duration) -> u64 {
        (time.div_duration_f64(self.probe_interval).round() as u64).max(1)
    }
}
