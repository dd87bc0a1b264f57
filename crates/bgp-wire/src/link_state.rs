//! The nodes and links of BGP-LS (RFC 7752), as a router describes its own: Protocol-ID "Direct", instance 0.
//!
//! An [`Update`](crate::Update) of [`Family::LINK_STATE`] hands its NLRI over as bytes, which [`Object::decode_all`]
//! reads. What is said about them is in the BGP-LS attribute, which [`Attributes::link_state`] reads.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use crate::reader::{Reader, put_address, put_long_field};
use crate::{Asn, AttributeCode, Attributes, Codec, Family, Malformed, NextHop, NlriList, TooLong, UpdateWriter};

const NODE_NLRI: u16 = 1;
const LINK_NLRI: u16 = 2;
/// Protocol-ID 4, then the identifier of the default routing universe.
const DIRECT: [u8; 9] = [4, 0, 0, 0, 0, 0, 0, 0, 0];

const LOCAL_NODE: u16 = 256;
const REMOTE_NODE: u16 = 257;
const IPV4_INTERFACE: u16 = 259;
const IPV4_NEIGHBOR: u16 = 260;
const IPV6_INTERFACE: u16 = 261;
const IPV6_NEIGHBOR: u16 = 262;
const AUTONOMOUS_SYSTEM: u16 = 512;
const IGP_ROUTER_ID: u16 = 515;
const OPAQUE_NODE: u16 = 1025;
const NODE_NAME: u16 = 1026;
const IPV4_ROUTER_ID: u16 = 1028;
const IPV6_ROUTER_ID: u16 = 1029;
const MAXIMUM_BANDWIDTH: u16 = 1089;
const OPAQUE_LINK: u16 = 1097;
const LINK_DELAY: u16 = 1114;
/// The delay has 24 bits, and all of them set means "at least that" (RFC 8570 §4.1).
const MAX_DELAY_MICROS: u32 = 0xff_ffff;

/// A router.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Node {
    /// Its AS.
    pub asn: Asn,
    /// Its identifier there.
    pub router_id: Ipv4Addr,
}

/// What one NLRI names.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Object {
    /// A router.
    Node(Node),
    /// One direction of a link.
    Link {
        /// The router that it starts at, and that router's address on it.
        local: (Node, IpAddr),
        /// The same for its other end.
        remote: (Node, IpAddr),
    },
}

/// The BGP-LS attribute. Start from [`Properties::default`] and set what is known.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Properties {
    /// Node Name.
    pub node_name: Option<String>,
    /// IPv4 and IPv6 Router-ID of Local Node, IPv4 first.
    pub router_ids: Vec<IpAddr>,
    /// Maximum Link Bandwidth, in bytes per second.
    pub bandwidth: Option<f32>,
    /// Unidirectional Link Delay (RFC 8571), in whole microseconds.
    pub delay: Option<Duration>,
    /// Opaque Node Attribute.
    pub node_opaque: Option<Vec<u8>>,
    /// Opaque Link Attribute.
    pub link_opaque: Option<Vec<u8>>,
}

/// NLRI, descriptors and attributes all have this form.
fn tlvs(bytes: &[u8]) -> Result<Vec<(u16, &[u8])>, Malformed> {
    let mut reader = Reader(bytes);
    std::iter::from_fn(|| (!reader.is_empty()).then(|| Ok((reader.u16()?, reader.long_field()?)))).collect()
}

fn put_tlv(out: &mut Vec<u8>, kind: u16, value: &[u8]) -> Result<(), TooLong> {
    out.extend(kind.to_be_bytes());
    put_long_field(out, value)
}

/// Writes an address under the first type if it is IPv4, and else under the second.
fn put_address_tlv(out: &mut Vec<u8>, kinds: [u16; 2], address: IpAddr) -> Result<(), TooLong> {
    let mut value = Vec::new();
    put_address(&mut value, address);
    put_tlv(out, kinds[usize::from(address.is_ipv6())], &value)
}

fn exactly<const N: usize>(value: &[u8]) -> Result<[u8; N], Malformed> {
    value.try_into().map_err(|_| Malformed("a BGP-LS TLV has the wrong length"))
}

impl Node {
    fn decode(descriptors: &[u8]) -> Result<Option<Self>, Malformed> {
        // An IGP router ID of another length is that of IS-IS or of a pseudonode.
        let [(AUTONOMOUS_SYSTEM, asn), (IGP_ROUTER_ID, &[a, b, c, d])] = tlvs(descriptors)?[..] else {
            return Ok(None);
        };
        Ok(Some(Self { asn: Asn(u32::from_be_bytes(exactly(asn)?)), router_id: Ipv4Addr::new(a, b, c, d) }))
    }

    fn encode(&self, kind: u16, out: &mut Vec<u8>) -> Result<(), TooLong> {
        let mut descriptors = Vec::new();
        put_tlv(&mut descriptors, AUTONOMOUS_SYSTEM, &self.asn.0.to_be_bytes())?;
        put_tlv(&mut descriptors, IGP_ROUTER_ID, &self.router_id.octets())?;
        put_tlv(out, kind, &descriptors)
    }
}

impl Object {
    /// The objects of a list, which has none unless it is of [`Family::LINK_STATE`]. Path identifiers, prefixes, and
    /// objects of other protocols or with other descriptors are passed over.
    pub fn decode_all(list: &NlriList) -> Result<Vec<Self>, Malformed> {
        let (mut reader, mut objects) = (Reader(list.as_bytes()), Vec::new());
        while list.family() == Family::LINK_STATE && !reader.is_empty() {
            reader.take(4 * usize::from(list.path_ids))?;
            objects.extend(Self::decode(reader.u16()?, reader.long_field()?)?);
        }
        Ok(objects)
    }

