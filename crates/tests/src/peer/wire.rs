//! Just enough of BGP's encoding for the scripted peer.
//!
//! This shares nothing with `bgp-wire` on purpose. The peer must send what no correct encoder would, and must judge
//! Weir's bytes without Weir's own mistakes.

use std::collections::BTreeMap;
use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;

/// Message types.
pub mod kind {
    pub const OPEN: u8 = 1;
    pub const UPDATE: u8 = 2;
    pub const NOTIFICATION: u8 = 3;
    pub const KEEPALIVE: u8 = 4;
    pub const ROUTE_REFRESH: u8 = 5;
}

/// Attribute type codes.
pub mod code {
    pub const ORIGIN: u8 = 1;
    pub const AS_PATH: u8 = 2;
    pub const NEXT_HOP: u8 = 3;
    pub const MED: u8 = 4;
    pub const LOCAL_PREF: u8 = 5;
    pub const COMMUNITIES: u8 = 8;
    pub const ORIGINATOR_ID: u8 = 9;
    pub const CLUSTER_LIST: u8 = 10;
    pub const MP_REACH: u8 = 14;
    pub const MP_UNREACH: u8 = 15;
    pub const EXTENDED_COMMUNITIES: u8 = 16;
    pub const AS4_PATH: u8 = 17;
    pub const IPV6_EXTENDED_COMMUNITIES: u8 = 25;
    pub const LARGE_COMMUNITIES: u8 = 32;
}

pub(super) const HEADER: usize = 19;
const EXTENDED_LENGTH: u8 = 0x10;
const AS_SEQUENCE: u8 = 2;

/// A prefix and its path identifier, if the session has them.
pub type Nlri = (IpNet, Option<u32>);

/// A whole message.
pub fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[0xff; 16][..], &length(HEADER + body.len()), &[kind], body].concat()
}

fn length(length: usize) -> [u8; 2] {
    u16::try_from(length).expect("a length field has two octets").to_be_bytes()
}

/// An address as it is sent.
pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// Path attributes as flags and a value for each type code. The next hop of either family is kept under NEXT_HOP.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attributes(BTreeMap<u8, (u8, Vec<u8>)>);

impl Attributes {
    /// The mandatory attributes, with origin IGP and four-octet AS numbers.
    pub fn new(as_path: &[u32], next_hop: IpAddr) -> Self {
        let mut segments = Vec::new();
        for segment in as_path.chunks(255) {
            segments.extend([AS_SEQUENCE, segment.len() as u8]);
            segments.extend(segment.iter().flat_map(|asn| asn.to_be_bytes()));
        }
        Self::default().with(code::ORIGIN, [0]).with(code::AS_PATH, segments).with(code::NEXT_HOP, octets(next_hop))
    }

    /// Sets an attribute, with the flags that its type should have. Unknown types are optional and transitive.
    pub fn with(self, code: u8, value: impl Into<Vec<u8>>) -> Self {
        let flags = match code {
            code::ORIGIN | code::AS_PATH | code::NEXT_HOP | code::LOCAL_PREF => 0x40,
            code::MED | code::ORIGINATOR_ID | code::CLUSTER_LIST | code::MP_REACH | code::MP_UNREACH => 0x80,
            _ => 0xc0,
        };
        self.with_flags(flags, code, value)
    }

    /// Sets an attribute with any flags.
    pub fn with_flags(mut self, flags: u8, code: u8, value: impl Into<Vec<u8>>) -> Self {
        self.0.insert(code, (flags & !EXTENDED_LENGTH, value.into()));
        self
    }

    /// Sets an attribute that is a list of 32-bit numbers.
    pub fn with_words(self, code: u8, words: &[u32]) -> Self {
        self.with(code, words.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<_>>())
    }

    /// Removes an attribute.
    pub fn without(mut self, code: u8) -> Self {
        self.0.remove(&code);
        self
    }

    /// An attribute's flags, but for the extended length bit.
    pub fn flags(&self, code: u8) -> Option<u8> {
        self.0.get(&code).map(|entry| entry.0)
    }

    /// An attribute's value, which is empty if it is absent.
    pub fn value(&self, code: u8) -> &[u8] {
        self.0.get(&code).map_or(&[], |entry| &entry.1)
    }

    /// An attribute's value as 32-bit numbers.
    pub fn words(&self, code: u8) -> Vec<u32> {
        self.value(code).chunks(4).map(number).collect()
    }

    /// The next hop, which is the global one where there are two.
    pub fn next_hop(&self) -> Option<IpAddr> {
        let value = self.value(code::NEXT_HOP);
        let ipv6 = value.first_chunk::<16>().map(|octets| IpAddr::from(*octets));
        ipv6.or_else(|| Some(IpAddr::from(<[u8; 4]>::try_from(value).ok()?)))
    }

    /// The numbers of a four-octet AS_PATH, in order.
    pub fn as_path(&self) -> Result<Vec<u32>> {
        self.path(code::AS_PATH, 4)
    }

    /// The numbers of a path attribute whose numbers have `width` octets.
    pub fn path(&self, code: u8, width: usize) -> Result<Vec<u32>> {
        let (mut rest, mut path) = (self.value(code), Vec::new());
        while !rest.is_empty() {
            let count = usize::from(take(&mut rest, 2)?[1]);
            ensure!(count > 0, "an empty path segment");
            path.extend(take(&mut rest, count * width)?.chunks(width).map(number));
        }
        Ok(path)
    }

