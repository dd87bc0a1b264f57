//! Finds the outermost IP header in the first bytes of a packet, under VLAN tags, MPLS labels and PPPoE.

use std::net::IpAddr;

use crate::Problem;
use crate::reader::Reader;

pub(crate) const IPV4: u16 = 0x0800;
pub(crate) const IPV6: u16 = 0x86dd;
pub(crate) const MPLS: u16 = 0x8847;
const PPPOE: u16 = 0x8864;
/// 802.1Q, 802.1ad, and the outer tag in use before 802.1ad.
const VLAN_TAGS: [u16; 3] = [0x8100, 0x88a8, 0x9100];
/// TCP, UDP and SCTP.
const PORTED: [u8; 3] = [6, 17, 132];
/// IPv4's more-fragments flag and fragment offset.
const FRAGMENT: u16 = 0x3fff;

pub(crate) struct IpPacket<'a> {
    pub(crate) source: IpAddr,
    pub(crate) destination: IpAddr,
    /// What was captured after the IP header.
    pub(crate) payload: &'a [u8],
    /// The payload begins with two ports.
    pub(crate) has_ports: bool,
}

impl<'a> IpPacket<'a> {
    pub(crate) fn in_ethernet(frame: &'a [u8]) -> Option<Self> {
        let (ether_type, rest) = frame.get(12..)?.split_first_chunk()?;
        Self::under(u16::from_be_bytes(*ether_type), rest)
    }

    pub(crate) fn under(ether_type: u16, bytes: &'a [u8]) -> Option<Self> {
        Self::descend(ether_type, Reader(bytes)).ok()
    }

    fn descend(mut ether_type: u16, mut reader: Reader<'a>) -> Result<Self, Problem> {
        loop {
            ether_type = match ether_type {
                IPV4 => {
                    let [version_and_length, .., fragment_high, fragment_low, _, protocol, _, _] =
                        reader.array::<12>()?;
                    let (source, destination) = (reader.array::<4>()?.into(), reader.array::<4>()?.into());
                    let options = (usize::from(version_and_length & 0xf) * 4).saturating_sub(20);
                    let whole = u16::from_be_bytes([fragment_high, fragment_low]) & FRAGMENT == 0;
                    let payload = reader.0.get(options..).unwrap_or_default();
                    return Ok(Self { source, destination, payload, has_ports: whole && PORTED.contains(&protocol) });
                }
                IPV6 => {
                    let [.., protocol, _] = reader.array::<8>()?;
                    let (source, destination) = (reader.array::<16>()?.into(), reader.array::<16>()?.into());
                    return Ok(Self { source, destination, payload: reader.0, has_ports: PORTED.contains(&protocol) });
                }
                MPLS => {
                    const BOTTOM_OF_STACK: u32 = 0x100;
                    while reader.u32()? & BOTTOM_OF_STACK == 0 {}
                    // A label does not say what it carries; routers also go by the version (RFC 4928).
                    match reader.0.first().map(|byte| byte >> 4) {
                        Some(4) => IPV4,
                        Some(6) => IPV6,
                        _ => return Err(Problem::NoAddress),
                    }
                }
                PPPOE => match reader.array()? {
                    [_, _, _, _, _, _, 0, 0x21] => IPV4,
                    [_, _, _, _, _, _, 0, 0x57] => IPV6,
                    _ => return Err(Problem::NoAddress),
                },
                tag if VLAN_TAGS.contains(&tag) => reader.u32()? as u16,
                _ => return Err(Problem::NoAddress),
            }
        }
    }
}
