//! Rates and instants.

use std::{fmt, ops::Add, time::Duration};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A rate in bits per second.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Serialize, Deserialize, JsonSchema)]
pub struct Bps(pub f64);

impl Bps {
    /// The mean rate of `bytes` sent in `duration`; zero when no time has passed.
    pub fn of(bytes: u64, duration: Duration) -> Self {
        if duration.is_zero() { Self(0.0) } else { Self(bytes as f64 * 8.0 / duration.as_secs_f64()) }
    }

    /// The rate in Mbit/s, the unit that transit is priced in.
    pub fn mbps(self) -> f64 {
        self.0 / 1e6
    }
}

impl fmt::Display for Bps {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [(1e12, "Tbps"), (1e9, "Gbps"), (1e6, "Mbps"), (1e3, "kbps")];
        let (scale, unit) = units.into_iter().find(|(scale, _)| self.0 >= scale * 0.9995).unwrap_or((1.0, "bps"));
        let value = self.0 / scale;
        let decimals = if value >= 99.95 || scale == 1.0 { 0 } else { 1 + usize::from(value < 9.995) };
        f.pad(&format!("{value:.decimals$}{unit}"))
    }
}

/// Seconds since 1970-01-01 00:00 UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
pub struct UnixTime(pub u64);

impl UnixTime {
    /// The time that has passed since `earlier`; zero if that lies ahead.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_secs(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for UnixTime {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_secs()))
    }
}
