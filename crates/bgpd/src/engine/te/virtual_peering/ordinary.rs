//! Ordinary routes that ask for a tunnel (RFC 9012), from the neighbors that have `tunnel-endpoints`.
//!
//! This is routing and not steering: it needs no probes, and no mode or pause applies. Steering outranks it.

use std::collections::BTreeMap;
use std::ops::Bound;

use bgp_wire::tunnel::{self, Endpoint};
use bgp_wire::{Attributes, ExtendedCommunity};
use fib_sync::Tunnel;
use ipnet::IpNet;
use rib::SourceId;

use super::View;
use crate::config::Tunnels;
use crate::engine::tunnels::tunnel_type;

/// The prefixes that one review looks at again, besides those of which an UPDATE spoke.
const RECHECKED: usize = 1024;
const PROTOCOL_SUB_TLV: u8 = 2;
const PORT_SUB_TLV: u8 = 8;
const GPE_PORT: u16 = 4790;

/// The best path's tunnel, or why it has none that can be used.
pub(super) type Outcome = Result<Tunnel, &'static str>;

#[derive(Default)]
pub(super) struct Ordinary {
    /// The prefixes with any path that asks for a tunnel. `None` where the best path does not.
    pub(super) routes: BTreeMap<IpNet, Option<Outcome>>,
    last_checked: Option<IpNet>,
}

/// The attribute's tunnels, then the bare ones of the extended communities (§4.1).
fn tunnels(attributes: &Attributes) -> Vec<tunnel::Tunnel> {
    let bare = attributes.communities().filter_map(ExtendedCommunity::encapsulation);
    attributes.tunnels().into_iter().chain(bare.map(|kind| tunnel::Tunnel::new(kind, Endpoint::NextHop))).collect()
}

fn allowed<'a>(source: SourceId, view: &View<'a>) -> &'a [IpNet] {
    view.neighbor_of(source).map_or(&[], |neighbor| &neighbor.config.tunnel_endpoints)
}

impl Ordinary {
    pub(super) fn examine(&mut self, prefix: IpNet, view: &View<'_>) {
        let asks =
            |attributes: &Attributes, source| !tunnels(attributes).is_empty() && !allowed(source, view).is_empty();
        let best = view.rib.exits(prefix).next().filter(|best| asks(best.attributes, best.source));
        if best.is_some() || view.rib.paths(prefix).iter().any(|path| asks(path.attributes, path.source_id)) {
            self.routes.insert(prefix, best.map(|best| choose(prefix, &best, view)));
        } else {
            self.routes.remove(&prefix);
        }
    }

    /// Goes round the known prefixes, for what changes with no UPDATE: a session, or the route to an endpoint.
    pub(super) fn recheck(&mut self, view: &View<'_>) {
        let after = self.last_checked.map_or(Bound::Unbounded, Bound::Excluded);
        let due: Vec<IpNet> =
            self.routes.range((after, Bound::Unbounded)).map(|(prefix, _)| *prefix).take(RECHECKED).collect();
        self.last_checked = due.get(RECHECKED - 1).copied();
        due.into_iter().for_each(|prefix| self.examine(prefix, view));
    }

    pub(super) fn in_use(&self, view: &View<'_>) -> impl Iterator<Item = (IpNet, Tunnel)> {
        let usable = self.routes.iter().filter_map(|(prefix, outcome)| Some((*prefix, (*outcome)?.ok()?)));
        usable.filter(|(prefix, _)| view.arbiter.in_force(*prefix).is_none() && view.rib.steered_hop(*prefix).is_none())
    }
}

/// The first feasible tunnel (§6).
fn choose(prefix: IpNet, best: &rib::Exit<'_>, view: &View<'_>) -> Outcome {
    let feasible = |offer: &tunnel::Tunnel| {
        let kind = view.kinds.iter().find(|&&kind| tunnel_type(kind) == offer.kind);
        let kind = *kind.ok_or("this router has no such tunnel type")?;
        let tail_end = match offer.endpoint.ok_or("the tunnel has no endpoint")? {
            Endpoint::NextHop => best.hop.next_hop.address(),
            Endpoint::Address(address) => address,
        };
        let values = |code| offer.sub_tlvs.iter().filter(move |sub| sub.code == code).map(|sub| &sub.value[..]);
        let ethertype: &[u8] = if prefix.addr().is_ipv4() { &[0x08, 0x00] } else { &[0x86, 0xdd] };
        let carries = values(PROTOCOL_SUB_TLV).next().is_none() || values(PROTOCOL_SUB_TLV).any(|it| it == ethertype);
        let routed = view.rib.longest_match(tail_end).is_some() || view.underlay.reaches(tail_end);
        let checks = [
            (
                allowed(best.source, view).iter().any(|range| range.contains(&tail_end)),
                "the endpoint is outside `tunnel-endpoints`",
            ),
            (
                Tunnels::can_end_at(tail_end) && !view.underlay.kernel.is_local(tail_end, None),
                "no tunnel can end at the endpoint",
            ),
            (routed && prefix != IpNet::from(tail_end), "there is no other route to the endpoint"),
            (carries, "the tunnel is for another protocol"),
            (values(PORT_SUB_TLV).all(|port| port == GPE_PORT.to_be_bytes()), "the tunnel asks for another UDP port"),
            (view.regular().has_few_within(prefix), "the prefix has too many more specific routes"),
        ];
        checks.into_iter().try_for_each(|(holds, otherwise)| if holds { Ok(()) } else { Err(otherwise) })?;
        let source =
            view.tunnel_source(best.source, tail_end).ok_or("this router has no address of the endpoint's family")?;
        Ok(Tunnel { kind, source, tail_end, key: offer.gre_key() })
    };
    let outcomes = tunnels(best.attributes).iter().map(feasible).collect::<Vec<_>>();
    outcomes
        .into_iter()
        .reduce(|first, next| first.or_else(|cause| next.or(Err(cause))))
        .unwrap_or(Err("it names no tunnel"))
}
