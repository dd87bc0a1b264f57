//! The single nexthops that groups are made of. Groups share them, so they are counted.

use std::io;
use std::net::IpAddr;

use foldhash::HashMap;

use super::devices::Devices;
use super::objects::Objects;
use crate::netlink::message::Refusal;
use crate::netlink::nexthop::{Encapsulation, Nexthop, NexthopId, Shape, WITH_CHECKSUM, WITH_KEY};
use crate::tunnel::Driver;
use crate::{Gateway, Hop, Member, Tunnel, TunnelKind};

struct Single {
    member: Member,
    shape: Shape,
    groups: usize,
}

#[derive(Default)]
pub(super) struct Singles {
    singles: HashMap<NexthopId, Single>,
    ids: HashMap<Member, NexthopId>,
}

impl Singles {
    pub(super) fn contains(&self, id: NexthopId) -> bool {
        self.singles.contains_key(&id)
    }

    pub(super) fn acquire(
        &mut self,
        member: Member,
        devices: &Devices,
        objects: &mut Objects,
    ) -> Result<NexthopId, Refusal> {
        let member = member.with_weight(1);
        if let Some(id) = self.ids.get(&member) {
            self.singles.entry(*id).and_modify(|single| single.groups += 1);
            return Ok(*id);
        }
        let mut shape = shape(member, devices)?;
        let id = match (objects.create(shape.clone()), &mut shape) {
            // IPv6 refuses a neighbour that a route with a gateway covers more closely than its connected prefix does,
            // as our own route does when a peer announces its peering address.
            (Err(refusal), Shape::Single(hop @ Hop { gateway: Some(IpAddr::V6(_)), .. }))
                if refusal.errno == libc::EHOSTUNREACH =>
            {
                hop.onlink = true;
                objects.create(shape.clone())
            }
            (outcome, _) => outcome,
        }?;
        self.singles.insert(id, Single { member, shape, groups: 1 });
        self.ids.insert(member, id);
        Ok(id)
    }

    /// Tells whether that was the last use, so that the object is to be deleted.
    pub(super) fn release(&mut self, id: NexthopId) -> bool {
        let Some(single) = self.singles.get_mut(&id) else { return false };
        single.groups -= 1;
        single.groups == 0 && self.ids.remove(&single.member).and(self.singles.remove(&id)).is_some()
    }

    /// Puts right those that were altered, and forgets those that are gone.
    pub(super) fn audit<'a>(&mut self, surviving: impl Fn(NexthopId) -> Option<&'a Nexthop>, objects: &mut Objects) {
        self.singles.retain(|id, Single { member, shape, .. }| {
            let kept = surviving(*id).is_some_and(|found| {
                objects.carries_protocol(found) && found.shape == *shape || objects.replace(*id, shape.clone()).is_ok()
            });
            if !kept {
                self.ids.remove(member);
            }
            kept
        });
    }
}

fn shape(member: Member, devices: &Devices) -> io::Result<Shape> {
    let (tunnel, carries) = match member {
        Member::Gateway(Gateway { address, interface, weight, onlink }) => {
            return Ok(Shape::Single(Hop { gateway: Some(address), interface, weight, onlink }));
        }
        Member::Tunnel { tunnel, carries, .. } => (tunnel, carries),
    };
    let (Tunnel { kind, source, tail_end, key }, driver) = (tunnel, tunnel.driver(carries));
    if source.is_ipv4() != tail_end.is_ipv4() {
        return Err(io::Error::from_raw_os_error(libc::EAFNOSUPPORT));
    }
    let interface = *devices.indices.get(&driver).ok_or(io::Error::from_raw_os_error(libc::ENODEV))?;
    let hop = Hop { gateway: None, interface, weight: 1, onlink: false };
    if let (Driver::Sit(_), IpAddr::V4(tail_end)) = (driver, tail_end) {
        return Ok(Shape::Single(Hop { gateway: Some(tail_end.to_ipv6_compatible().into()), onlink: true, ..hop }));
    }
    let flags = match kind {
        TunnelKind::Gre if key.is_some() => WITH_KEY,
        // IPv6 drops UDP that has no checksum.
        TunnelKind::VxlanGpe if tail_end.is_ipv6() => WITH_CHECKSUM,
        _ => 0,
    };
    let id = key.unwrap_or(0).into();
    Ok(Shape::Encapsulating(hop, Encapsulation { carries, source, destination: tail_end, id, flags }))
}
