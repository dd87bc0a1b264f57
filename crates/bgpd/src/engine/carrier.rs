//! Sessions as they look to a module that keeps the routes of its own families, outside the RIB.
//!
//! A module adds its families to a neighbor's configuration, and holds a [`Carrier`] for them. On each turn of the
//! engine it asks what has happened, and then sends what its neighbors lack. Sending may be refused while a neighbor
//! is not reading; the engine takes another turn when there is room again. So a module that sends the difference
//! between what it wants and what it has sent needs no queue.

use std::collections::BTreeMap;

use bgp_wire::{Codec, Family, Update};

use super::neighbors::{Established, Neighbors};
use crate::config::NeighborKey;
use crate::net::{Command, Output, SessionId};

/// What a neighbor said of a family that the RIB does not hold.
pub(super) enum Said {
    /// It may concern other families as well.
    Update(Update),
    Refresh(Family),
}

pub(super) enum News {
    /// A session began that has at least one of the families.
    Up,
    Said(Said),
    Down,
}

pub(super) struct Carrier {
    families: &'static [Family],
    sessions: BTreeMap<NeighborKey, SessionId>,
}

impl Said {
    fn concerns(&self, wanted: impl Fn(&Family) -> bool) -> bool {
        match self {
            Self::Refresh(family) => wanted(family),
            Self::Update(update) => concerns(update, wanted),
        }
    }
}

pub(super) fn concerns(update: &Update, wanted: impl Fn(&Family) -> bool) -> bool {
    let lists = update.withdrawn.iter().chain(update.announced.iter().map(|announced| &announced.nlri));
    lists.map(|list| list.family()).chain(update.end_of_rib).any(|family| wanted(&family))
}

impl Carrier {
    pub(super) fn new(families: &'static [Family]) -> Self {
        Self { families, sessions: BTreeMap::new() }
    }

    /// What has happened since the last call, in order for each neighbor. Call it on every turn.
    pub(super) fn poll(&mut self, neighbors: &mut Neighbors) -> Vec<(NeighborKey, News)> {
        let ended = self.sessions.extract_if(.., |key, id| neighbors.up(key).is_none_or(|up| up.session.id != *id));
        let mut news: Vec<_> = ended.map(|(key, _)| (key, News::Down)).collect();
        let ours = |family: &Family| self.families.contains(family);
        for (key, neighbor) in &mut neighbors.all {
            let Some(up) = neighbor.up.as_mut().filter(|up| up.session.terms.families.iter().any(ours)) else {
                continue;
            };
            if self.sessions.insert(key.clone(), up.session.id).is_none() {
                news.push((key.clone(), News::Up));
            }
            news.extend(up.said.extract_if(.., |said| said.concerns(ours)).map(|said| (key.clone(), News::Said(said))));
        }
        news
    }

    /// Has `write` append UPDATEs and count them. It is not called if the session has ended or has no room.
    pub(super) fn send(
        &self,
        neighbors: &Neighbors,
        key: &NeighborKey,
        write: impl FnOnce(&Codec, &mut Vec<u8>) -> usize,
    ) {
        let current = |up: &&Established| self.sessions.get(key) == Some(&up.session.id);
        let Some((neighbor, up)) = neighbors.all.get(key).zip(neighbors.up(key).filter(current)) else { return };
        let Ok(permit) = up.session.permits.clone().try_acquire_owned() else { return };
        let mut bytes = Vec::new();
        let messages = write(&up.session.terms.send, &mut bytes);
        if messages > 0 {
            neighbor.task.send(Command::Send(up.session.id, Output::Encoded { bytes, messages }, permit));
        }
    }
}
