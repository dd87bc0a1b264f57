//! Hands the RIB's choices to the kernel: each set of next hops becomes a nexthop group.

mod sharing;
mod ways;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use fib_sync::{Breaker, Change, Fib, FibConfig, Group, GroupId, Protocol, TableId, Target};
use foldhash::HashMap;
use rib::{ForwardingChange, Hop, HopSetId, Protection, Rib};
use sharing::TunnelUses;
pub(super) use sharing::{Owner, TunnelUse};

use super::auxiliary::{Auxiliary, Regular};
use super::neighbors::Neighbors;
use super::underlay::Underlay;
use super::{EngineHandle, Event};
use crate::config;

/// Enough to keep the writer busy. Beyond it, changes wait in the RIB, where they coalesce.
const BATCHES_IN_FLIGHT: usize = 4;
/// After a start, routes that an earlier run left keep forwarding until the neighbors have sent their tables. This
/// is how long one that does not come up is waited for, and how long all of them together.
const WAIT_FOR_SESSION: Duration = Duration::from_secs(15);
const WAIT_FOR_TABLES: Duration = Duration::from_secs(120);

/// A place in the sequence of batches.
#[derive(Clone, Copy, Default)]
pub(super) struct Batch(usize);

pub(super) struct Forwarder {
    fib: Fib,
    protocol: Protocol,
    table: TableId,
    tunnels: TunnelUses,
    pub(super) auxiliaries: BTreeMap<Owner, Auxiliary>,
    groups: HashMap<HopSetId, (Vec<Hop>, Protection, Group)>,
    /// How a backup reaches the next hops of other borders.
    pub(super) to_borders: HashMap<Hop, fib_sync::Tunnel>,
    in_flight: usize,
    done: usize,
    /// The RIB had nothing more for the kernel when last asked.
    drained: bool,
    swept: bool,
}

fn group(id: HopSetId) -> GroupId {
    Owner::Rib.group(id.0.get())
}

impl Forwarder {
    pub(super) fn spawn(config: &config::Kernel, engine: EngineHandle) -> Result<Self> {
        let config::Kernel { table, auxiliary_table, protocol, metric, sysctls, .. } = *config;
        let fib =
            Fib::spawn(FibConfig { protocol, metric, tables: vec![table, auxiliary_table], sysctls }, move || {
                engine.send(Event::Installed)
            });
        let fib = fib.map_err(|error| anyhow!("{error}; or set `install = false` under [kernel]"))?;
        Ok(Self {
            fib,
            protocol,
            table,
            tunnels: TunnelUses::default(),
            auxiliaries: [(Owner::Deflection, Auxiliary::new(Owner::Deflection, auxiliary_table))].into(),
            groups: HashMap::default(),
            to_borders: HashMap::default(),
            in_flight: 0,
            done: 0,
            drained: false,
            swept: false,
        })
    }

    /// Passes on one page of changes. False if there is none, or no room for it.
    pub(super) fn install(
        &mut self,
        rib: &mut Rib,
        underlay: &Underlay,
        mut changed: impl FnMut(ipnet::IpNet),
    ) -> bool {
        let has_room = self.has_room();
        let changes = has_room.then(|| rib.poll_forwarding()).flatten();
        self.drained = has_room && changes.is_none();
        let Some(changes) = changes else { return false };
        let (regular, exits) = (Regular { rib, kernel: &underlay.kernel }, self.exit_table());
        let translate = |change| match change {
            ForwardingChange::Route(prefix, id) | ForwardingChange::Exit(prefix, id) => {
                changed(prefix);
                let table = if matches!(change, ForwardingChange::Exit(..)) { exits } else { self.table };
                self.auxiliaries.values_mut().for_each(|auxiliary| auxiliary.review(prefix, regular));
                let discards = |id| self.groups.get(&id).is_some_and(|(hops, ..)| hops.iter().any(|hop| hop.discard));
                let target = id.map(|id| if discards(id) { Target::Blackhole } else { Target::Group(group(id)) });
                Change::Route { table, prefix, target }
            }
            ForwardingChange::NewHopSet(id, hops, protection) => {
                let resolved = ways::group_of(&hops, &protection, &self.to_borders, underlay);
                self.groups.insert(id, (hops, protection, resolved.clone()));
                Change::Group(group(id), resolved)
            }
            ForwardingChange::SessionLost(session) => Change::Blow(ways::fuse(session)),
            ForwardingChange::SessionBack(session) => Change::Mend(ways::fuse(session)),
            ForwardingChange::DropHopSet(id) => {
                self.groups.remove(&id);
                Change::RemoveGroup(group(id))
            }
        };
        let changes = changes.into_iter().map(translate).collect();
        self.send_auxiliaries();
        self.send(changes);
        true
    }

