//! A routing table for each inner link, so that no packet goes back to the neighbor it came from.
//!
//! A rule sends what arrives on the link to its table. The kernel does not compare prefix lengths across tables, so
//! each has every prefix of the main table: with a group that leaves the neighbor out if the prefix leaves by another
//! router, and else with a `throw` route that hands the lookup on. Beneath them lies an `unreachable` default, so a
//! packet with no safe hop is dropped and does not fall through to the main table.
//!
//! The tables follow the main one prefix by prefix. When a table comes or goes, or a next hop changes its owner, all
//! prefixes are walked, a page at a time.

use std::collections::{BTreeMap, BTreeSet};

use fib_sync::{Change, Family, Gateway, Kernel, Rule, RuleAction, Source, TableId, Target};
use flow::InterfaceName;
use foldhash::HashMap;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use rib::{Hop, Rib};

use super::interior::{self, Exit, Owners};
use crate::engine::forwarding::{Forwarder, Owner};

/// Prefixes to a batch.
const PAGE: usize = 2048;

/// What the main table is made of.
#[derive(Clone, Copy)]
pub(super) struct Main<'a> {
    pub(super) rib: &'a Rib,
    pub(super) kernel: &'a Kernel,
    pub(super) owners: &'a Owners,
    /// Of our routes.
    pub(super) metric: u32,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Filling,
    Consulted,
    Emptying,
}

struct Table {
    id: TableId,
    stage: Stage,
    /// Each with its number.
    groups: BTreeMap<Exit, (u32, Option<Vec<Gateway>>)>,
}

#[derive(Default)]
pub(super) struct Tables {
    tables: BTreeMap<InterfaceName, Table>,
    /// The prefixes to look at again.
    due: BTreeSet<IpNet>,
    /// A walk is under way, and has come this far.
    walk: Option<Option<IpNet>>,
    /// The prefixes that others have routes for.
    foreign: BTreeSet<IpNet>,
    /// What each next hop led to when its routes were written.
    written: HashMap<Hop, Option<Exit>>,
    /// The exits that routes have named since the last walk began.
    named: BTreeSet<Exit>,
    last_group: u32,
    changes: Vec<Change>,
}

fn rules(interface: InterfaceName, table: TableId) -> [Rule; 2] {
    let rule = |family| Rule::new(family, Owner::HopByHop.priority(0), RuleAction::Lookup(table));
    Family::BOTH.map(|family| Rule { iif: Some(interface.to_string()), ..rule(family) })
}

impl Tables {
    pub(super) fn configure(&mut self, interfaces: &[InterfaceName], forwarder: &Forwarder, kernel: &Kernel) {
        let mut changed = false;
        for (name, table) in self.tables.iter_mut().filter(|(name, _)| !interfaces.contains(name)) {
            self.changes.extend(rules(*name, table.id).map(Change::RemoveRule));
            (table.stage, changed) = (Stage::Emptying, true);
        }
        for &name in interfaces {
            let mut ids = (0..=u16::MAX).map(|number| forwarder.table(Owner::HopByHop, number));
            let Some(id) = ids.find(|id| self.tables.values().all(|table| table.id != *id)) else { continue };
            let table =
                self.tables.entry(name).or_insert(Table { id, stage: Stage::Emptying, groups: BTreeMap::new() });
            if table.stage == Stage::Emptying {
                (table.stage, changed) = (Stage::Filling, true);
            }
        }
        if changed {
            self.review_foreign(kernel);
            self.begin_walk();
        }
    }

    fn begin_walk(&mut self) {
        self.due.extend(self.foreign.iter().copied().chain([Ipv4Net::default().into(), Ipv6Net::default().into()]));
        self.walk = Some(None);
        self.written.clear();
        self.named.clear();
    }

    pub(super) fn is_walking(&self) -> bool {
        self.walk.is_some()
    }

    /// The main table's route for this prefix may have changed.
    pub(super) fn review(&mut self, prefix: IpNet) {
        self.due.extend((!self.tables.is_empty()).then_some(prefix));
    }

