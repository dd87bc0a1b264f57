//! Writes BGP4MP_ET, the records of an update log (RFC 6396 §4.4, RFC 8050 §3).

use std::net::IpAddr;
use std::time::Duration;

use super::BGP4MP_ET;
use crate::reader::put_address;
use crate::{Asn, Codec, Family};

/// The two ends of a session, whose addresses are of one family.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Session {
    /// The other end.
    pub peer: (IpAddr, Asn),
    /// The end that keeps the log.
    pub local: (IpAddr, Asn),
}

impl Session {
    /// Appends the record of a message that was received in the encoding `codec`, at a time since the Unix epoch.
    pub fn log_message(&self, time: Duration, codec: &Codec, path_ids: bool, frame: &[u8], out: &mut Vec<u8>) {
        let subtype = [[1, 4], [8, 9]][usize::from(path_ids)][usize::from(codec.four_octet_as)];
        self.record(time, subtype, codec.four_octet_as, frame, out);
    }

    /// Appends the record of a change of state. States are numbered from 1, Idle, to 6, Established.
    pub fn log_state(&self, time: Duration, old: u16, new: u16, out: &mut Vec<u8>) {
        self.record(time, 5, true, [old, new].map(u16::to_be_bytes).as_flattened(), out);
    }

    fn record(&self, time: Duration, subtype: u16, four_octet_as: bool, content: &[u8], out: &mut Vec<u8>) {
        let kind = u32::from(BGP4MP_ET) << 16 | u32::from(subtype);
        out.extend([time.as_secs() as u32, kind, 0].map(u32::to_be_bytes).as_flattened());
        let start = out.len();
        out.extend(time.subsec_micros().to_be_bytes());
        for asn in [self.peer.1, self.local.1] {
            if four_octet_as { out.extend(asn.0.to_be_bytes()) } else { out.extend(asn.to_two_octets()) }
        }
        out.extend([0, Family::unicast(self.peer.0).afi].map(u16::to_be_bytes).as_flattened());
        put_address(out, self.peer.0);
        put_address(out, self.local.0);
        out.extend_from_slice(content);
        let len = (out.len() - start) as u32;
        out[start - 4..start].copy_from_slice(&len.to_be_bytes());
    }
}