    fn decode(kind: u16, body: &[u8]) -> Result<Option<Self>, Malformed> {
        let (NODE_NLRI | LINK_NLRI, Some(descriptors)) = (kind, body.strip_prefix(&DIRECT)) else { return Ok(None) };
        match (kind, &tlvs(descriptors)?[..]) {
            (NODE_NLRI, [(LOCAL_NODE, node)]) => Ok(Node::decode(node)?.map(Self::Node)),
            (LINK_NLRI, [(LOCAL_NODE, local), (REMOTE_NODE, remote), (near_kind, near), (far_kind, far)]) => {
                let (near, far) = match (*near_kind, *far_kind) {
                    (IPV4_INTERFACE, IPV4_NEIGHBOR) => (exactly::<4>(near)?.into(), exactly::<4>(far)?.into()),
                    (IPV6_INTERFACE, IPV6_NEIGHBOR) => (exactly::<16>(near)?.into(), exactly::<16>(far)?.into()),
                    _ => return Ok(None),
                };
                let nodes = Node::decode(local)?.zip(Node::decode(remote)?);
                Ok(nodes.map(|(local, remote)| Self::Link { local: (local, near), remote: (remote, far) }))
            }
            _ => Ok(None),
        }
    }

    fn encode(&self) -> Result<Vec<u8>, TooLong> {
        let (mut body, mut nlri) = (DIRECT.to_vec(), Vec::new());
        let (Self::Node(first) | Self::Link { local: (first, _), .. }) = self;
        first.encode(LOCAL_NODE, &mut body)?;
        if let Self::Link { local, remote } = self {
            remote.0.encode(REMOTE_NODE, &mut body)?;
            put_address_tlv(&mut body, [IPV4_INTERFACE, IPV6_INTERFACE], local.1)?;
            put_address_tlv(&mut body, [IPV4_NEIGHBOR, IPV6_NEIGHBOR], remote.1)?;
        }
        put_tlv(&mut nlri, if matches!(self, Self::Node(_)) { NODE_NLRI } else { LINK_NLRI }, &body)?;
        Ok(nlri)
    }

    /// Appends an UPDATE that announces the object, or nothing if that would be too long.
    pub fn announce(
        &self,
        attributes: &Attributes,
        next_hop: &NextHop,
        codec: &Codec,
        out: &mut Vec<u8>,
    ) -> Result<(), TooLong> {
        UpdateWriter::new(codec, Family::LINK_STATE, out).one(Some((attributes, next_hop)), &self.encode()?)
    }

    /// Appends an UPDATE that withdraws the object.
    pub fn withdraw(&self, codec: &Codec, out: &mut Vec<u8>) {
        let written = self.encode().and_then(|nlri| UpdateWriter::new(codec, Family::LINK_STATE, out).one(None, &nlri));
        written.expect("an NLRI alone is about a hundred octets");
    }
}

impl Properties {
    pub(crate) fn decode(value: &[u8]) -> Result<Self, Malformed> {
        let mut properties = Self::default();
        for (kind, value) in tlvs(value)? {
            match kind {
                OPAQUE_NODE => properties.node_opaque = Some(value.to_vec()),
                NODE_NAME => properties.node_name = Some(String::from_utf8_lossy(value).into_owned()),
                IPV4_ROUTER_ID => properties.router_ids.push(exactly::<4>(value)?.into()),
                IPV6_ROUTER_ID => properties.router_ids.push(exactly::<16>(value)?.into()),
                MAXIMUM_BANDWIDTH => properties.bandwidth = Some(f32::from_be_bytes(exactly(value)?)),
                OPAQUE_LINK => properties.link_opaque = Some(value.to_vec()),
                LINK_DELAY => {
                    let micros = u32::from_be_bytes(exactly(value)?) & MAX_DELAY_MICROS;
                    properties.delay = Some(Duration::from_micros(micros.into()));
                }
                _ => {}
            }
        }
        properties.router_ids.sort_unstable();
        Ok(properties)
    }

    /// In the order of types and then of values (RFC 7752 §3.1).
    fn encode(&self) -> Result<Vec<u8>, TooLong> {
        let mut out = Vec::new();
        self.node_opaque.iter().try_for_each(|opaque| put_tlv(&mut out, OPAQUE_NODE, opaque))?;
        self.node_name.iter().try_for_each(|name| put_tlv(&mut out, NODE_NAME, name.as_bytes()))?;
        let mut router_ids = self.router_ids.clone();
        router_ids.sort_unstable();
        router_ids.into_iter().try_for_each(|id| put_address_tlv(&mut out, [IPV4_ROUTER_ID, IPV6_ROUTER_ID], id))?;
        self.bandwidth.iter().try_for_each(|bytes| put_tlv(&mut out, MAXIMUM_BANDWIDTH, &bytes.to_be_bytes()))?;
        self.link_opaque.iter().try_for_each(|opaque| put_tlv(&mut out, OPAQUE_LINK, opaque))?;
        let micros = self.delay.map(|delay| delay.as_micros().min(MAX_DELAY_MICROS.into()) as u32);
        micros.iter().try_for_each(|micros| put_tlv(&mut out, LINK_DELAY, &micros.to_be_bytes()))?;
        Ok(out)
    }
}

impl Attributes {
    /// The BGP-LS attribute, as far as this crate interprets it.
    pub fn link_state(&self) -> Option<Properties> {
        Properties::decode(self.get(AttributeCode::LINK_STATE)?).ok()
    }

    /// Sets the BGP-LS attribute.
    pub fn set_link_state(&mut self, properties: &Properties) -> Result<(), TooLong> {
        self.set(AttributeCode::LINK_STATE, &properties.encode()?)
    }
}
