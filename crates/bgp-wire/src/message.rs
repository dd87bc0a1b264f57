//! The message header (RFC 4271 §4.1), and the messages too small for a file of their own.

use bytes::Bytes;

use crate::reader::Reader;
use crate::{Codec, ErrorKind, Family, Notification, Open, Update};

pub(crate) const HEADER_LEN: usize = 19;
const MARKER: [u8; 16] = [0xff; 16];

pub(crate) const OPEN: u8 = 1;
pub(crate) const UPDATE: u8 = 2;
pub(crate) const NOTIFICATION: u8 = 3;
const KEEPALIVE: u8 = 4;
const ROUTE_REFRESH: u8 = 5;

/// A received message. Each kind is written by its own type, and UPDATEs by [`UpdateWriter`](crate::UpdateWriter).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Message {
    /// OPEN.
    Open(Open),
    /// UPDATE.
    Update(Update),
    /// NOTIFICATION.
    Notification(Notification),
    /// KEEPALIVE.
    Keepalive,
    /// ROUTE-REFRESH.
    RouteRefresh(RouteRefresh),
}

impl Message {
    /// The length of the message at the start of a stream, once all of it has arrived. A bad header is refused as
    /// soon as it is there (RFC 4271 §6.1).
    pub fn frame_len(stream: &[u8], codec: &Codec) -> Result<Option<usize>, Notification> {
        let Some(&[marker @ .., high, low, kind]) = stream.first_chunk::<HEADER_LEN>() else { return Ok(None) };
        if marker != MARKER {
            return Err(ErrorKind::CONNECTION_NOT_SYNCHRONIZED.into());
        }
        let max = codec.max_message_len();
        let len = usize::from(u16::from_be_bytes([high, low]));
        let allowed = match kind {
            OPEN => HEADER_LEN + 10..=Codec::CLASSIC_MESSAGE_LEN, // RFC 8654 §4
            UPDATE | ROUTE_REFRESH => HEADER_LEN + 4..=max,
            NOTIFICATION => HEADER_LEN + 2..=max,
            KEEPALIVE => HEADER_LEN..=HEADER_LEN,
            _ if (HEADER_LEN..=max).contains(&len) => {
                return Err(Notification::new(ErrorKind::BAD_MESSAGE_TYPE, vec![kind]));
            }
            _ => HEADER_LEN..=max,
        };
        if !allowed.contains(&len) {
            return Err(Notification::new(ErrorKind::BAD_MESSAGE_LENGTH, vec![high, low]));
        }
        Ok(Some(len).filter(|&len| len <= stream.len()))
    }

    /// Decodes one whole message, header included. The error is the NOTIFICATION that answers it.
    pub fn decode(mut frame: Bytes, codec: &Codec) -> Result<Self, Notification> {
        if Self::frame_len(&frame, codec)? != Some(frame.len()) {
            return Err(ErrorKind::BAD_MESSAGE_LENGTH.into());
        }
        let kind = frame[HEADER_LEN - 1];
        bytes::Buf::advance(&mut frame, HEADER_LEN);
        match (kind, &frame[..]) {
            (UPDATE, _) => Update::decode(&frame, codec).map(Self::Update),
            (OPEN, body) => Open::decode(body).map(Self::Open),
            (NOTIFICATION, &[code, subcode, ref data @ ..]) => {
                Ok(Self::Notification(Notification::new(ErrorKind { code, subcode }, data.to_vec())))
            }
            (ROUTE_REFRESH, body) => RouteRefresh::decode(body).map(Self::RouteRefresh),
            _ => Ok(Self::Keepalive),
        }
    }

    /// The type in the message's header.
    pub fn type_code(&self) -> u8 {
        match self {
            Self::Open(_) => OPEN,
            Self::Update(_) => UPDATE,
            Self::Notification(_) => NOTIFICATION,
            Self::Keepalive => KEEPALIVE,
            Self::RouteRefresh(_) => ROUTE_REFRESH,
        }
    }

    /// Appends a KEEPALIVE.
    pub fn encode_keepalive(out: &mut Vec<u8>) {
        let start = begin(out, KEEPALIVE);
        finish(out, start);
    }
}

/// Writes a header whose length [`finish`] fills in, and returns where it starts.
#[inline]
pub(crate) fn begin(out: &mut Vec<u8>, kind: u8) -> usize {
    let mut header = [0xff; HEADER_LEN];
    header[HEADER_LEN - 1] = kind;
    out.extend_from_slice(&header);
    out.len() - HEADER_LEN
}

#[inline]
pub(crate) fn finish(out: &mut [u8], start: usize) {
    let len = (out.len() - start) as u16;
    out[start + MARKER.len()..][..2].copy_from_slice(&len.to_be_bytes());
}

/// A ROUTE-REFRESH message (RFC 2918).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct RouteRefresh {
    /// The family to send again.
    pub family: Family,
    /// 0 for a request; 1 and 2 mark the beginning and end of an answer (RFC 7313).
    pub subtype: u8,
}

impl RouteRefresh {
    /// The subtype of a request.
    pub const REQUEST: u8 = 0;
    /// The subtype that goes before the routes of an answer.
    pub const BEGINNING: u8 = 1;
    /// The subtype that follows them.
    pub const END: u8 = 2;

    /// A message of some subtype.
    pub fn new(family: Family, subtype: u8) -> Self {
        Self { family, subtype }
    }

    fn decode(body: &[u8]) -> Result<Self, Notification> {
        let [high, low, subtype, safi] = Reader(body).array().map_err(|_| ErrorKind::BAD_MESSAGE_LENGTH)?;
        if matches!(subtype, Self::BEGINNING | Self::END) && body.len() != 4 {
            // RFC 7313 §5: the data is the whole message.
            let mut data = Vec::new();
            let start = begin(&mut data, ROUTE_REFRESH);
            data.extend(body);
            finish(&mut data, start);
            return Err(Notification::new(ErrorKind::INVALID_ROUTE_REFRESH_LENGTH, data));
        }
        Ok(Self { family: Family { afi: u16::from_be_bytes([high, low]), safi }, subtype })
    }

    /// Appends the message.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let start = begin(out, ROUTE_REFRESH);
        out.extend(self.family.afi.to_be_bytes());
        out.extend([self.subtype, self.family.safi]);
        finish(out, start);
    }
}
