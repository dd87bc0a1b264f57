//! Cuts a stream into records.

use std::io::{self, Read};

use bytes::{Buf, Bytes};

use super::{BGP4MP, BGP4MP_ET, Body, Peer, Record, TABLE_DUMP, TABLE_DUMP_V2, bgp4mp, table_dump};
use crate::{Malformed, Notification};

const HEADER_LEN: u64 = 12;
/// Real records stay under a megabyte. Without a limit, a damaged length would ask for 4 GiB.
const MAX_RECORD_LEN: u32 = 16 << 20;
/// The highest type that RFC 6396 defines, OSPFv3_ET.
const LAST_TYPE: u16 = 49;

/// A record that could not be read, and where it is.
#[derive(Debug, thiserror::Error)]
#[error("record {record} at byte {offset}: {cause}")]
pub struct Error {
    record: u64,
    offset: u64,
    cause: Cause,
}

impl Error {
    /// Whether the rest of the stream is lost too. Otherwise the reader goes on with the next record.
    pub fn is_fatal(&self) -> bool {
        matches!(self.cause, Cause::Io(_) | Cause::CutOff { .. } | Cause::NotMrt)
    }
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Cause {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("the file ends after {found} of the record's {wanted} bytes")]
    CutOff { found: u64, wanted: u64 },
    #[error("this is not an MRT record")]
    NotMrt,
    #[error("{0}")]
    Malformed(#[from] Malformed),
    #[error("the BGP message is malformed: {0}")]
    Message(#[from] Notification),
}

/// Iterates over the records of an uncompressed stream, which should be buffered.
#[derive(Debug)]
pub struct Reader<R> {
    input: R,
    records: u64,
    offset: u64,
    ended: bool,
    peers: Vec<Peer>,
    sessions: bgp4mp::Sessions,
}

impl<R: Read> Reader<R> {
    /// A reader at the start of a stream.
    pub fn new(input: R) -> Self {
        Self { input, records: 0, offset: 0, ended: false, peers: Vec::new(), sessions: bgp4mp::Sessions::default() }
    }

    fn take(&mut self, len: u64) -> io::Result<Bytes> {
        let mut buffer = Vec::with_capacity(len as usize);
        self.offset += self.input.by_ref().take(len).read_to_end(&mut buffer)? as u64;
        Ok(buffer.into())
    }

    fn read(&mut self) -> Result<Option<Record>, Cause> {
        let mut header = self.take(HEADER_LEN)?;
        match header.len() as u64 {
            0 => return Ok(None),
            HEADER_LEN => {}
            found => return Err(Cause::CutOff { found, wanted: HEADER_LEN }),
        }
        let (time, kind, subtype, len) = (header.get_u32(), header.get_u16(), header.get_u16(), header.get_u32());
        if kind > LAST_TYPE || len > MAX_RECORD_LEN {
            return Err(Cause::NotMrt);
        }
        let mut bytes = self.take(len.into())?;
        if bytes.len() < len as usize {
            return Err(Cause::CutOff { found: HEADER_LEN + bytes.len() as u64, wanted: HEADER_LEN + u64::from(len) });
        }
        let microseconds = match kind {
            BGP4MP_ET => bytes.try_get_u32().map_err(|_| Malformed("the microseconds are missing"))?,
            _ => 0,
        };
        let body = match kind {
            TABLE_DUMP => table_dump::version_1(subtype, &bytes)?,
            TABLE_DUMP_V2 => table_dump::version_2(subtype, &bytes, &mut self.peers)?,
            BGP4MP | BGP4MP_ET => self.sessions.decode(subtype, &bytes)?,
            _ => None,
        };
        Ok(Some(Record { time, microseconds, body: body.unwrap_or(Body::Unsupported { kind, subtype }) }))
    }
}

impl<R: Read> Iterator for Reader<R> {
    type Item = Result<Record, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.ended {
            return None;
        }
        self.records += 1;
        let (record, offset) = (self.records, self.offset);
        let item = self.read().map_err(|cause| Error { record, offset, cause }).transpose();
        self.ended = item.as_ref().is_none_or(|item| item.as_ref().is_err_and(Error::is_fatal));
        item
    }
}
