//! The BGP Monitoring Protocol (RFC 7854), with Adj-RIB-Out (RFC 8671) and Loc-RIB (RFC 9069).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;

use crate::reader::{Reader, put_long_field};
use crate::{Asn, Codec, Malformed, Open, TooLong};

const VERSION: u8 = 3;
const HEADER_LEN: usize = 6;
/// Room for the longest BGP message, twice over, and what goes around it.
const MAX_LEN: usize = 1 << 18;

const ROUTE_MONITORING: u8 = 0;
const PEER_DOWN: u8 = 2;
const PEER_UP: u8 = 3;
const INITIATION: u8 = 4;

const LOC_RIB_PEER: u8 = 3;
const IPV6: u8 = 0x80;
const POST_POLICY: u8 = 0x40;
const TWO_OCTET_AS: u8 = 0x20;
const ADJ_RIB_OUT: u8 = 0x10;

const SYS_DESCR: u16 = 1;
const SYS_NAME: u16 = 2;
const TABLE_NAME: u16 = 3;

/// Which routes of a peer a message is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum View {
    /// As received.
    PrePolicyIn,
    /// As accepted.
    PostPolicyIn,
    /// Before export policy.
    PrePolicyOut,
    /// As sent.
    PostPolicyOut,
    /// The router's own choice. The peer is the router itself.
    LocRib,
    /// A peer of a VPN or another routing instance.
    OtherInstance,
}

/// The per-peer header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Peer {
    /// Which of its routes.
    pub view: View,
    /// Its address.
    pub address: IpAddr,
    /// Its AS.
    pub asn: Asn,
    /// Its BGP identifier.
    pub router_id: Ipv4Addr,
    /// Whether AS paths in the message have four-octet numbers.
    pub four_octet_as: bool,
    /// Since the Unix epoch; zero if unknown.
    pub time: Duration,
}

/// A BMP message.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Message {
    /// The first of a connection.
    Initiation {
        /// sysName.
        name: String,
        /// sysDescr.
        description: String,
    },
    /// A session came up.
    PeerUp {
        /// The other end.
        peer: Peer,
        /// The router's end.
        local: SocketAddr,
        /// The other end's port.
        port: u16,
        /// The OPEN that the router sent, and the one it received. Some routers give none that can be read.
        opens: Option<Box<[Open; 2]>>,
    },
    /// A session ended.
    PeerDown {
        /// The other end.
        peer: Peer,
        /// 1 and 3: the router sent or received the NOTIFICATION in `data`. 2 and 4: it or the peer closed without one.
        reason: u8,
        /// What the reason says to add.
        data: Bytes,
    },
    /// Routes.
    RouteMonitoring {
        /// Whose they are.
        peer: Peer,
        /// A whole UPDATE, for [`Message::decode`](crate::Message::decode).
        update: Bytes,
    },
    /// One of a type that this crate does not read. Only its type is written.
    Other(u8),
}

fn read_address(reader: &mut Reader<'_>, ipv6: bool) -> Result<IpAddr, Malformed> {
    let address = reader.ipv6()?;
    Ok(if ipv6 { address.into() } else { Ipv4Addr::from_bits(address.to_bits() as u32).into() })
}

fn put_address(out: &mut Vec<u8>, address: IpAddr) {
    out.extend(Ipv6Addr::octets(&match address {
        IpAddr::V4(address) => address.to_ipv6_compatible(),
        IpAddr::V6(address) => address,
    }));
}

fn put_text(out: &mut Vec<u8>, kind: u16, text: &str) -> Result<(), TooLong> {
    out.extend(kind.to_be_bytes());
    put_long_field(out, text.as_bytes())
}

impl Peer {
    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let ([kind, flags], _distinguisher) = (reader.array()?, reader.take(8)?);
        let view = match (kind, flags & ADJ_RIB_OUT != 0, flags & POST_POLICY != 0) {
            (0, false, false) => View::PrePolicyIn,
            (0, false, true) => View::PostPolicyIn,
            (0, true, false) => View::PrePolicyOut,
            (0, true, true) => View::PostPolicyOut,
            (LOC_RIB_PEER, ..) => View::LocRib,
            _ => View::OtherInstance,
        };
        let address = read_address(reader, flags & IPV6 != 0 && view != View::LocRib)?;
        let (asn, router_id) = (reader.asn(true)?, reader.ipv4()?);
        let time = Duration::from_secs(reader.u32()?.into()) + Duration::from_micros(reader.u32()?.into());
        Ok(Self { view, address, asn, router_id, four_octet_as: flags & TWO_OCTET_AS == 0, time })
    }

    fn encode(&self, out: &mut Vec<u8>) {
        let (kind, view) = match self.view {
            View::PrePolicyIn => (0, 0),
            View::PostPolicyIn => (0, POST_POLICY),
            View::PrePolicyOut => (0, ADJ_RIB_OUT),
            View::PostPolicyOut => (0, ADJ_RIB_OUT | POST_POLICY),
            View::LocRib => (LOC_RIB_PEER, 0),
            View::OtherInstance => (2, 0),
        };
        out.extend([
            kind,
            view + IPV6 * u8::from(self.address.is_ipv6()) + TWO_OCTET_AS * u8::from(!self.four_octet_as),
        ]);
        out.extend([0; 8]);
        put_address(out, self.address);
        let words = [self.asn.0, self.router_id.to_bits(), self.time.as_secs() as u32, self.time.subsec_micros()];
        out.extend(words.map(u32::to_be_bytes).as_flattened());
    }
}

