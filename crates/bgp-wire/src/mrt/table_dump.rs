//! Decodes TABLE_DUMP and TABLE_DUMP_V2 records (RFC 6396 §4.2, §4.3).

use std::net::Ipv4Addr;

use ipnet::IpNet;

use super::read::Cause;
use super::{Body, PEER_FOUR_OCTET_AS, PEER_INDEX_TABLE, PEER_IPV6, Peer, RIB_SUBTYPES, Rib, RibEntry};
use crate::reader::Reader;
use crate::update::split_reach;
use crate::{AttributeCode, Codec, Family, Malformed, NextHop, Nlri, Notification, RawAttribute, attribute};

pub(super) fn version_1(afi: u16, bytes: &[u8]) -> Result<Option<Body>, Cause> {
    let family = Family { afi, ..Family::IPV4_UNICAST };
    if !family.is_known() {
        return Ok(None);
    }
    let mut reader = Reader(bytes);
    let _view_and_sequence = reader.u32()?;
    let prefix = IpNet::new(reader.address(afi)?, reader.u8()?).map_err(|_| Malformed("the prefix is too long"))?;
    let (_status, originated) = (reader.u8()?, reader.u32()?);
    let peer = Peer { address: reader.address(afi)?, asn: reader.asn(false)?, router_id: Ipv4Addr::UNSPECIFIED };
    let codec = Codec { four_octet_as: false, ..Codec::default() };
    let entry = entry(peer, originated, family, reader.long_field()?, &codec)?;
    Ok(Some(Body::Rib(Rib { family, prefix: prefix.trunc(), entries: vec![entry] })))
}

pub(super) fn version_2(subtype: u16, bytes: &[u8], peers: &mut Vec<Peer>) -> Result<Option<Body>, Cause> {
    let mut reader = Reader(bytes);
    if subtype == PEER_INDEX_TABLE {
        // After a damaged index, entries must not be credited to the peers of an earlier one.
        peers.clear();
        let (_collector, _view_name) = (reader.ipv4()?, reader.long_field()?);
        *peers = (0..reader.u16()?).map(|_| peer(&mut reader)).collect::<Result<_, _>>()?;
        return Ok(Some(Body::Peers(peers.clone())));
    }
    let Some(&(_, family, path_ids)) = RIB_SUBTYPES.iter().find(|(known, ..)| *known == subtype) else {
        return Ok(None);
    };
    let _sequence = reader.u32()?;
    let prefix = Nlri::read(&mut reader, family, false)?.prefix;
    let mut entries = Vec::new();
    for _ in 0..reader.u16()? {
        let peer = peers.get(usize::from(reader.u16()?)).ok_or(Malformed("a peer is not in the peer index table"))?;
        let originated = reader.u32()?;
        let path_id = path_ids.then(|| reader.u32()).transpose()?;
        entries
            .push(RibEntry { path_id, ..entry(*peer, originated, family, reader.long_field()?, &Codec::default())? });
    }
    Ok(Some(Body::Rib(Rib { family, prefix, entries })))
}

fn peer(reader: &mut Reader<'_>) -> Result<Peer, Malformed> {
    let (kind, router_id) = (reader.u8()?, reader.ipv4()?);
    let address = reader.address(if kind & PEER_IPV6 == 0 { Family::AFI_IPV4 } else { Family::AFI_IPV6 })?;
    Ok(Peer { address, asn: reader.asn(kind & PEER_FOUR_OCTET_AS != 0)?, router_id })
}

fn entry(peer: Peer, originated: u32, family: Family, block: &[u8], codec: &Codec) -> Result<RibEntry, Cause> {
    let block = with_proper_reach_flags(block);
    let mut decoded = attribute::decode(&block, codec).map_err(Notification::from)?;
    decoded.attributes.remove(AttributeCode::SAFI_SPECIFIC);
    let classic = decoded.next_hop.filter(|_| family.afi == Family::AFI_IPV4).map(|hop| NextHop::new(hop.into()));
    let next_hop = match (classic, decoded.reach) {
        (None, Some(reach)) => reach_next_hop(reach)?,
        _ => classic,
    };
    Ok(RibEntry { faults: decoded.faults, ..RibEntry::new(peer, originated, next_hop, decoded.attributes) })
}

/// BIRD writes MP_REACH_NLRI without its Optional bit, which on a session would be a reason to reset.
fn with_proper_reach_flags(block: &[u8]) -> std::borrow::Cow<'_, [u8]> {
    let mut block = std::borrow::Cow::Borrowed(block);
    let mut at = 0;
    loop {
        let mut reader = Reader(&block[at..]);
        let Ok(raw) = RawAttribute::read(&mut reader) else { return block };
        let flags = raw.flags & attribute::EXTENDED_LENGTH | attribute::OPTIONAL;
        if raw.code == AttributeCode::MP_REACH_NLRI && raw.flags != flags {
            block.to_mut()[at] = flags;
            return block;
        }
        at = block.len() - reader.0.len();
    }
}

/// §4.3.4 shortens MP_REACH_NLRI to its next hop, but many collectors write all of it. The two cannot be confused:
/// the whole form starts with the high octet of the AFI, which is 0.
fn reach_next_hop(reach: RawAttribute<'_>) -> Result<Option<NextHop>, Malformed> {
    match reach.value {
        [] | [0] => Ok(None),
        [0, ..] => split_reach(reach).map(|(_, next_hop, _)| next_hop),
        short => NextHop::decode(Reader(short).short_field()?).map(Some),
    }
}
