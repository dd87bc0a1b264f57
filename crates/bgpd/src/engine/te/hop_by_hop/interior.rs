//! The next hops of BGP that stand for routers of the network, and the gateways toward each.
//!
//! Here the module takes the place of an IGP. Unlike one, it gives every router the same cost. Were each router to
//! choose the nearest exit, a packet on a detour toward one exit could meet a router that prefers another, and the two
//! sets of next hops could loop together.

use std::collections::BTreeMap;
use std::net::IpAddr;

use fib_sync::{Family, Gateway, Group};
use foldhash::HashMap;
use rib::Hop;
use te::hop_by_hop::{Arrival, BUCKETS, Controller, RouterId};

use super::ports::{self, Port};

/// Beside a gateway that weighs twice the number of buckets, this one rounds to no bucket.
const STANDBY_WEIGHT: u16 = 1;

/// A router, and the family of the gateways toward it.
pub(super) type Exit = (RouterId, Family);

#[derive(Default, PartialEq)]
pub(super) struct Owners(pub(super) HashMap<IpAddr, RouterId>);

impl Owners {
    /// Of several equal paths, every router takes the same one.
    pub(super) fn exit(&self, hops: &[Hop]) -> Option<Exit> {
        let addresses = hops.iter().filter(|hop| !hop.direct && !hop.discard).map(|hop| hop.next_hop.address());
        addresses.filter_map(|address| Some((*self.0.get(&address.to_canonical())?, Family::of(address)))).min()
    }
}

/// It is empty unless the module applies its decisions.
#[derive(Default)]
pub(in crate::engine) struct Interior {
    pub(super) owners: Owners,
    /// For traffic that enters the network here.
    pub(super) gateways: BTreeMap<Exit, Vec<Gateway>>,
}

impl Interior {
    pub(in crate::engine) fn has(&self, address: IpAddr) -> bool {
        self.owners.0.contains_key(&address)
    }

    pub(in crate::engine) fn leads_to(&self, hop: &Hop) -> bool {
        self.owners.exit(&[*hop]).is_some()
    }

    /// `None` unless the next hops lead to a router of the network. There are no gateways while no hop is safe.
    pub(in crate::engine) fn gateways(&self, hops: &[Hop]) -> Option<Vec<Gateway>> {
        self.owners.exit(hops).map(|exit| self.gateways.get(&exit).cloned().unwrap_or_default())
    }

    pub(in crate::engine) fn group(&self, hops: &[Hop]) -> Option<Group> {
        self.gateways(hops).map(group)
    }
}

pub(super) fn group(gateways: Vec<Gateway>) -> Group {
    Group::resilient(gateways, BUCKETS)
}

/// The controller's split as gateways. A lone one gets a standby, which the kernel turns to by itself on carrier loss.
pub(super) fn gateways(controller: &Controller, ports: &[Port], (router, family): Exit, from: Arrival) -> Vec<Gateway> {
    let gateway = |(via, weight)| ports::toward(ports, via)?.gateway(family, weight);
    let all = controller.weights(router, from).into_iter().filter_map(gateway);
    let (used, idle): (Vec<Gateway>, Vec<Gateway>) = all.partition(|gateway| gateway.weight > 0);
    if used.len() > 1 {
        return used;
    }
    let weighted = used.into_iter().chain(idle).zip([2 * BUCKETS, STANDBY_WEIGHT]);
    weighted.map(|(gateway, weight)| Gateway { weight, ..gateway }).collect()
}
