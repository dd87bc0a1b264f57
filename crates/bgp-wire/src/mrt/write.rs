//! Writes TABLE_DUMP_V2 (RFC 6396 §4.3, RFC 8050 §4).

use std::collections::HashMap;
use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

use super::{PEER_FOUR_OCTET_AS, PEER_INDEX_TABLE, PEER_IPV6, Peer, RIB_SUBTYPES, RibEntry, TABLE_DUMP_V2};
use crate::reader::{put_address, put_long_field};
use crate::{AttributeCode, Family, Nlri, TooLong};

/// Writes a table dump: the peer index first, then prefix by prefix.
#[derive(Debug)]
pub struct TableWriter<W> {
    output: W,
    time: u32,
    sequence: u32,
    peers: HashMap<Peer, u16>,
}

fn invalid(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, what)
}

impl<W: Write> TableWriter<W> {
    /// Writes the index of all peers that entries may name. `time` is in Unix seconds.
    pub fn new(output: W, time: u32, collector: Ipv4Addr, peers: &[Peer]) -> io::Result<Self> {
        let count = u16::try_from(peers.len()).map_err(|_| invalid("a table dump holds at most 65,535 peers"))?;
        let mut body = [&collector.octets()[..], &[0, 0], &count.to_be_bytes()].concat();
        for peer in peers {
            body.push(PEER_FOUR_OCTET_AS | if peer.address.is_ipv6() { PEER_IPV6 } else { 0 });
            body.extend(peer.router_id.octets());
            put_address(&mut body, peer.address);
            body.extend(peer.asn.0.to_be_bytes());
        }
        let mut writer = Self { output, time, sequence: 0, peers: peers.iter().copied().zip(0..count).collect() };
        writer.record(PEER_INDEX_TABLE, &body)?;
        Ok(writer)
    }

    /// Writes the unicast paths of one prefix. Those with a path identifier go in a record of their own.
    pub fn write(&mut self, prefix: IpNet, entries: &[RibEntry]) -> io::Result<()> {
        let family = Family::unicast(prefix.addr());
        for &(subtype, _, path_ids) in RIB_SUBTYPES.iter().filter(|(_, known, _)| *known == family) {
            let entries: Vec<_> = entries.iter().filter(|entry| entry.path_id.is_some() == path_ids).collect();
            for entries in entries.chunks(u16::MAX.into()) {
                let mut body = self.sequence.to_be_bytes().to_vec();
                Nlri::new(prefix, 0).encode(family, false, &mut body);
                body.extend((entries.len() as u16).to_be_bytes());
                for entry in entries {
                    let peer = self.peers.get(&entry.peer).ok_or_else(|| invalid("a peer is not in the index"))?;
                    body.extend(peer.to_be_bytes());
                    body.extend(entry.originated.to_be_bytes());
                    body.extend(entry.path_id.iter().flat_map(|id| id.to_be_bytes()));
                    put_attributes(&mut body, family, entry).map_err(|_| invalid("attributes too long for MRT"))?;
                }
                self.record(subtype, &body)?;
                self.sequence = self.sequence.wrapping_add(1);
            }
        }
        Ok(())
    }

    /// The output, to drain or flush it.
    pub fn get_mut(&mut self) -> &mut W {
        &mut self.output
    }

    fn record(&mut self, subtype: u16, body: &[u8]) -> io::Result<()> {
        let len = u32::try_from(body.len()).map_err(|_| invalid("a record is too long for MRT"))?;
        let kind = u32::from(TABLE_DUMP_V2) << 16 | u32::from(subtype);
        self.output.write_all([self.time, kind, len].map(u32::to_be_bytes).as_flattened())?;
        self.output.write_all(body)
    }
}

fn put_attributes(out: &mut Vec<u8>, family: Family, entry: &RibEntry) -> Result<(), TooLong> {
    let mut attributes = entry.attributes.clone();
    if let Some(next_hop) = entry.next_hop {
        match next_hop.address() {
            IpAddr::V4(address) if family == Family::IPV4_UNICAST => {
                attributes.set(AttributeCode::NEXT_HOP, &address.octets())?;
            }
            _ => {
                let mut shortened = Vec::new();
                next_hop.encode(&mut shortened);
                attributes.set(AttributeCode::MP_REACH_NLRI, &shortened)?;
            }
        }
    }
    put_long_field(out, attributes.as_bytes())
}
