//! The Tunnel Encapsulation attribute and the Encapsulation extended community (RFC 9012).

use std::net::IpAddr;

use crate::reader::{Reader, put_address, put_long_field};
use crate::{AttributeCode, Attributes, ExtendedCommunity, Family, Malformed, TooLong};

const ENCAPSULATION_SUB_TLV: u8 = 1;
const ENDPOINT_SUB_TLV: u8 = 6;
/// Sub-TLVs of this type and above have a length of two octets (§2).
const FIRST_LONG_SUB_TLV: u8 = 128;
const ENCAPSULATION_COMMUNITY: [u8; 2] = [0x03, 0x0c];

/// A value of IANA's "BGP Tunnel Encapsulation Attribute Tunnel Types".
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TunnelType(pub u16);

impl TunnelType {
    /// GRE.
    pub const GRE: Self = Self(2);
    /// IP in IP.
    pub const IP_IN_IP: Self = Self(7);
    /// VXLAN-GPE.
    pub const VXLAN_GPE: Self = Self(12);
}

/// Where a tunnel ends (§3.1).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Endpoint {
    /// At the next hop of the route.
    NextHop,
    /// At this address. Whether it is a special-purpose one that §3.1 rules out is for the caller to judge, since
    /// configuration may allow those.
    Address(IpAddr),
}

/// A sub-TLV other than the endpoint.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SubTlv {
    /// The type.
    pub code: u8,
    /// The value.
    pub value: Vec<u8>,
}

/// One TLV of the Tunnel Encapsulation attribute.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tunnel {
    /// The encapsulation.
    pub kind: TunnelType,
    /// The egress endpoint. Unicast routes must have one (§6); some other families need none.
    pub endpoint: Option<Endpoint>,
    /// All else, in order.
    pub sub_tlvs: Vec<SubTlv>,
}

impl Tunnel {
    /// A tunnel with nothing but its endpoint.
    pub fn new(kind: TunnelType, endpoint: Endpoint) -> Self {
        Self { kind, endpoint: Some(endpoint), sub_tlvs: Vec::new() }
    }

    /// The key of a GRE tunnel (§3.2.4).
    pub fn gre_key(&self) -> Option<u32> {
        let encapsulation = self.sub_tlvs.iter().find(|sub| sub.code == ENCAPSULATION_SUB_TLV)?;
        encapsulation.value[..].try_into().ok().filter(|_| self.kind == TunnelType::GRE).map(u32::from_be_bytes)
    }

    /// The attribute's tunnels, less those with a malformed or repeated endpoint, which §13 ignores.
    pub(crate) fn decode_all(value: &[u8]) -> Result<Vec<Self>, Malformed> {
        let (mut reader, mut tunnels) = (Reader(value), Vec::new());
        while !reader.is_empty() {
            let (kind, mut body) = (TunnelType(reader.u16()?), Reader(reader.long_field()?));
            let (mut endpoints, mut sub_tlvs) = (Vec::new(), Vec::new());
            while !body.is_empty() {
                let code = body.u8()?;
                let value = if code < FIRST_LONG_SUB_TLV { body.short_field()? } else { body.long_field()? };
                match code {
                    ENDPOINT_SUB_TLV => endpoints.push(decode_endpoint(value)),
                    _ => sub_tlvs.push(SubTlv { code, value: value.to_vec() }),
                }
            }
            match endpoints[..] {
                [] => tunnels.push(Self { kind, endpoint: None, sub_tlvs }),
                [Some(endpoint)] => tunnels.push(Self { kind, endpoint: Some(endpoint), sub_tlvs }),
                _ => {}
            }
        }
        Ok(tunnels)
    }

    fn encode(&self, out: &mut Vec<u8>) -> Result<(), TooLong> {
        let endpoint =
            self.endpoint.map(|endpoint| SubTlv { code: ENDPOINT_SUB_TLV, value: encode_endpoint(endpoint) });
        let mut body = Vec::new();
        for sub in endpoint.iter().chain(&self.sub_tlvs) {
            body.push(sub.code);
            if sub.code < FIRST_LONG_SUB_TLV {
                body.push(sub.value.len().try_into().map_err(|_| TooLong)?);
                body.extend(&sub.value);
            } else {
                put_long_field(&mut body, &sub.value)?;
            }
        }
        out.extend(self.kind.0.to_be_bytes());
        put_long_field(out, &body)
    }
}

fn decode_endpoint(value: &[u8]) -> Option<Endpoint> {
    let mut reader = Reader(value);
    let (_reserved, afi) = (reader.u32().ok()?, reader.u16().ok()?);
    let endpoint = if afi == 0 { Endpoint::NextHop } else { Endpoint::Address(reader.address(afi).ok()?) };
    reader.is_empty().then_some(endpoint)
}

fn encode_endpoint(endpoint: Endpoint) -> Vec<u8> {
    let mut value = vec![0; 4];
    match endpoint {
        Endpoint::NextHop => value.extend([0, 0]),
        Endpoint::Address(address) => {
            value.extend(Family::unicast(address).afi.to_be_bytes());
            put_address(&mut value, address);
        }
    }
    value
}

impl Attributes {
    /// The tunnels of attribute 23.
    pub fn tunnels(&self) -> Vec<Tunnel> {
        Tunnel::decode_all(self.get(AttributeCode::TUNNEL_ENCAPSULATION).unwrap_or_default()).unwrap_or_default()
    }

    /// §13: a tunnel with a malformed endpoint is not passed on. The others stay as they came.
    pub(crate) fn drop_malformed_tunnels(&mut self) {
        let value = self.get(AttributeCode::TUNNEL_ENCAPSULATION).unwrap_or_default();
        let mut reader = Reader(value);
        let tlvs = std::iter::from_fn(|| {
            let (start, _kind, body) = (reader.0, reader.u16().ok()?, reader.long_field().ok()?);
            Some(&start[..4 + body.len()])
        });
        let kept =
            tlvs.filter(|tlv| Tunnel::decode_all(tlv).is_ok_and(|one| !one.is_empty())).collect::<Vec<_>>().concat();
        self.set_list(AttributeCode::TUNNEL_ENCAPSULATION, &kept).expect("fewer tunnels fit where more did");
    }

    /// Replaces attribute 23; no tunnels removes it.
    pub fn set_tunnels(&mut self, tunnels: &[Tunnel]) -> Result<(), TooLong> {
        let mut value = Vec::new();
        tunnels.iter().try_for_each(|tunnel| tunnel.encode(&mut value))?;
        self.set_list(AttributeCode::TUNNEL_ENCAPSULATION, &value)
    }
}

impl ExtendedCommunity {
    /// The Encapsulation extended community, which stands for a bare tunnel to the next hop (RFC 9012 §4.1).
    pub fn for_encapsulation(kind: TunnelType) -> Self {
        let ([first, second], [high, low]) = (ENCAPSULATION_COMMUNITY, kind.0.to_be_bytes());
        Self([first, second, 0, 0, 0, 0, high, low])
    }

    /// The tunnel type, if this is an Encapsulation extended community.
    pub fn encapsulation(self) -> Option<TunnelType> {
        self.0.starts_with(&ENCAPSULATION_COMMUNITY).then(|| TunnelType(u16::from_be_bytes([self.0[6], self.0[7]])))
    }
}
