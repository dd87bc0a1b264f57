//! The neighbor key `bfd`.

use std::num::NonZeroU8;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;
use session::bfd::Timers;

use super::values::Time;

/// What BIRD's and FRR's defaults keep up with.
const DEFAULT_INTERVAL: Duration = Duration::from_millis(300);
const DEFAULT_MULTIPLIER: NonZeroU8 = NonZeroU8::new(3).unwrap();

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Bfd {
    pub(crate) timers: Timers,
    pub(crate) multihop: bool,
}

#[derive(Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct BfdSection {
    interval: Option<Time>,
    multiplier: Option<NonZeroU8>,
    multihop: Option<bool>,
}

impl BfdSection {
    /// `hops` is how far away the BGP session allows the neighbor to be.
    pub(super) fn check(&self, hops: u8) -> Result<Bfd, &'static str> {
        let interval = self.interval.map_or(DEFAULT_INTERVAL, |time| time.0);
        if !(Duration::from_millis(5)..=Duration::from_secs(60)).contains(&interval) {
            return Err("the BFD `interval` lies between \"5ms\" and \"60s\"");
        }
        let timers = Timers { interval, multiplier: self.multiplier.unwrap_or(DEFAULT_MULTIPLIER) };
        Ok(Bfd { timers, multihop: self.multihop.unwrap_or(hops > 1) })
    }
}
