//! Route flap damping (RFC 2439): a path that keeps changing is set aside until it has been quiet for a while.

use std::time::Duration;

use foldhash::HashMap;
use ipnet::IpNet;

use crate::{Rib, SourceId, prefix_index};

/// The customary penalties, which the thresholds of RFC 7196 assume.
pub(crate) const WITHDRAWAL: f32 = 1000.0;
pub(crate) const CHANGE: f32 = 500.0;
/// Some 20 MB, and a walk of milliseconds. So many paths flap at once only in an outage, which damping would prolong.
const MAX_HISTORY: usize = 400_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Damping {
    pub half_life: Duration,
    pub suppress: u32,
    pub reuse: u32,
    pub max_suppress: Duration,
}

impl Damping {
    /// The penalty from which decay to `reuse` takes `max_suppress`.
    pub fn ceiling(&self) -> f32 {
        self.reuse as f32 * self.max_suppress.div_duration_f32(self.half_life).exp2()
    }
}

/// A source, a prefix and a path identifier.
pub(crate) type Key = (SourceId, IpNet, u32);

#[derive(Default)]
pub(crate) struct Flaps {
    /// The penalty, and whether the path is suppressed.
    history: HashMap<Key, (f32, bool)>,
}

impl Flaps {
    pub(crate) fn charge(&mut self, key: Key, penalty: f32, damping: &Damping) {
        if self.history.len() >= MAX_HISTORY && !self.history.contains_key(&key) {
            return;
        }
        let (sum, suppressed) = self.history.entry(key).or_default();
        *sum = damping.ceiling().min(*sum + penalty);
        *suppressed |= *sum > damping.suppress as f32;
    }

    #[inline]
    pub(crate) fn suppresses(&self, key: impl FnOnce() -> Key) -> bool {
        !self.history.is_empty() && self.history.get(&key()).is_some_and(|(_, suppressed)| *suppressed)
    }

    pub(crate) fn penalty(&self, key: Key) -> Option<u32> {
        self.history.get(&key).map(|(sum, _)| *sum as u32)
    }

    pub(crate) fn forget(&mut self, source: SourceId) {
        self.history.retain(|key, _| key.0 != source);
    }
}

impl Rib {
    /// Lets time pass for every penalty, and takes back the paths that have been quiet for long enough.
    pub fn decay(&mut self, elapsed: Duration) {
        let (store, mut reused) = (&mut self.store, Vec::new());
        store.flaps.history.retain(|&(source, prefix, _), (sum, suppressed)| {
            let damping = store.sources[source.0.into()].import.damping;
            let reuse = damping.map_or(f32::INFINITY, |damping| damping.reuse as f32);
            *sum /= damping.map_or(1.0, |damping| elapsed.div_duration_f32(damping.half_life).exp2());
            if *sum < reuse && std::mem::take(suppressed) {
                reused.push(prefix);
            }
            *sum >= reuse / 2.0
        });
        for prefix in reused {
            let table = &mut self.tables[prefix_index(prefix)];
            table.prefixes.id(prefix).into_iter().for_each(|id| table.reconsider(store, id));
        }
    }
}
