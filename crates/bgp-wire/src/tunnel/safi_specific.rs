//! Attribute 19, which lists the encapsulations of a tunnel SAFI route (draft-nalawade-kapoor-tunnel-safi).

use crate::reader::{Reader, put_long_field};
use crate::{AttributeCode, Attributes, Malformed, TooLong};

const TRANSITIVE: u16 = 0x8000;
const GRE: u16 = 2;
const KEY_PRESENT: u8 = 0x40;

/// One TLV of attribute 19.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum SafiTunnel {
    /// Type 2.
    Gre {
        /// Whether the TLV may cross into another AS.
        transitive: bool,
        /// The higher is preferred.
        preference: u16,
        /// The GRE key.
        key: Option<u32>,
    },
    /// Any other type, such as 1 for L2TPv3.
    Other {
        /// The type, with the transitive bit (0x8000).
        code: u16,
        /// The value.
        value: Vec<u8>,
    },
}

impl SafiTunnel {
    pub(crate) fn decode_all(value: &[u8]) -> Result<Vec<Self>, Malformed> {
        let (mut reader, mut tunnels) = (Reader(value), Vec::new());
        while !reader.is_empty() {
            let (code, value) = (reader.u16()?, reader.long_field()?);
            if code & !TRANSITIVE != GRE {
                tunnels.push(Self::Other { code, value: value.to_vec() });
                continue;
            }
            let mut body = Reader(value);
            let (preference, [flags, _reserved]) = (body.u16()?, body.array()?);
            let key = (flags & KEY_PRESENT != 0).then(|| body.u32()).transpose()?;
            tunnels.push(Self::Gre { transitive: code & TRANSITIVE != 0, preference, key });
        }
        Ok(tunnels)
    }

    fn encode(&self, out: &mut Vec<u8>) -> Result<(), TooLong> {
        let (code, value) = match self {
            Self::Other { code, value } => (*code, value.clone()),
            Self::Gre { transitive, preference, key } => {
                let mut value = preference.to_be_bytes().to_vec();
                value.extend([if key.is_some() { KEY_PRESENT } else { 0 }, 0]);
                value.extend(key.iter().flat_map(|key| key.to_be_bytes()));
                (if *transitive { TRANSITIVE | GRE } else { GRE }, value)
            }
        };
        out.extend(code.to_be_bytes());
        put_long_field(out, &value)
    }
}

impl Attributes {
    /// The tunnels of attribute 19.
    pub fn safi_tunnels(&self) -> Vec<SafiTunnel> {
        SafiTunnel::decode_all(self.get(AttributeCode::SAFI_SPECIFIC).unwrap_or_default()).unwrap_or_default()
    }

    /// Replaces attribute 19; no tunnels removes it.
    pub fn set_safi_tunnels(&mut self, tunnels: &[SafiTunnel]) -> Result<(), TooLong> {
        let mut value = Vec::new();
        tunnels.iter().try_for_each(|tunnel| tunnel.encode(&mut value))?;
        self.set_list(AttributeCode::SAFI_SPECIFIC, &value)
    }
}
