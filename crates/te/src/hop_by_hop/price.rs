//! The price of a link.
//!
//! It is the share of packets that the queue marked or dropped, which unlike their number means the same on links of
//! any speed, and which is what TCP sets its rate by. The average is over a sliding window and not exponential, so that
//! it is exactly zero again soon after congestion ends: zero is what sends traffic back to the shortest path.

use std::collections::VecDeque;

use super::Settings;

/// What happened on a link in one interval.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    /// The packets offered to its queue.
    pub packets: f64,
    /// Those of them that were marked or dropped.
    pub congested: f64,
    /// What it sent, as a fraction of its capacity.
    pub utilisation: f64,
}

#[derive(Default)]
pub(super) struct Price {
    window: VecDeque<Sample>,
    pub(super) value: f64,
}

impl Price {
    pub(super) fn observe(&mut self, sample: Sample, settings: &Settings) {
        self.window.push_front(sample);
        self.window.truncate(settings.ticks(settings.price_window) as usize);
        let sum = |field: fn(&Sample) -> f64| self.window.iter().map(field).sum::<f64>();
        let congested = sum(|sample| sample.congested) / sum(|sample| sample.packets).max(1.0);
        self.value = match settings.headroom {
            None => congested,
            // Zero up to the headroom and 1 at capacity. Beyond it, what did not fit still tells full links apart.
            Some(headroom) => {
                let offered = sum(|sample| sample.utilisation) / self.window.len() as f64 * (1.0 + congested);
                ((offered - (1.0 - headroom)) / headroom).max(0.0).powi(2) + congested
            }
        };
    }
}
