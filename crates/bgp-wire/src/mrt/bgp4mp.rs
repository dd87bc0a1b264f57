//! Decodes BGP4MP records (RFC 6396 §4.4, RFC 8050 §3).

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr};

use bytes::Bytes;

use super::read::Cause;
use super::{Body, Peer};
use crate::reader::Reader;
use crate::{Capability, Codec, ErrorKind, Family, Message, Update};

/// What the OPENs in a log said about path identifiers.
///
/// Writers older than RFC 8050 logged Add-Path messages under the plain subtypes. A log has only the peer's OPEN and
/// not the collector's, so an offer to send several paths says that there may be identifiers, not that there are.
#[derive(Debug, Default)]
pub(super) struct Sessions {
    offered: HashMap<IpAddr, Vec<Family>>,
}

impl Sessions {
    pub(super) fn decode(&mut self, subtype: u16, bytes: &Bytes) -> Result<Option<Body>, Cause> {
        if !matches!(subtype, 0 | 1 | 4..=11) {
            return Ok(None);
        }
        let four_octet_as = matches!(subtype, 4 | 5 | 7 | 9 | 11);
        let mut reader = Reader(bytes);
        let (asn, _local_asn, _interface) = (reader.asn(four_octet_as)?, reader.asn(four_octet_as)?, reader.u16()?);
        let peer = match reader.0 {
            // Quagga logs the state changes of a connection that has no addresses yet without them.
            [_, _, _, _] => Ipv4Addr::UNSPECIFIED.into(),
            _ => {
                let afi = reader.u16()?;
                (reader.address(afi)?, reader.address(afi)?).0
            }
        };
        let peer = Peer { address: peer, asn, router_id: Ipv4Addr::UNSPECIFIED };
        if matches!(subtype, 0 | 5) {
            return Ok(Some(Body::StateChange { peer, old: reader.u16()?, new: reader.u16()? }));
        }

        let frame = bytes.slice_ref(reader.0);
        let codec = |add_path| Codec { four_octet_as, add_path, extended_messages: true, ..Codec::default() };
        let every_family = || [1, 2].into_iter().flat_map(|afi| [1, 2, 64].map(|safi| Family { afi, safi })).collect();
        let plain = Message::decode(frame.clone(), &codec(if subtype >= 8 { every_family() } else { Vec::new() }));
        if matches!(subtype, 6 | 7 | 10 | 11) {
            return Ok(Some(Body::Sent { peer, message: plain? }));
        }
        let message = match (plain, self.offered.get(&peer.address)) {
            (Ok(Message::Update(update)), Some(offered)) if shows_path_ids(&update) => {
                Message::decode(frame, &codec(offered.clone())).unwrap_or(Message::Update(update))
            }
            (Err(fault), Some(offered)) => Message::decode(frame, &codec(offered.clone())).map_err(|_| fault)?,
            (Err(fault), None) if fault.kind == ErrorKind::INVALID_NETWORK_FIELD => {
                without_cut_off_prefix(&frame, &codec(Vec::new())).ok_or(fault)?
            }
            (plain, _) => plain?,
        };
        if let Message::Open(open) = &message {
            self.remember(peer.address, &open.capabilities);
        }
        Ok(Some(Body::Received { peer, message }))
    }

    fn remember(&mut self, peer: IpAddr, capabilities: &[Capability]) {
        let mut families = Vec::new();
        for capability in capabilities {
            if let Capability::AddPath(offers) = capability {
                families.extend(offers.iter().filter(|offer| offer.send).map(|offer| offer.family));
            }
        }
        match families.is_empty() {
            true => self.offered.remove(&peer),
            false => self.offered.insert(peer, families),
        };
    }
}

/// Archives hold UPDATEs that end in the middle of a prefix. A session would be reset for that; a log is read for the
/// whole prefixes before it, as bgpdump does.
fn without_cut_off_prefix(frame: &[u8], codec: &Codec) -> Option<Message> {
    (1..=4).find_map(|stray| {
        let (mut shorter, rest) =
            frame.split_at_checked(frame.len() - stray).map(|(kept, rest)| (kept.to_vec(), rest))?;
        crate::message::finish(&mut shorter, 0);
        Message::decode(shorter.into(), codec).ok().filter(|_| rest[0] <= 32)
    })
}

/// The leading zeros of a path identifier, read as prefixes, are the default route several times over.
fn shows_path_ids(update: &Update) -> bool {
    let mut lists = update.withdrawn.iter().chain(update.announced.iter().map(|announced| &announced.nlri));
    lists.any(|list| list.iter().filter(|nlri| nlri.prefix.prefix_len() == 0).count() > 1)
}
