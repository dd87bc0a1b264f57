//! What virtual peering wants of the kernel: tunnel devices, routes into tunnels, and a way in for probes.
//!
//! A probe is addressed to the tail-end, which must never be routed into its own tunnel. So those routes are in tables
//! of their own, which are consulted only for a socket that is bound to the tunnel's device.

use std::collections::{BTreeMap, BTreeSet};

use fib_sync::{Change, Family, Group, GroupId, Member, Rule, RuleAction, Target, Tunnel};
use ipnet::IpNet;

use super::View;
use super::tail_end::TailEnd;
use crate::config::Tunnels;
use crate::engine::forwarding::{Forwarder, Owner, TunnelUse};

const OWNER: Owner = Owner::VirtualPeering;

/// The auxiliary FIB has table 0, and numbers its groups from 0 up. Those of probes count down.
fn group(number: u32) -> GroupId {
    OWNER.group(!number)
}

#[derive(Default)]
pub(super) struct Installed {
    pub(super) routes: BTreeMap<IpNet, Tunnel>,
    /// Each with the number of its group.
    probed: BTreeMap<Tunnel, u32>,
    next_group: u32,
    rules: BTreeSet<Rule>,
}

impl Installed {
    pub(super) fn update(
        &mut self,
        mut routes: BTreeMap<IpNet, Tunnel>,
        probed: BTreeSet<Tunnel>,
        tail_end: &TailEnd,
        view: &View<'_>,
        forwarder: &mut Forwarder,
    ) {
        let tunnels = || routes.values().chain(&probed);
        let ends = tunnels().map(|tunnel| tunnel.source).chain(tail_end.inflows.keys().map(|inflow| inflow.tail_end));
        let addresses = Vec::from_iter(ends.collect::<BTreeSet<_>>());
        let mtu = view.config.tunnels.as_ref().map_or(Tunnels::DEFAULT_MTU, |tunnels| tunnels.mtu);
        let needs = TunnelUse { kinds: view.kinds.clone(), addresses, mtu, admission: tail_end.admission() };
        // The session that would end a peering must not depend on its tunnel either.
        let sessions = view.neighbors.all.iter().filter(|(_, neighbor)| neighbor.on_demand).map(|(key, _)| key.address);
        let exempt: BTreeSet<IpNet> =
            tunnels().map(|tunnel| tunnel.tail_end).chain(sessions).map(IpNet::from).collect();
        routes.retain(|prefix, _| !exempt.contains(prefix));

        // Routes leave a device before it goes, and enter it after it has come.
        for (prefix, _) in self.routes.extract_if(.., |prefix, _| !routes.contains_key(prefix)) {
            forwarder.auxiliary(OWNER).set(prefix, Vec::new(), view.regular());
        }
        forwarder.send_auxiliaries();
        forwarder.use_tunnels(OWNER, Some(needs).filter(|needs| !needs.addresses.is_empty()));
        for (&prefix, &tunnel) in routes.iter().filter(|(prefix, tunnel)| self.routes.get(prefix) != Some(tunnel)) {
            let member = Member::Tunnel { tunnel, carries: Family::of(prefix.addr()), weight: 1 };
            forwarder.auxiliary(OWNER).set(prefix, vec![member], view.regular());
        }
        if !routes.is_empty() {
            forwarder.auxiliary(OWNER).set_exempt(exempt, view.regular());
        }
        forwarder.send_auxiliaries();
        self.routes = routes;
        self.route_probes(&probed, view, forwarder);
    }

    fn route_probes(&mut self, wanted: &BTreeSet<Tunnel>, view: &View<'_>, forwarder: &mut Forwarder) {
        let table = |tunnel: &Tunnel| forwarder.table(OWNER, 1 + tunnel.kind as u16);
        let route =
            |tunnel: &Tunnel, target| Change::Route { table: table(tunnel), prefix: tunnel.tail_end.into(), target };
        let mut changes = Vec::new();
        for (tunnel, number) in self.probed.extract_if(.., |tunnel, _| !wanted.contains(tunnel)) {
            changes.extend([route(&tunnel, None), Change::RemoveGroup(group(number))]);
        }
        for &tunnel in wanted {
            self.probed.entry(tunnel).or_insert_with(|| {
                self.next_group = self.next_group.wrapping_add(1);
                let member = Member::Tunnel { tunnel, carries: Family::of(tunnel.tail_end), weight: 1 };
                let group = group(self.next_group);
                changes.extend([
                    Change::Group(group, Group::hashed([member])),
                    route(&tunnel, Some(Target::Group(group))),
                ]);
                self.next_group
            });
        }
        let rule = |tunnel: &Tunnel| {
            let family = Family::of(tunnel.tail_end);
            let oif = Some(tunnel.device(family, view.config.kernel.protocol));
            Rule { oif, ..Rule::new(family, OWNER.priority(0), RuleAction::Lookup(table(tunnel))) }
        };
        let rules: BTreeSet<Rule> = wanted.iter().map(rule).collect();
        changes.extend(rules.difference(&self.rules).cloned().map(Change::AddRule));
        changes.extend(self.rules.difference(&rules).cloned().map(Change::RemoveRule));
        self.rules = rules;
        forwarder.send(changes);
    }
}
