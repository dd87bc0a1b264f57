//! OPEN messages (RFC 4271 §4.2, RFC 9072).

use std::net::Ipv4Addr;

use crate::message::{self, HEADER_LEN};
use crate::reader::{Reader, put_long_field};
use crate::{Asn, Capability, Codec, ErrorKind, Malformed, Notification, TooLong};

const VERSION: u8 = 4;
const CAPABILITIES_PARAMETER: u8 = 2;
/// In the place of the first parameter's type, this says that lengths take two octets (RFC 9072 §2).
const EXTENDED_PARAMETERS: u8 = 255;

/// An OPEN message.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Open {
    /// The speaker's AS: from the four-octet capability where there is one.
    pub asn: Asn,
    /// The proposed hold time in seconds.
    pub hold_time: u16,
    /// The BGP identifier.
    pub router_id: Ipv4Addr,
    /// The capabilities, in order.
    pub capabilities: Vec<Capability>,
}

impl Open {
    /// An OPEN with these fields.
    pub fn new(asn: Asn, hold_time: u16, router_id: Ipv4Addr, capabilities: Vec<Capability>) -> Self {
        Self { asn, hold_time, router_id, capabilities }
    }

    pub(crate) fn decode(body: &[u8]) -> Result<Self, Notification> {
        let mut reader = Reader(body);
        if reader.u8() != Ok(VERSION) {
            return Err(Notification::new(ErrorKind::UNSUPPORTED_VERSION, vec![0, VERSION]));
        }
        match Self::read(&mut reader) {
            Ok(Some(open)) if reader.is_empty() => Ok(open),
            Ok(None) => Err(ErrorKind::UNSUPPORTED_OPTIONAL_PARAMETER.into()),
            _ => Err(ErrorKind::OPEN_MESSAGE_ERROR.into()),
        }
    }

    /// `None` if there is a parameter other than capabilities.
    fn read(reader: &mut Reader<'_>) -> Result<Option<Self>, Malformed> {
        let mut open = Self::new(reader.asn(false)?, reader.u16()?, reader.ipv4()?, Vec::new());
        let extended = matches!(reader.0, [1..=255, EXTENDED_PARAMETERS, ..]);
        let field = if extended { Reader::long_field } else { Reader::short_field };
        if extended {
            reader.take(2)?;
        }
        let mut parameters = Reader(field(reader)?);
        while !parameters.is_empty() {
            if parameters.u8()? != CAPABILITIES_PARAMETER {
                return Ok(None);
            }
            let mut capabilities = Reader(field(&mut parameters)?);
            while !capabilities.is_empty() {
                let capability = Capability::read(&mut capabilities)?;
                if let Capability::FourOctetAs(asn) = capability {
                    open.asn = asn;
                }
                open.capabilities.push(capability);
            }
        }
        Ok(Some(open))
    }

    /// Appends the message. An AS that does not fit two octets is sent as AS_TRANS.
    pub fn encode(&self, out: &mut Vec<u8>) -> Result<(), TooLong> {
        let mut capabilities = Vec::new();
        self.capabilities.iter().try_for_each(|capability| capability.encode(&mut capabilities))?;
        let mut body = vec![VERSION];
        body.extend(self.asn.to_two_octets());
        body.extend(self.hold_time.to_be_bytes());
        body.extend(self.router_id.octets());
        match u8::try_from(capabilities.len() + 2) {
            Ok(2) => body.push(0),
            Ok(len) => body.extend([len, CAPABILITIES_PARAMETER, len - 2].iter().chain(&capabilities)),
            Err(_) => {
                let mut parameter = vec![CAPABILITIES_PARAMETER];
                put_long_field(&mut parameter, &capabilities)?;
                body.extend([u8::MAX, EXTENDED_PARAMETERS]);
                put_long_field(&mut body, &parameter)?;
            }
        }
        if HEADER_LEN + body.len() > Codec::CLASSIC_MESSAGE_LEN {
            return Err(TooLong);
        }
        let start = message::begin(out, message::OPEN);
        out.extend(body);
        message::finish(out, start);
        Ok(())
    }
}
