//! Turns a set of BGP next hops, with its backup, into a nexthop group.

use fib_sync::{Family, Fuse, Group, Member, Tunnel};
use foldhash::HashMap;
use rib::{Hop, Protection, Serial};

use crate::engine::underlay::Underlay;

pub(super) fn fuse(session: Serial) -> Fuse {
    Fuse(session.0)
}

pub(super) fn group_of(
    hops: &[Hop],
    protection: &Protection,
    tunnels: &HashMap<Hop, Tunnel>,
    underlay: &Underlay,
) -> Group {
    if let Some(split) = underlay.interior.group(hops) {
        return split;
    }
    let gateways = underlay.gateways(hops);
    let ways = |hop: Hop| underlay.gateways(&[hop]).into_iter().map(Member::from);
    let primaries =
        hops.iter().zip(&protection.sessions).flat_map(|(hop, session)| ways(*hop).map(|way| (way, session.map(fuse))));
    let Some(backup) = protection.backup else { return Group::hashed(gateways).fused(primaries) };
    // The kernel's group has room for one, which had best not share a link with those that it stands in for.
    let shares_link =
        |way: &Member| matches!(way, Member::Gateway(way) if gateways.iter().any(|it| it.interface == way.interface));
    let tunnel = backup.tunnelled.zip(tunnels.get(&backup.hop)).map(|(family, &tunnel)| {
        let carries = if family == bgp_wire::Family::IPV4_UNICAST { Family::V4 } else { Family::V6 };
        Member::Tunnel { tunnel, carries, weight: 1 }
    });
    let way = tunnel.or_else(|| ways(backup.hop).min_by_key(shares_link));
    Group::protected(gateways, way).fused(primaries.chain(way.map(|way| (way, backup.session.map(fuse)))))
}
