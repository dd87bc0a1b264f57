//! Netlink framing: messages, their attributes, and the kernel's verdict on a request.

use std::net::IpAddr;
use std::{fmt, io, iter};

pub(crate) const HEADER_LEN: usize = 16;

const ERROR: u16 = libc::NLMSG_ERROR as u16;
const DONE: u16 = libc::NLMSG_DONE as u16;
const REQUEST: u16 = libc::NLM_F_REQUEST as u16;
pub(crate) const ACK: u16 = libc::NLM_F_ACK as u16;
pub(crate) const DUMP: u16 = libc::NLM_F_DUMP as u16;
pub(crate) const DUMP_INTERRUPTED: u16 = libc::NLM_F_DUMP_INTR as u16;
pub(crate) const REPLACE: u16 = libc::NLM_F_REPLACE as u16;
pub(crate) const APPEND: u16 = libc::NLM_F_APPEND as u16;
pub(crate) const CREATE: u16 = libc::NLM_F_CREATE as u16;
pub(crate) const EXCLUSIVE: u16 = libc::NLM_F_EXCL as u16;

const ERROR_TEXT: u16 = 1;
const ATTRIBUTE_TYPE_MASK: u16 = 0x3fff;
const NESTED: u16 = 0x8000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u8)]
pub enum Family {
    V4 = libc::AF_INET as u8,
    V6 = libc::AF_INET6 as u8,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::V4 } else { Self::V6 }
    }

    pub(crate) fn parse(number: u8) -> Option<Self> {
        Self::BOTH.into_iter().find(|family| *family as u8 == number)
    }

    pub(crate) fn unspecified(self) -> IpAddr {
        match self {
            Self::V4 => [0; 4].into(),
            Self::V6 => [0u8; 16].into(),
        }
    }
}

pub(crate) fn u16_at(bytes: &[u8], offset: usize) -> Option<u16> {
    Some(u16::from_ne_bytes(*bytes.get(offset..)?.first_chunk()?))
}

pub(crate) fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(offset..)?.first_chunk()?))
}

pub(crate) fn address(bytes: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(bytes).map(IpAddr::from).or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

pub(crate) fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.split(|byte| *byte == 0).next().unwrap_or_default()).into_owned()
}

/// Splits records that state their own length and are padded to four bytes. A malformed one ends the list.
pub(crate) fn records(
    mut bytes: &[u8],
    header_len: usize,
    length: fn(&[u8]) -> Option<usize>,
) -> impl Iterator<Item = &[u8]> {
    iter::from_fn(move || {
        let length = length(bytes).filter(|length| *length >= header_len)?;
        let record = bytes.get(..length)?;
        bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(record)
    })
}

pub(crate) fn short_length(record: &[u8]) -> Option<usize> {
    u16_at(record, 0).map(usize::from)
}

pub(crate) fn attributes(bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    records(bytes, 4, short_length).filter_map(|record| Some((u16_at(record, 2)? & ATTRIBUTE_TYPE_MASK, &record[4..])))
}

pub(crate) fn find(bytes: &[u8], wanted: u16) -> Option<&[u8]> {
    attributes(bytes).find_map(|(kind, value)| (kind == wanted).then_some(value))
}

pub(crate) fn messages(datagram: &[u8]) -> impl Iterator<Item = Message<'_>> {
    records(datagram, HEADER_LEN, |record| Some(u32_at(record, 0)? as usize)).filter_map(|record| {
        Some(Message {
            kind: u16_at(record, 4)?,
            flags: u16_at(record, 6)?,
            sequence: u32_at(record, 8)?,
            body: &record[HEADER_LEN..],
        })
    })
}

#[derive(Clone, Copy)]
pub(crate) struct Message<'a> {
    pub(crate) kind: u16,
    pub(crate) flags: u16,
    pub(crate) sequence: u32,
    pub(crate) body: &'a [u8],
}

