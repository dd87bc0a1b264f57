//! Paths that a neighbor has yet to confirm: after a restart (RFC 4724, RFC 9494) or during a refresh (RFC 7313).
//!
//! Each path records the epoch of its source in which it was last announced. Marking a full table stale is therefore
//! one increment, and only the removal walks the table.

use bgp_wire::Family;

use crate::{Rib, Source, SourceId, family_index};

/// Epochs wrap, so a path that has gone unconfirmed through this many is removed before it could look new again.
const OLDEST: u8 = 32;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Epoch(u8);

impl Epoch {
    pub(crate) fn is_before(self, other: Self) -> bool {
        (other.0.wrapping_sub(self.0) as i8) > 0
    }
}

impl Rib {
    /// Stops exporting to a source whose paths stay.
    pub fn end_export(&mut self, id: SourceId) {
        for (out, table) in self.outs.iter_mut().zip(&mut self.tables) {
            out.remove(&mut self.store, table, id);
        }
    }

    /// A source has come back, perhaps with another identity.
    pub fn resume_source(&mut self, id: SourceId, source: Source) {
        if std::mem::replace(&mut self.store.sources[id.0.into()].source, source) != self.store.source(id).source {
            self.sweep.request().everything = true;
        }
    }

    /// Every path that the source has now is stale until announced again.
    pub fn mark_stale(&mut self, id: SourceId, family: Family) {
        let Some(index) = family_index(family) else { return };
        let state = &mut self.store.sources[id.0.into()];
        // A neighbor that keeps restarting gets no new allowance for each time.
        state.stale[index] = state.counts[index].received.min(state.import.limit.map_or(0, |limit| limit.limit));
        let epoch = &mut state.epochs[index];
        epoch.0 = epoch.0.wrapping_add(1);
        if epoch.0.is_multiple_of(OLDEST) {
            let kept = Epoch(epoch.0.wrapping_sub(OLDEST));
            self.sweep.request().purge.entry((id, index)).or_insert(kept);
        }
    }

    /// The stale paths become a last resort, and those that forbid this go.
    pub fn demote_stale(&mut self, id: SourceId, family: Family) {
        let Some(index) = family_index(family) else { return };
        let state = &mut self.store.sources[id.0.into()];
        state.demoted_before[index] = Some(state.epochs[index]);
        self.sweep.request().reimport.insert(id);
    }

    pub fn purge_stale(&mut self, id: SourceId, family: Family) {
        let Some(index) = family_index(family) else { return };
        let state = &mut self.store.sources[id.0.into()];
        state.demoted_before[index] = None;
        self.sweep.request().purge.insert((id, index), state.epochs[index]);
    }
}
