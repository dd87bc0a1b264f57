//! Nexthop groups.
//!
//! Every route points at a group, even for one gateway, because the kernel cannot turn a single nexthop into a group.
//! A group holds those of its members that the kernel accepts at the moment. With none,
//! it cannot exist, and the kernel takes its routes with it. That is the only way in which our routes
//! vanish unannounced, so after a link event it is enough to audit the few nexthops, and not the million routes.

use std::io;

use foldhash::{HashMap, HashSet};

use super::devices::Devices;
use super::failures::Failures;
use super::members::Singles;
use super::objects::Objects;
use super::sysctl::Tuning;
use crate::group::scale;
use crate::netlink::nexthop::{Members, Nexthop, NexthopId, Shape};
use crate::netlink::route::Action;
use crate::{FibConfig, Fuse, GroupId, Member, Target};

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
    /// Stands for a target that needs no nexthop.
    Fixed,
    /// Stands for the nexthop of routes that an earlier run left.
    Leftover,
}

#[derive(Default)]
struct Group {
    role: Role,
    desired: crate::Group,
    id: Option<NexthopId>,
    /// The type of its routes, if they need no nexthop.
    fixed: Option<u8>,
    members: Members,
    buckets: Option<u16>,
    /// The kernel's group may differ from `members`.
    altered: bool,
    routes: usize,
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
    pub(super) tuning: Tuning,
    slots: Vec<Group>,
    free: Vec<Slot>,
    named: HashMap<Target, Slot>,
    singles: Singles,
    blown: HashSet<Fuse>,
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
            singles: Singles::default(),
            blown: HashSet::default(),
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

    /// What the slot's routes do, if they can be in the kernel.
    pub(super) fn action(&self, slot: Slot) -> Option<Action> {
        self.id(slot).map(Action::Forward).or(self.get(slot).fixed.map(Action::Fixed))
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

    pub(super) fn leftover(&mut self, action: Option<Action>) -> Slot {
        let fixed = if let Some(Action::Fixed(kind)) = action { Some(kind) } else { None };
        self.allocate(Group { role: Role::Leftover, id: action.and_then(Action::object), fixed, ..Group::default() })
    }

    pub(super) fn slot(&mut self, target: Target) -> Slot {
        if let Some(slot) = self.named.get(&target) {
            return *slot;
        }
        let (role, fixed) = match target {
            Target::Group(name) => (Role::Undeclared(name), None),
            Target::Throw => (Role::Fixed, Some(libc::RTN_THROW)),
            Target::Unreachable => (Role::Fixed, Some(libc::RTN_UNREACHABLE)),
            Target::Blackhole => (Role::Fixed, Some(libc::RTN_BLACKHOLE)),
        };
        let slot = self.allocate(Group { role, fixed, ..Group::default() });
        self.named.insert(target, slot);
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
            Group { role: Role::Undeclared(name), routes: 0, id: None, .. } => {
                self.named.remove(&Target::Group(name));
            }
            Group { role: Role::Leftover, routes: 0, .. } => {}
            _ => return,
        }
        *self.get_mut(slot) = Group::default();
        self.free.push(slot);
    }

    /// The slot, if its group in the kernel cannot become the desired one: it is of another kind, or it was removed, and
    /// the requests that take its last routes away may not have gone out yet.
    pub(super) fn in_the_way(&self, name: GroupId, desired: &crate::Group) -> Option<Slot> {
        let slot = *self.named.get(&Target::Group(name))?;
        let Group { role, id, buckets, routes, .. } = *self.get(slot);
        id.filter(|_| buckets != desired.buckets || (role == Role::Undeclared(name) && routes == 0)).map(|_| slot)
    }

    /// Sets a group, or with `None` removes it.
    pub(super) fn set(
        &mut self,
        name: GroupId,
        desired: Option<crate::Group>,
        devices: &Devices,
        failures: &mut Failures,
    ) {
        let slot = self.slot(Target::Group(name));
        let group = self.get_mut(slot);
        group.role = if desired.is_some() { Role::Declared(name) } else { Role::Undeclared(name) };
        group.desired = desired.unwrap_or_default();
        self.write(slot, devices, failures);
        self.free_if_unused(slot);
    }

    pub(super) fn blow(&mut self, fuse: Fuse, devices: &Devices, failures: &mut Failures) {
        if self.blown.insert(fuse) {
            self.write_fused(fuse, devices, failures);
            self.blown.retain(|old| *old == fuse || self.slots.iter().any(|group| group.desired.depends_on(*old)));
        }
    }

