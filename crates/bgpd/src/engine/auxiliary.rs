//! The auxiliary FIB: a kernel table that is consulted before the regular one, for the few prefixes that leave by
//! other ways than their route's.
//!
//! The kernel does not compare prefix lengths across tables, so a /16 here would hide a /24 there. Every regular route
//! inside one of ours therefore gets a `throw` route here, which sends the lookup on. Throws are written before the
//! route that needs them and removed after it, and they follow the regular table as it changes.
//!
//! Each prefix has a resilient group of its own, so a change of its shares moves only the flows that must move.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv6Addr};

use fib_sync::{Change, Family, Group, Kernel, Member, Rule, RuleAction, TableId, Target};
use ipnet::IpNet;
use prefix_trie::joint::{JointPrefixMap, JointPrefixSet};
use rib::Rib;
use te::deflection::BUCKETS;

use super::Engine;
use super::forwarding::Owner;

/// This many throw routes take the kernel some 20 ms.
const MOST_THROWS: usize = 4096;
const LINK_LOCAL: IpNet = IpNet::new_assert(IpAddr::V6(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0)), 10);

/// The routes of the regular table: ours, and those of the kernel and of other programs.
#[derive(Clone, Copy)]
pub(super) struct Regular<'a> {
    pub(super) rib: &'a Rib,
    pub(super) kernel: &'a Kernel,
}

impl Regular<'_> {
    fn has(self, prefix: IpNet) -> bool {
        self.rib.longest_match(prefix) == Some(prefix) || self.kernel.routes_within(prefix).next() == Some(prefix)
    }

    /// The prefixes inside another that may have a route.
    fn within(self, prefix: IpNet) -> impl Iterator<Item = IpNet> {
        let ours = self.rib.prefixes_after(Some(prefix)).take_while(move |inner| prefix.contains(inner));
        ours.chain(self.kernel.routes_within(prefix))
    }

    /// A prefix with more routes inside it cannot be put in the auxiliary FIB in good time.
    pub(super) fn has_few_within(self, prefix: IpNet) -> bool {
        self.within(prefix).nth(MOST_THROWS).is_none()
    }
}

pub(super) struct Auxiliary {
    owner: Owner,
    table: TableId,
    /// Each with the number of its group.
    routes: JointPrefixMap<IpNet, (u32, Vec<Member>)>,
    throws: JointPrefixSet<IpNet>,
    /// Addresses that always follow the regular table.
    exempt: BTreeSet<IpNet>,
    next_group: u32,
    consulted: bool,
    changes: Vec<Change>,
}

impl Auxiliary {
    pub(super) fn new(owner: Owner, table: TableId) -> Self {
        let (routes, throws, changes) = Default::default();
        Self { owner, table, routes, throws, exempt: [LINK_LOCAL].into(), next_group: 0, consulted: false, changes }
    }

    /// Has the kernel consult the table. Its first rule makes it rebuild a full table, so do this before it is urgent.
    pub(super) fn prepare(&mut self) {
        if !std::mem::replace(&mut self.consulted, true) {
            let rule = |family| Rule::new(family, self.owner.priority(0), RuleAction::Lookup(self.table));
            self.changes.extend(Family::BOTH.map(rule).map(Change::AddRule));
        }
    }

    /// Sends a prefix over these members, or with none by its regular route again. It is cheap to repeat.
    pub(super) fn set(&mut self, prefix: IpNet, members: Vec<Member>, regular: Regular<'_>) {
        let known = self.routes.get(&prefix);
        if known.map_or(members.is_empty(), |(_, known)| *known == members) {
            return;
        }
        let (is_new, number) = (known.is_none(), known.map_or(self.next_group, |(number, _)| *number));
        let group = self.owner.group(number);
        if members.is_empty() {
            self.routes.remove(&prefix);
            let covered = self.routes.get_spm(&prefix).is_some();
            self.route(prefix, covered.then_some(Target::Throw));
            if covered {
                self.throws.insert(prefix);
            }
            self.changes.push(Change::RemoveGroup(group));
            self.throws.children(&prefix).collect::<Vec<_>>().into_iter().for_each(|inner| self.review(inner, regular));
            return;
        }
        self.prepare();
        self.changes.push(Change::Group(group, Group::resilient(members.clone(), BUCKETS)));
        self.routes.insert(prefix, (number, members.clone()));
        // An outer packet must not be taken into its own tunnel.
        for member in members {
            if let Member::Tunnel { tunnel, .. } = member
                && self.exempt.insert(tunnel.tail_end.into())
            {
                self.review(tunnel.tail_end.into(), regular);
            }
        }
        if is_new {
            self.next_group = self.next_group.wrapping_add(1);
            self.throws.remove(&prefix);
            let exempt: Vec<IpNet> = self.exempt.iter().copied().filter(|inner| prefix.contains(inner)).collect();
            regular.within(prefix).chain(exempt).for_each(|inner| self.review(inner, regular));
            self.route(prefix, Some(Target::Group(group)));
        }
    }

    /// Replaces the addresses that always follow the regular table. They must include every tail-end in use.
    pub(super) fn set_exempt(&mut self, mut addresses: BTreeSet<IpNet>, regular: Regular<'_>) {
        addresses.insert(LINK_LOCAL);
        let old = std::mem::replace(&mut self.exempt, addresses.clone());
        old.symmetric_difference(&addresses).for_each(|&address| self.review(address, regular));
    }

    /// The regular table may have gained or lost a route for this prefix.
    #[inline]
    pub(super) fn review(&mut self, prefix: IpNet, regular: Regular<'_>) {
        if self.routes.contains_key(&prefix) {
            return;
        }
        let wanted = self.routes.get_spm(&prefix).is_some() && (self.exempt.contains(&prefix) || regular.has(prefix));
        if if wanted { self.throws.insert(prefix) } else { self.throws.remove(&prefix) } {
            self.route(prefix, wanted.then_some(Target::Throw));
        }
    }

    /// Any of the kernel's routes may have changed.
    pub(super) fn review_all(&mut self, regular: Regular<'_>) {
        let foreign = self.routes.keys().flat_map(|prefix| regular.kernel.routes_within(prefix));
        let prefixes: Vec<IpNet> = foreign.chain(self.throws.iter()).collect();
        prefixes.into_iter().for_each(|prefix| self.review(prefix, regular));
    }

    /// The tunnels in use, once for each prefix that they carry.
    pub(super) fn tunnels(&self) -> impl Iterator<Item = fib_sync::Tunnel> {
        self.routes.values().flat_map(|(_, members)| members).filter_map(|member| match member {
            Member::Tunnel { tunnel, .. } => Some(*tunnel),
            Member::Gateway(_) => None,
        })
    }

    pub(super) fn take_changes(&mut self) -> Vec<Change> {
        std::mem::take(&mut self.changes)
    }

    fn route(&mut self, prefix: IpNet, target: Option<Target>) {
        self.changes.push(Change::Route { table: self.table, prefix, target });
    }
}

impl Engine {
    pub(super) fn review_auxiliaries(&mut self, review: impl Fn(&mut Auxiliary, Regular<'_>)) {
        let auxiliaries = self.forwarder.iter_mut().flat_map(|forwarder| forwarder.auxiliaries.values_mut());
        auxiliaries.for_each(|auxiliary| review(auxiliary, Regular { rib: &self.rib, kernel: &self.underlay.kernel }));
    }
}
