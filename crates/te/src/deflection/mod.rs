//! Deflection: moves traffic off a congested link within milliseconds, and back when the link has room.
//!
//! It follows Zhu, Li, Liu, Li and Wu, "TED: Inter-domain Traffic Engineering via Deflection" (2014). The
//! [`Controller`] holds the state; the daemon and the simulation both drive it.

mod choices;
mod controller;
mod gauge;
mod placement;
mod relief;
mod traffic;

use std::time::Duration;

pub use choices::{Audience, Choices, Routes, Toward};
pub use controller::Controller;
pub use gauge::{Condition, Reading, Signal};
pub use placement::BUCKETS;
pub use traffic::Sample;

use crate::Mode;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub mode: Mode,
    /// The fill of its queue at which a link is congested.
    pub queue_threshold: f64,
    /// The utilisation at which a link is congested.
    pub utilisation_threshold: f64,
    /// The utilisation that a congested link is brought down to, and an alternative is filled up to.
    pub target_utilisation: f64,
    /// The least time that deflected traffic stays where it is. It doubles with each further move of a prefix.
    pub hold: Duration,
    pub max_prefixes: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            mode: Mode::default(),
            queue_threshold: 0.6,
            utilisation_threshold: 0.95,
            target_utilisation: 0.85,
            hold: Duration::from_secs(1),
            max_prefixes: 1000,
        }
    }
}
