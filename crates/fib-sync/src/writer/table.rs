//! The desired routes: per prefix, four bytes in a tree bitmap that name a group and say what the kernel has.

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;

use super::groups::Slot;
use crate::{Protocol, TableId};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    /// Not in the kernel.
    Waiting,
    Installed,
    /// Installed, but not yet seen by the current scan.
    Unconfirmed,
    /// The last write failed, so the kernel may hold anything.
    Failed,
}

impl State {
    pub(super) fn is_installed(self) -> bool {
        matches!(self, Self::Installed | Self::Unconfirmed)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Entry(u32);

impl Entry {
    pub(super) fn new(slot: Slot, state: State) -> Self {
        Self(slot.0 << 2 | state as u32)
    }

    pub(super) fn slot(self) -> Slot {
        Slot(self.0 >> 2)
    }

    pub(super) fn state(self) -> State {
        [State::Waiting, State::Installed, State::Unconfirmed, State::Failed][self.0 as usize & 3]
    }
}

/// A prefix in a table.
pub(super) type Place = (TableId, IpNet);

/// The entries of all tables, counted by state.
pub(super) struct Tables {
    /// Sorted. A private table is here from its first route on.
    tables: Vec<(TableId, JointPrefixMap<IpNet, Entry>)>,
    protocol: Protocol,
    counts: [usize; 4],
}

impl Tables {
    pub(super) fn new(ids: &[TableId], protocol: Protocol) -> Self {
        let ids: std::collections::BTreeSet<_> = ids.iter().collect();
        Self { tables: ids.into_iter().map(|id| (*id, JointPrefixMap::new())).collect(), protocol, counts: [0; 4] }
    }

    fn position(&self, table: TableId) -> Option<usize> {
        self.tables.binary_search_by_key(&table, |(id, _)| *id).ok()
    }

    pub(super) fn manages(&self, table: TableId) -> bool {
        self.protocol.owns(table.0) || self.position(table).is_some()
    }

    pub(super) fn count(&self, state: State) -> usize {
        self.counts[state as usize]
    }

    pub(super) fn len(&self) -> usize {
        self.counts.iter().sum()
    }

    pub(super) fn get(&self, (table, prefix): Place) -> Option<Entry> {
        self.tables[self.position(table)?].1.get(&prefix).copied()
    }

    /// Sets or removes an entry, and returns the old one.
    pub(super) fn set(&mut self, (table, prefix): Place, entry: Option<Entry>) -> Option<Entry> {
        if self.protocol.owns(table.0) && self.position(table).is_none() {
            self.tables.insert(self.tables.partition_point(|(id, _)| *id < table), (table, JointPrefixMap::new()));
        }
        let position = self.position(table)?;
        let entries = &mut self.tables[position].1;
        let old = match entry {
            Some(entry) => {
                self.counts[entry.state() as usize] += 1;
                entries.insert(prefix, entry)
            }
            None => entries.remove(&prefix),
        };
        old.inspect(|old| self.counts[old.state() as usize] -= 1)
    }

    /// Gives every entry the state that `next` returns for it.
    pub(super) fn update(&mut self, mut next: impl FnMut(Place, Entry) -> State) {
        for (table, entries) in &mut self.tables {
            for (prefix, entry) in entries.iter_mut() {
                let state = next((*table, prefix), *entry);
                self.counts[entry.state() as usize] -= 1;
                self.counts[state as usize] += 1;
                *entry = Entry::new(entry.slot(), state);
            }
        }
    }

    pub(super) fn remove_where(&mut self, mut remove: impl FnMut(Entry) -> bool) {
        for (_, entries) in &mut self.tables {
            entries.retain(|_, entry| {
                let removed = remove(*entry);
                self.counts[entry.state() as usize] -= usize::from(removed);
                !removed
            });
        }
    }

    /// The entries in order, from just after `cursor`.
    pub(super) fn after(&self, cursor: Option<Place>) -> impl Iterator<Item = (Place, Entry)> {
        let first = cursor.map(|(table, _)| table);
        self.tables.iter().filter(move |(table, _)| Some(*table) >= first).flat_map(move |(table, entries)| {
            let rest = match cursor {
                Some((first, prefix)) if first == *table => entries.iter_from(&prefix, false),
                _ => entries.iter(),
            };
            rest.map(|(prefix, entry)| ((*table, prefix), *entry))
        })
    }
}