    /// A module's table ahead of the regular one.
    pub(super) fn auxiliary(&mut self, owner: Owner) -> &mut Auxiliary {
        let table = self.table(owner, 0);
        self.auxiliaries.entry(owner).or_insert_with(|| Auxiliary::new(owner, table))
    }

    /// Until then the kernel has routes of an earlier run, of which the RIB knows nothing.
    pub(super) fn has_swept(&self) -> bool {
        self.swept
    }

    pub(super) fn send_auxiliaries(&mut self) {
        let changes = self.auxiliaries.values_mut().flat_map(Auxiliary::take_changes).collect();
        self.send(changes);
    }

    /// The table that tunnelled packets from other borders leave by.
    pub(super) fn exit_table(&self) -> TableId {
        self.table(Owner::Deflection, 0)
    }

    /// Rewrites the groups whose gateways have changed, which moves all their routes at once.
    pub(super) fn resolve_again(&mut self, underlay: &Underlay) {
        let changed = self.groups.iter_mut().filter_map(|(id, (hops, protection, resolved))| {
            let now = ways::group_of(hops, protection, &self.to_borders, underlay);
            (std::mem::replace(resolved, now.clone()) != now).then(|| Change::Group(group(*id), now))
        });
        let changes = changed.collect();
        self.send(changes);
    }

    pub(super) fn breaker(&self) -> Breaker {
        self.fib.breaker()
    }

    pub(super) fn batch_done(&mut self) {
        self.in_flight -= 1;
        self.done += 1;
    }

    pub(super) fn last_batch(&self) -> Batch {
        Batch(self.done + self.in_flight)
    }

    pub(super) fn has_done(&self, batch: Batch) -> bool {
        self.done >= batch.0
    }

    pub(super) fn sweep_when_due(&mut self, started: Instant, neighbors: &Neighbors) {
        let waited = || {
            started.elapsed() > WAIT_FOR_TABLES
                || neighbors.have_sent_their_tables(started.elapsed() > WAIT_FOR_SESSION)
        };
        // A leftover route that the RIB has yet to hand over is still wanted.
        if !self.swept && (self.fib.status().leftover == 0 || (self.drained && waited())) {
            self.swept = true;
            self.send(vec![Change::Sweep]);
        }
    }

    pub(super) fn status(&self) -> fib_sync::Status {
        let status = self.fib.status();
        fib_sync::Status { idle: status.idle && self.drained, ..status }
    }

    pub(super) fn stop(self) -> Result<()> {
        Ok(self.fib.stop()?)
    }

    /// Bulk work asks before each batch.
    pub(super) fn has_room(&self) -> bool {
        self.in_flight < BATCHES_IN_FLIGHT
    }

    pub(super) fn table(&self, owner: Owner, number: u16) -> TableId {
        owner.table(self.protocol, number)
    }

    pub(super) fn use_tunnels(&mut self, owner: Owner, needs: Option<TunnelUse>) {
        let changes = self.tunnels.set(owner, needs).map(Change::Tunnels);
        self.send(changes.into_iter().collect());
    }

    pub(super) fn send(&mut self, changes: Vec<Change>) {
        if !changes.is_empty() {
            self.in_flight += 1;
            self.fib.apply(changes);
        }
    }
}