    /// The attributes as they stand in an UPDATE.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for (&code, (flags, value)) in &self.0 {
            match u8::try_from(value.len()) {
                Ok(short) => bytes.extend([*flags, code, short]),
                Err(_) => bytes.extend([[flags | EXTENDED_LENGTH, code], length(value.len())].concat()),
            }
            bytes.extend(value);
        }
        bytes
    }

    /// An UPDATE that announces prefixes of one family.
    pub fn announce(&self, prefixes: &[Nlri]) -> Vec<u8> {
        if !is_ipv6(prefixes) {
            return update(&[], self, &encode_nlri(prefixes));
        }
        let next_hop = self.value(code::NEXT_HOP);
        let reach = [&[0, 2, 1, next_hop.len() as u8], next_hop, &[0], &encode_nlri(prefixes)].concat();
        update(&[], &self.clone().without(code::NEXT_HOP).with(code::MP_REACH, reach), &[])
    }
}

/// An UPDATE that withdraws prefixes of one family.
pub fn withdraw(prefixes: &[Nlri]) -> Vec<u8> {
    let nlri = encode_nlri(prefixes);
    if is_ipv6(prefixes) {
        update(&[], &Attributes::default().with(code::MP_UNREACH, [&[0, 2, 1], &nlri[..]].concat()), &[])
    } else {
        update(&nlri, &Attributes::default(), &[])
    }
}

fn is_ipv6(prefixes: &[Nlri]) -> bool {
    matches!(prefixes.first(), Some((IpNet::V6(_), _)))
}

fn update(withdrawn: &[u8], attributes: &Attributes, announced: &[u8]) -> Vec<u8> {
    let attributes = attributes.encode();
    let body = [&length(withdrawn.len()), withdrawn, &length(attributes.len()), &attributes, announced].concat();
    message(kind::UPDATE, &body)
}

fn encode_nlri(prefixes: &[Nlri]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (prefix, path_id) in prefixes {
        bytes.extend(path_id.iter().flat_map(|id| id.to_be_bytes()));
        bytes.push(prefix.prefix_len());
        bytes.extend(&octets(prefix.addr())[..prefix.prefix_len().div_ceil(8).into()]);
    }
    bytes
}

pub(super) fn take<'a>(bytes: &mut &'a [u8], count: usize) -> Result<&'a [u8]> {
    bytes.split_off(..count).context("a field runs past its end")
}

/// Takes a field that is preceded by a length of `width` octets.
pub(super) fn take_counted<'a>(bytes: &mut &'a [u8], width: usize) -> Result<&'a [u8]> {
    let count = number(take(bytes, width)?);
    take(bytes, count as usize)
}

pub(super) fn number(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0, |sum, &byte| sum << 8 | u32::from(byte))
}

/// The three fields of an UPDATE, read no further than the caller needs.
pub struct Update<'a> {
    pub withdrawn: &'a [u8],
    attributes: &'a [u8],
    pub announced: &'a [u8],
}

impl<'a> Update<'a> {
    /// Splits the body of an UPDATE.
    pub fn split(mut body: &'a [u8]) -> Result<Self> {
        let (withdrawn, attributes) = (take_counted(&mut body, 2)?, take_counted(&mut body, 2)?);
        Ok(Self { withdrawn, attributes, announced: body })
    }

    /// Calls `each` with the flags, type code and value of every attribute.
    pub fn attributes(&self, mut each: impl FnMut(u8, u8, &'a [u8])) -> Result<()> {
        let mut rest = self.attributes;
        while !rest.is_empty() {
            let head = take(&mut rest, 2)?;
            each(head[0], head[1], take_counted(&mut rest, if head[0] & EXTENDED_LENGTH == 0 { 1 } else { 2 })?);
        }
        Ok(())
    }

    /// Applies the UPDATE to a table, and returns how many paths it withdrew.
    pub(super) fn apply(&self, table: &mut BTreeMap<Nlri, Attributes>, path_ids: bool) -> Result<usize> {
        let mut all = Attributes::default();
        self.attributes(|flags, code, value| all = std::mem::take(&mut all).with_flags(flags, code, value))?;
        let shared = all.clone().without(code::MP_REACH).without(code::MP_UNREACH);
        let mut withdrawn = decode_nlri(self.withdrawn, 1, path_ids)?;
        if let [_, afi, _, nlri @ ..] = all.value(code::MP_UNREACH) {
            withdrawn.extend(decode_nlri(nlri, *afi, path_ids)?);
        }
        for nlri in &withdrawn {
            table.remove(nlri);
        }
        table.extend(decode_nlri(self.announced, 1, path_ids)?.into_iter().map(|nlri| (nlri, shared.clone())));
        if let [_, afi, _, rest @ ..] = all.value(code::MP_REACH) {
            let mut rest = rest;
            let shared = shared.with(code::NEXT_HOP, take_counted(&mut rest, 1)?);
            take(&mut rest, 1)?;
            table.extend(decode_nlri(rest, *afi, path_ids)?.into_iter().map(|nlri| (nlri, shared.clone())));
        }
        Ok(withdrawn.len())
    }
}

fn decode_nlri(mut rest: &[u8], afi: u8, path_ids: bool) -> Result<Vec<Nlri>> {
    let mut prefixes = Vec::new();
    while !rest.is_empty() {
        let path_id = if path_ids { Some(number(take(&mut rest, 4)?)) } else { None };
        let bits = take(&mut rest, 1)?[0];
        let mut padded = take(&mut rest, bits.div_ceil(8).into())?.iter().copied();
        let octets: [u8; 16] = std::array::from_fn(|_| padded.next().unwrap_or(0));
        let address = if afi == 1 { [octets[0], octets[1], octets[2], octets[3]].into() } else { IpAddr::from(octets) };
        prefixes.push((IpNet::new(address, bits)?, path_id));
    }
    Ok(prefixes)
}