impl Message<'_> {
    /// The outcome, if this message ends a request.
    pub(crate) fn verdict(&self) -> Option<Result<(), Refusal>> {
        // An error echoes the request's header before its own attributes; sockets here ask for no more of it.
        let attributes_at = match self.kind {
            ERROR => 4 + HEADER_LEN,
            DONE => 4,
            _ => return None,
        };
        let errno = (u32_at(self.body, 0).unwrap_or(0) as i32).wrapping_neg();
        if errno <= 0 {
            return Some(Ok(()));
        }
        let explanation = find(self.body.get(attributes_at..).unwrap_or_default(), ERROR_TEXT).map(text);
        Some(Err(Refusal { errno, explanation }))
    }
}

/// Why a request failed, in the kernel's words where it gave any.
#[derive(Debug, thiserror::Error)]
pub(crate) struct Refusal {
    pub(crate) errno: i32,
    explanation: Option<String>,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.explanation {
            Some(explanation) => f.write_str(explanation),
            None => io::Error::from_raw_os_error(self.errno).fmt(f),
        }
    }
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        Self { errno: error.raw_os_error().unwrap_or(libc::EIO), explanation: None }
    }
}

impl From<Refusal> for io::Error {
    fn from(refusal: Refusal) -> Self {
        Self::new(Self::from_raw_os_error(refusal.errno).kind(), refusal)
    }
}

/// Requests that will go out in one `send`, numbered in order.
#[derive(Default)]
pub(crate) struct Requests {
    bytes: Vec<u8>,
    last_start: usize,
    sequence: u32,
}

impl Requests {
    /// Starts a message with its fixed part, whose length is a multiple of four.
    pub(crate) fn begin(&mut self, kind: u16, flags: u16, fixed: &[u8]) -> &mut Self {
        self.sequence = self.sequence.wrapping_add(1);
        self.last_start = self.bytes.len();
        let mut header = [0; HEADER_LEN];
        header[4..6].copy_from_slice(&kind.to_ne_bytes());
        header[6..8].copy_from_slice(&(flags | REQUEST).to_ne_bytes());
        header[8..12].copy_from_slice(&self.sequence.to_ne_bytes());
        self.bytes.extend_from_slice(&header);
        self.append(fixed)
    }

    pub(crate) fn attribute(&mut self, kind: u16, value: &[u8]) -> &mut Self {
        self.bytes.extend_from_slice(&(value.len() as u16 + 4).to_ne_bytes());
        self.bytes.extend_from_slice(&kind.to_ne_bytes());
        self.append(value)
    }

    pub(crate) fn number(&mut self, kind: u16, value: u32) -> &mut Self {
        self.attribute(kind, &value.to_ne_bytes())
    }

    pub(crate) fn address(&mut self, kind: u16, value: IpAddr) -> &mut Self {
        match value {
            IpAddr::V4(address) => self.attribute(kind, &address.octets()),
            IpAddr::V6(address) => self.attribute(kind, &address.octets()),
        }
    }

    pub(crate) fn text(&mut self, kind: u16, value: &str) -> &mut Self {
        self.attribute(kind, &[value.as_bytes(), &[0]].concat())
    }

    /// An attribute that holds those which `fill` writes.
    pub(crate) fn nested(&mut self, kind: u16, fill: impl FnOnce(&mut Self) -> &mut Self) -> &mut Self {
        let start = self.bytes.len();
        fill(self.attribute(kind | NESTED, &[]));
        let length = (self.bytes.len() - start) as u16;
        self.bytes[start..][..2].copy_from_slice(&length.to_ne_bytes());
        self
    }

    fn append(&mut self, bytes: &[u8]) -> &mut Self {
        self.bytes.extend_from_slice(bytes);
        self.bytes.resize(self.bytes.len().next_multiple_of(4), 0);
        let length = (self.bytes.len() - self.last_start) as u32;
        self.bytes[self.last_start..][..4].copy_from_slice(&length.to_ne_bytes());
        self
    }

    /// The number of the latest request.
    pub(crate) fn sequence(&self) -> u32 {
        self.sequence
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn clear(&mut self) {
        self.bytes.clear();
    }
}
