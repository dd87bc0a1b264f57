//! Nexthop groups and their members.
//!
//! Every route points at a group, even for one gateway, because the kernel cannot turn a single nexthop into a group.
//! Members are shared among groups and counted. A group holds those of its gateways that the kernel accepts at the
//! moment; with none it cannot exist, and the kernel takes its routes with it. That is the only way in which our routes
//! vanish unannounced, so after a link event it is enough to audit the few nexthops, and not the million routes.

use std::collections::BTreeMap;
use std::io;

use foldhash::{HashMap, HashSet};

use super::failures::Failures;
use super::objects::Objects;
use super::sysctl::Tuning;
use crate::netlink::message::Refusal;
use crate::netlink::nexthop::{Members, Nexthop, NexthopId, Shape};
use crate::{FibConfig, Gateway, GroupId, Hop};

/// Kernels before 6.12 take no larger weight.
const MAX_WEIGHT: u64 = 256;
/// From here on, announcing each route of a replaced group takes the kernel over 10 ms and overruns other daemons.
const MANY_ROUTES: usize = 10_000;

/// A group's place in [`Groups`], small enough to be stored with each route.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Slot(pub(super) u32);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Role {
    #[default]
    Free,
    Declared(GroupId),
    /// Removed or not yet created, and kept while routes name it.
    Undeclared(GroupId),
    /// Stands for the nexthop of routes that an earlier run left.
    Leftover,
}

#[derive(Default)]
struct Group {
    role: Role,
    gateways: Vec<Gateway>,
    id: Option<NexthopId>,
    members: Members,
    /// The kernel's group may differ from `members`.
    altered: bool,
    routes: usize,
}

struct Member {
    gateway: Gateway,
    hop: Hop,
    groups: usize,
}

/// The work that changes and failures have made necessary.
#[derive(Default)]
pub(super) struct Due {
    /// Groups without a usable gateway, to be retired once their routes have had the chance to move.
    pub(super) emptied: HashSet<Slot>,
    /// A group has appeared for which routes wait.
    pub(super) refill: bool,
    /// The kernel's nexthops are not as recorded.
    pub(super) audit: bool,
    /// The kernel's routes may not be as recorded.
    pub(super) scan: bool,
    pub(super) retry: bool,
}

pub(super) struct Groups {
    pub(super) objects: Objects,
    pub(super) due: Due,
    tuning: Tuning,
    slots: Vec<Group>,
    free: Vec<Slot>,
    named: HashMap<GroupId, Slot>,
    members: HashMap<NexthopId, Member>,
    member_ids: HashMap<Gateway, NexthopId>,
    /// Groups of this run that are in the kernel.
    pub(super) installed: usize,
}

impl Groups {
    pub(super) fn new(config: &FibConfig) -> io::Result<Self> {
        Ok(Self {
            objects: Objects::new(config.protocol)?,
            due: Due::default(),
            tuning: Tuning::new(config.sysctls),
            slots: Vec::new(),
            free: Vec::new(),
            named: HashMap::default(),
            members: HashMap::default(),
            member_ids: HashMap::default(),
            installed: 0,
        })
    }

    fn get(&self, slot: Slot) -> &Group {
        &self.slots[slot.0 as usize]
    }

    fn get_mut(&mut self, slot: Slot) -> &mut Group {
        &mut self.slots[slot.0 as usize]
    }

    pub(super) fn slots(&self) -> impl Iterator<Item = Slot> + use<> {
        (0..self.slots.len() as u32).map(Slot)
    }

    pub(super) fn id(&self, slot: Slot) -> Option<NexthopId> {
        self.get(slot).id
    }

    pub(super) fn routes(&self, slot: Slot) -> usize {
        self.get(slot).routes
    }

    pub(super) fn is_leftover(&self, slot: Slot) -> bool {
        self.get(slot).role == Role::Leftover
    }

