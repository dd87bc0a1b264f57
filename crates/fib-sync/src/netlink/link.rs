//! Link and address messages.

use ipnet::IpNet;
use libc::{RTM_DELADDR, RTM_DELLINK, RTM_GETADDR, RTM_GETLINK, RTM_NEWADDR, RTM_NEWLINK};

use super::message::{DUMP, Family, Message, Requests, address, attributes, text, u32_at};
use crate::{Address, IfIndex, Interface};

pub(super) const LINK_FIXED_LEN: usize = 16;
const ADDRESS_FIXED_LEN: usize = 8;

pub(crate) fn dump_links(requests: &mut Requests) {
    requests.begin(RTM_GETLINK, DUMP, &[0; LINK_FIXED_LEN]);
}

pub(crate) fn dump_addresses(requests: &mut Requests) {
    requests.begin(RTM_GETADDR, DUMP, &[0; ADDRESS_FIXED_LEN]);
}

/// Reads a link, as an interface without addresses.
pub(crate) fn parse_link(message: Message<'_>) -> Option<Interface> {
    // A bridge reports on its ports with the same message types and a family of its own.
    if !matches!(message.kind, RTM_NEWLINK | RTM_DELLINK) || *message.body.first()? != libc::AF_UNSPEC as u8 {
        return None;
    }
    let usable = (libc::IFF_UP | libc::IFF_RUNNING | libc::IFF_LOWER_UP) as u32;
    let (_, name) = attributes(message.body.get(LINK_FIXED_LEN..)?).find(|(kind, _)| *kind == libc::IFLA_IFNAME)?;
    Some(Interface {
        index: IfIndex(u32_at(message.body, 4)?),
        name: text(name),
        up: u32_at(message.body, 8)? & usable == usable,
        addresses: Vec::new(),
    })
}

/// Reads an address. One that proved to be a duplicate is not this machine's, and is passed over.
pub(crate) fn parse_address(message: Message<'_>) -> Option<(IfIndex, Address)> {
    let (&[family, length, flags, ..], rest) = message.body.split_first_chunk::<ADDRESS_FIXED_LEN>()?;
    if !matches!(message.kind, RTM_NEWADDR | RTM_DELADDR) || u32::from(flags) & libc::IFA_F_DADFAILED != 0 {
        return None;
    }
    Family::parse(family)?;
    let find = |wanted| attributes(rest).find(|(kind, _)| *kind == wanted).and_then(|(_, value)| address(value));
    // On a point-to-point link, IFA_ADDRESS is the far end's.
    let on_link = find(libc::IFA_ADDRESS)?;
    let prefix = IpNet::new(on_link, length).ok()?.trunc();
    Some((IfIndex(u32_at(message.body, 4)?), Address { local: find(libc::IFA_LOCAL).unwrap_or(on_link), prefix }))
}