    /// Any route of the kernel or of another program may have changed.
    pub(super) fn review_foreign(&mut self, kernel: &Kernel) {
        if !self.tables.is_empty() {
            self.due.extend(kernel.all_sources().map(|(prefix, _)| prefix).chain(self.foreign.iter().copied()));
        }
    }

    pub(super) fn review_owners(&mut self, owners: &Owners) {
        if self.written.iter().any(|(hop, exit)| owners.exit(&[*hop]) != *exit) {
            self.begin_walk();
        }
    }

    pub(super) fn has_work(&self) -> bool {
        self.is_walking() || !self.due.is_empty()
    }

    /// Does a page of the routes that are due. The groups that they name are for [`Self::weigh`] to fill.
    pub(super) fn work(&mut self, main: Main<'_>) {
        let mut page: Vec<IpNet> = std::iter::from_fn(|| self.due.pop_first()).take(PAGE).collect();
        let mut walked = false;
        if let Some(last) = self.walk.filter(|_| page.len() < PAGE) {
            let more: Vec<IpNet> = main.rib.prefixes_after(last).take(PAGE).collect();
            (self.walk, walked) = (Some(more.last().copied()), more.len() < PAGE);
            page.extend(more);
        }
        page.into_iter().for_each(|prefix| self.write(prefix, main));
        if walked {
            self.end_walk();
        }
    }

    fn write(&mut self, prefix: IpNet, main: Main<'_>) {
        let (hops, foreign) = (main.rib.forwarding_hops(prefix), main.kernel.sources(prefix));
        self.written.extend(hops.iter().map(|hop| (*hop, main.owners.exit(&[*hop]))));
        _ = if foreign.is_empty() { self.foreign.remove(&prefix) } else { self.foreign.insert(prefix) };
        let wins = |source: &Source| !matches!(source, Source::Route { metric, .. } if *metric > main.metric);
        let exit = main.owners.exit(&hops).filter(|_| !foreign.iter().any(wins));
        self.named.extend(exit);
        for table in self.tables.values_mut() {
            let target = match exit {
                _ if table.stage == Stage::Emptying => None,
                Some(exit) => {
                    let (number, _) = table.groups.entry(exit).or_insert_with(|| {
                        self.last_group = self.last_group.wrapping_add(1);
                        (self.last_group, None)
                    });
                    Some(Target::Group(Owner::HopByHop.group(*number)))
                }
                None if hops.is_empty() && foreign.is_empty() => {
                    (prefix.prefix_len() == 0).then_some(Target::Unreachable)
                }
                None => Some(Target::Throw),
            };
            self.changes.push(Change::Route { table: table.id, prefix, target });
        }
    }

    fn end_walk(&mut self) {
        self.walk = None;
        for (name, table) in &mut self.tables {
            let unused =
                table.groups.extract_if(.., |exit, _| table.stage == Stage::Emptying || !self.named.contains(exit));
            self.changes.extend(unused.map(|(_, (number, _))| Change::RemoveGroup(Owner::HopByHop.group(number))));
            if table.stage == Stage::Filling {
                self.changes.extend(rules(*name, table.id).map(Change::AddRule));
                table.stage = Stage::Consulted;
            }
        }
        self.tables.retain(|_, table| table.stage != Stage::Emptying);
    }

    /// Gives every group its gateways, and returns all that has changed, the groups ahead of their routes.
    pub(super) fn weigh(&mut self, gateways: impl Fn(InterfaceName, Exit) -> Vec<Gateway>) -> Vec<Change> {
        let mut changes = Vec::new();
        for (&name, table) in self.tables.iter_mut().filter(|(_, table)| table.stage != Stage::Emptying) {
            for (&exit, (number, known)) in &mut table.groups {
                let now = gateways(name, exit);
                if known.as_ref() != Some(&now) {
                    changes.push(Change::Group(Owner::HopByHop.group(*number), interior::group(now.clone())));
                    *known = Some(now);
                }
            }
        }
        changes.append(&mut self.changes);
        changes
    }
}