    fn allocate(&mut self, group: Group) -> Slot {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(Group::default());
            Slot(self.slots.len() as u32 - 1)
        });
        *self.get_mut(slot) = group;
        slot
    }

    pub(super) fn leftover(&mut self, id: Option<NexthopId>) -> Slot {
        self.allocate(Group { role: Role::Leftover, id, ..Group::default() })
    }

    pub(super) fn slot(&mut self, name: GroupId) -> Slot {
        if let Some(slot) = self.named.get(&name) {
            return *slot;
        }
        let slot = self.allocate(Group { role: Role::Undeclared(name), ..Group::default() });
        self.named.insert(name, slot);
        slot
    }

    pub(super) fn add_route(&mut self, slot: Slot) {
        self.get_mut(slot).routes += 1;
    }

    pub(super) fn remove_route(&mut self, slot: Slot) {
        self.get_mut(slot).routes -= 1;
        self.free_if_unused(slot);
    }

    fn free_if_unused(&mut self, slot: Slot) {
        match *self.get(slot) {
            Group { role: Role::Undeclared(name), routes: 0, id: None, .. } => drop(self.named.remove(&name)),
            Group { role: Role::Leftover, routes: 0, .. } => {}
            _ => return,
        }
        *self.get_mut(slot) = Group::default();
        self.free.push(slot);
    }

    /// Sets a group's gateways, or with `None` removes it.
    pub(super) fn set(&mut self, name: GroupId, gateways: Option<Vec<Gateway>>, failures: &mut Failures) {
        let slot = self.slot(name);
        let group = self.get_mut(slot);
        group.role = if gateways.is_some() { Role::Declared(name) } else { Role::Undeclared(name) };
        group.gateways = normalise(gateways.unwrap_or_default());
        self.write(slot, failures);
        self.free_if_unused(slot);
    }

    /// Brings the kernel's group in line with the gateways that can be used now.
    fn write(&mut self, slot: Slot, failures: &mut Failures) {
        let mut members = Members::new();
        for gateway in self.get(slot).gateways.clone() {
            match self.acquire(Gateway { weight: 1, ..gateway }) {
                Ok(id) => members.push((id, gateway.weight)),
                Err(refusal) => {
                    failures.report(format_args!("cannot use {gateway}: {refusal}"));
                    self.due.retry = true;
                }
            }
        }
        let group = self.get(slot);
        let (old_id, routes) = (group.id, group.routes);
        if members.is_empty() {
            self.due.emptied.extend(old_id.map(|_| slot));
            return;
        }
        if old_id.is_some() && members == group.members && !group.altered {
            self.due.emptied.remove(&slot);
            return self.release(members, failures);
        }
        if members.len() > 1 {
            self.tuning.split_by_flow();
        }
        let shape = Shape::Group(members.clone());
        let written = match old_id {
            Some(id) => {
                let _silence = if routes >= MANY_ROUTES { self.tuning.silence_routes() } else { None };
                self.objects.replace(id, shape).map(|()| id)
            }
            None => self.objects.create(shape),
        };
        match written {
            Ok(id) => {
                self.due.emptied.remove(&slot);
                self.due.refill |= old_id.is_none() && routes > 0;
                self.installed += usize::from(old_id.is_none());
                let group = self.get_mut(slot);
                (group.id, group.altered) = (Some(id), false);
                std::mem::swap(&mut group.members, &mut members);
            }
            Err(refusal) if refusal.errno == libc::ENOENT => self.due.audit = true,
            Err(refusal) => {
                let gateway = self.get(slot).gateways[0];
                failures.report(format_args!("cannot write the nexthop group with {gateway}: {refusal}"));
                self.due.retry = true;
            }
        }
        self.release(members, failures);
    }

    fn acquire(&mut self, gateway: Gateway) -> Result<NexthopId, Refusal> {
        if let Some(id) = self.member_ids.get(&gateway) {
            self.members.entry(*id).and_modify(|member| member.groups += 1);
            return Ok(*id);
        }
        let Gateway { address, interface, weight, onlink } = gateway;
        let mut hop = Hop { gateway: Some(address), interface, weight, onlink };
        let id = match self.objects.create(Shape::Single(hop)) {
            // IPv6 refuses a neighbour that a route with a gateway covers more closely than its connected prefix does,
            // as our own route does when a peer announces its peering address.
            Err(refusal) if refusal.errno == libc::EHOSTUNREACH && address.is_ipv6() => {
                hop.onlink = true;
                self.objects.create(Shape::Single(hop))
            }
            outcome => outcome,
        }?;
        self.members.insert(id, Member { gateway, hop, groups: 1 });
        self.member_ids.insert(gateway, id);
        Ok(id)
    }

    fn release(&mut self, members: Members, failures: &mut Failures) {
        for (id, _) in members {
            let Some(member) = self.members.get_mut(&id) else { continue };
            member.groups -= 1;
            if member.groups == 0 {
                self.member_ids.remove(&member.gateway);
                self.members.remove(&id);
                self.delete(id, failures);
            }
        }
    }

    fn delete(&mut self, id: NexthopId, failures: &mut Failures) {
        if let Err(refusal) = self.objects.delete(id) {
            failures.report(format_args!("cannot delete nexthop {}: {refusal}", id.0));
            self.due.retry = true;
        }
    }

    /// Takes a group out of the kernel, and with it the routes still on it.
    pub(super) fn retire(&mut self, slot: Slot, failures: &mut Failures) {
        if let Some(id) = self.id(slot).filter(|_| !self.is_leftover(slot)) {
            self.delete(id, failures);
            self.forget(slot, failures);
        }
    }

    fn forget(&mut self, slot: Slot, failures: &mut Failures) {
        self.installed -= usize::from(!self.is_leftover(slot));
        self.due.emptied.remove(&slot);
        let group = self.get_mut(slot);
        group.id = None;
        let members = std::mem::take(&mut group.members);
        self.release(members, failures);
        self.free_if_unused(slot);
    }

    /// Compares the record with the kernel's nexthops, and returns the groups that are gone with their routes. An id in
    /// `deleted` counts as gone even if somebody has used it again.
    pub(super) fn audit(&mut self, deleted: &HashSet<NexthopId>, failures: &mut Failures) -> io::Result<HashSet<Slot>> {
        let all: HashMap<_, _> = self.objects.all()?.into_iter().map(|nexthop| (nexthop.id, nexthop)).collect();
        let surviving = |id| all.get(&id).filter(|_| !deleted.contains(&id));
        let Self { members, member_ids, objects, .. } = self;
        members.retain(|id, member| {
            let shape = Shape::Single(member.hop);
            let kept = surviving(*id).is_some_and(|found| {
                objects.carries_protocol(found) && found.shape == shape || objects.replace(*id, shape).is_ok()
            });
            if !kept {
                member_ids.remove(&member.gateway);
            }
            kept
        });
        let mut lost = HashSet::default();
        for slot in self.slots() {
            let Some(id) = self.id(slot) else { continue };
            match surviving(id) {
                Some(_) if self.is_leftover(slot) => {}
                Some(found @ Nexthop { shape: Shape::Group(members), .. }) if self.objects.carries_protocol(found) => {
                    self.get_mut(slot).altered = *members != self.get(slot).members;
                }
                _ => {
                    lost.extend((self.routes(slot) > 0).then_some(slot));
                    self.forget(slot, failures);
                }
            }
        }
        Ok(lost)
    }

    pub(super) fn write_all(&mut self, failures: &mut Failures) {
        for slot in self.slots() {
            if matches!(self.get(slot).role, Role::Declared(_)) {
                self.write(slot, failures);
            }
        }
    }

    /// Deletes the nexthops that carry our protocol number and are not in the record.
    pub(super) fn delete_strays(&mut self, failures: &mut Failures) -> io::Result<()> {
        let known: HashSet<_> = self.slots.iter().filter_map(|group| group.id).collect();
        let mut strays = self.objects.all()?;
        strays.retain(|found| {
            self.objects.carries_protocol(found) && !known.contains(&found.id) && !self.members.contains_key(&found.id)
        });
        // Groups go first, or the kernel would rewrite each of them for every member that it loses.
        strays.sort_by_key(|stray| !matches!(stray.shape, Shape::Group(_)));
        strays.into_iter().for_each(|stray| self.delete(stray.id, failures));
        Ok(())
    }
}

/// Sorts gateways, merges equal ones, drops those of weight 0, and scales the weights to what the kernel takes.
fn normalise(gateways: Vec<Gateway>) -> Vec<Gateway> {
    let mut weights = BTreeMap::<_, u64>::new();
    for gateway in gateways.into_iter().filter(|gateway| gateway.weight > 0) {
        *weights.entry(Gateway { weight: 0, ..gateway }).or_default() += u64::from(gateway.weight);
    }
    let scale = weights.values().copied().fold(MAX_WEIGHT, u64::max);
    let scaled = |weight: u64| ((weight * MAX_WEIGHT + scale / 2) / scale).max(1) as u16;
    weights.into_iter().map(|(gateway, weight)| Gateway { weight: scaled(weight), ..gateway }).collect()
}
