//! The moves in force and the tabu list.
//!
//! The paper has one list for both, since it undoes a move when its tabu ends. Here a move stays while it is useful,
//! and a prefix that was returned to BGP is tabu like any other that moved.

use std::{collections::BTreeMap, time::Duration};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::Move;
use crate::{LinkId, LinkName, Links, Paths, Reason, UnixTime};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Held {
    pub link: LinkName,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub backup: Option<LinkName>,
    pub reason: Reason,
}

impl Held {
    pub(super) fn links(&self) -> impl Iterator<Item = &LinkName> {
        std::iter::once(&self.link).chain(&self.backup)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Moves {
    pub held: BTreeMap<IpNet, Held>,
    /// When each prefix last moved.
    tabu: BTreeMap<IpNet, UnixTime>,
}

/// The link of this name, if steering can select it.
pub(super) fn eligible(links: &Links, name: &LinkName, paths: Option<Paths>) -> Option<LinkId> {
    links.find(name.as_str()).filter(|&id| paths.is_some_and(|paths| paths.eligible.contains(id)))
}

impl Moves {
    /// Makes a move by choice, which starts its tabu.
    pub(super) fn make(&mut self, now: UnixTime, change: &Move) {
        self.tabu.insert(change.prefix, now);
        let Move { prefix, to, backup, reason } = change.clone();
        match to {
            Some(link) => self.held.insert(prefix, Held { link, backup, reason }),
            None => self.held.remove(&prefix),
        };
    }

    /// Ends a move by necessity. The prefix is free to move again, as the link it falls to may not have room for it.
    pub(super) fn end(&mut self, prefix: IpNet, reason: Reason) -> Move {
        self.held.remove(&prefix);
        self.tabu.remove(&prefix);
        Move::release(prefix, reason)
    }

    pub(super) fn is_tabu(&self, prefix: IpNet) -> bool {
        self.tabu.contains_key(&prefix)
    }

    pub(super) fn tabu(&self) -> impl Iterator<Item = (IpNet, UnixTime)> {
        self.tabu.iter().map(|(&prefix, &moved)| (prefix, moved))
    }

    pub(super) fn moved_at(&self, prefix: IpNet) -> Option<UnixTime> {
        self.tabu.get(&prefix).copied()
    }

    pub(super) fn expire(&mut self, now: UnixTime, tabu: Duration) {
        self.tabu.retain(|_, moved| {
            // A clock that is set back must not lengthen a tabu without bound.
            *moved = now.min(*moved);
            now.since(*moved) < tabu
        });
    }
}