impl Message {
    /// The length of the message at the start of a stream, once all of it has arrived.
    pub fn frame_len(stream: &[u8]) -> Result<Option<usize>, Malformed> {
        let Some(&[version, len @ .., _]) = stream.first_chunk::<HEADER_LEN>() else { return Ok(None) };
        match u32::from_be_bytes(len) as usize {
            _ if version != VERSION => Err(Malformed("this is not version 3 of BMP")),
            len @ HEADER_LEN..=MAX_LEN => Ok(Some(len).filter(|&len| len <= stream.len())),
            _ => Err(Malformed("a BMP message has an impossible length")),
        }
    }

    /// Decodes one whole message, header included.
    pub fn decode(frame: &Bytes) -> Result<Self, Malformed> {
        let mut reader = Reader(frame);
        let [.., kind] = reader.array::<HEADER_LEN>()?;
        Ok(match kind {
            ROUTE_MONITORING => {
                Self::RouteMonitoring { peer: Peer::read(&mut reader)?, update: frame.slice_ref(reader.0) }
            }
            PEER_DOWN => {
                Self::PeerDown { peer: Peer::read(&mut reader)?, reason: reader.u8()?, data: frame.slice_ref(reader.0) }
            }
            PEER_UP => {
                let peer = Peer::read(&mut reader)?;
                let (local, port) =
                    ((read_address(&mut reader, peer.address.is_ipv6())?, reader.u16()?).into(), reader.u16()?);
                let mut open = || {
                    let len = crate::Message::frame_len(reader.0, &Codec::default()).ok()??;
                    match crate::Message::decode(frame.slice_ref(reader.take(len).ok()?), &Codec::default()) {
                        Ok(crate::Message::Open(open)) => Some(open),
                        _ => None,
                    }
                };
                Self::PeerUp { peer, local, port, opens: open().zip(open()).map(|opens| Box::new(opens.into())) }
            }
            INITIATION => {
                let (mut name, mut description) = Default::default();
                while !reader.is_empty() {
                    match (reader.u16()?, String::from_utf8_lossy(reader.long_field()?)) {
                        (SYS_NAME, text) => name = text.into_owned(),
                        (SYS_DESCR, text) => description = text.into_owned(),
                        _ => {}
                    }
                }
                Self::Initiation { name, description }
            }
            other => Self::Other(other),
        })
    }

    /// Appends the message, or nothing if it fails.
    pub fn encode(&self, out: &mut Vec<u8>) -> Result<(), TooLong> {
        let start = out.len();
        out.extend([VERSION, 0, 0, 0, 0, 0]);
        let kind = self.encode_body(out).inspect_err(|_| out.truncate(start))?;
        let [a, b, c, d] = ((out.len() - start) as u32).to_be_bytes();
        out[start + 1..start + HEADER_LEN].copy_from_slice(&[a, b, c, d, kind]);
        Ok(())
    }

    fn encode_body(&self, out: &mut Vec<u8>) -> Result<u8, TooLong> {
        Ok(match self {
            Self::Initiation { name, description } => {
                put_text(out, SYS_DESCR, description)?;
                put_text(out, SYS_NAME, name)?;
                INITIATION
            }
            Self::PeerUp { peer, local, port, opens } => {
                peer.encode(out);
                put_address(out, local.ip());
                out.extend([local.port(), *port].map(u16::to_be_bytes).as_flattened());
                opens.iter().flat_map(|opens| opens.iter()).try_for_each(|open| open.encode(out))?;
                if peer.view == View::LocRib {
                    put_text(out, TABLE_NAME, "global")?; // RFC 9069 §5.2.1
                }
                PEER_UP
            }
            Self::PeerDown { peer, reason, data } => {
                peer.encode(out);
                out.push(*reason);
                out.extend_from_slice(data);
                PEER_DOWN
            }
            Self::RouteMonitoring { peer, update } => {
                peer.encode(out);
                out.extend_from_slice(update);
                ROUTE_MONITORING
            }
            Self::Other(kind) => *kind,
        })
    }
}