    pub(super) fn mend(&mut self, fuse: Fuse, devices: &Devices, failures: &mut Failures) {
        if self.blown.remove(&fuse) {
            self.write_fused(fuse, devices, failures);
        }
    }

    /// The groups with the most routes come first.
    fn write_fused(&mut self, fuse: Fuse, devices: &Devices, failures: &mut Failures) {
        let mut fused: Vec<_> = self.slots().filter(|slot| self.get(*slot).desired.depends_on(fuse)).collect();
        fused.sort_by_key(|slot| std::cmp::Reverse(self.routes(*slot)));
        fused.into_iter().for_each(|slot| self.write(slot, devices, failures));
    }

    /// Those of a group's members that can be used now, with the backup last, and how many of them share the flows.
    fn usable(&mut self, slot: Slot, devices: &Devices, failures: &mut Failures) -> (Members, usize) {
        let (sharing, backup) = self.get(slot).desired.intact(|fuse| self.blown.contains(&fuse));
        let mut acquire = |member: Member| match self.singles.acquire(member, devices, &mut self.objects) {
            Ok(id) => Some((id, member.weight())),
            Err(refusal) => {
                failures.report(format_args!("cannot use {member}: {refusal}"));
                self.due.retry = true;
                None
            }
        };
        let mut members: Members = sharing.into_iter().filter_map(&mut acquire).collect();
        let sharing = members.len();
        if let Some(backup) = backup.and_then(acquire) {
            let greatest = members.iter().map(|(_, weight)| u64::from(*weight)).fold(1, u64::max);
            members.iter_mut().for_each(|(_, weight)| *weight = scale((*weight).into(), greatest));
            members.push(backup);
        }
        (members, sharing)
    }

    /// Brings the kernel's group in line with the members that can be used now.
    fn write(&mut self, slot: Slot, devices: &Devices, failures: &mut Failures) {
        let (mut members, sharing) = self.usable(slot, devices, failures);
        let group = self.get(slot);
        let (old_id, routes, buckets) = (group.id, group.routes, group.desired.buckets);
        if members.is_empty() {
            self.due.emptied.extend(old_id.map(|_| slot));
            return;
        }
        if old_id.is_some() && members == group.members && !group.altered {
            self.due.emptied.remove(&slot);
            return self.release(members, failures);
        }
        if sharing > 1 {
            self.tuning.split_by_flow();
        }
        let shape = Shape::Group(members.clone(), buckets);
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
                (group.id, group.buckets, group.altered) = (Some(id), buckets, false);
                std::mem::swap(&mut group.members, &mut members);
            }
            Err(refusal) if refusal.errno == libc::ENOENT => self.due.audit = true,
            Err(refusal) => {
                let desired = &self.get(slot).desired;
                let first = desired.members.iter().chain(&desired.backup).next().map(Member::to_string);
                failures.report(format_args!("cannot write the group with {}: {refusal}", first.unwrap_or_default()));
                self.due.retry = true;
            }
        }
        self.release(members, failures);
    }

    fn release(&mut self, members: Members, failures: &mut Failures) {
        for (id, _) in members {
            if self.singles.release(id) {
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
        self.singles.audit(surviving, &mut self.objects);
        let mut lost = HashSet::default();
        for slot in self.slots() {
            let Some(id) = self.id(slot) else { continue };
            match surviving(id) {
                Some(_) if self.is_leftover(slot) => {}
                Some(found @ Nexthop { shape: Shape::Group(members, _), .. })
                    if self.objects.carries_protocol(found) =>
                {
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

    pub(super) fn write_all(&mut self, devices: &Devices, failures: &mut Failures) {
        for slot in self.slots() {
            if matches!(self.get(slot).role, Role::Declared(_)) {
                self.write(slot, devices, failures);
            }
        }
    }

    /// Deletes the nexthops that carry our protocol number and are not in the record.
    pub(super) fn delete_strays(&mut self, failures: &mut Failures) -> io::Result<()> {
        let known: HashSet<_> = self.slots.iter().filter_map(|group| group.id).collect();
        let mut strays = self.objects.all()?;
        strays.retain(|found| {
            self.objects.carries_protocol(found) && !known.contains(&found.id) && !self.singles.contains(found.id)
        });
        // Groups go first, or the kernel would rewrite each of them for every member that it loses.
        strays.sort_by_key(|stray| !matches!(stray.shape, Shape::Group(..)));
        for stray in strays {
            self.delete(stray.id, failures);
        }
        Ok(())
    }
}
