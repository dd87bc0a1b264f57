//! Samples one of this machine's interfaces, for when Weir is itself the router.
//!
//! A packet socket sees both directions. Its filter draws a random number for each packet and keeps the first bytes of
//! one in N, so the others cost a few instructions and never leave the kernel.
//!
//! With segmentation offload or GRO, what the socket sees as one packet may be dozens on the wire. It is drawn with the
//! same chance as any other and counts with its whole length, so the estimate stays unbiased; the kernel also gives the
//! segment size, from which the headers that each segment repeats are added.

use std::io;
use std::num::NonZeroU32;
use std::os::fd::{AsRawFd, RawFd};
use std::time::SystemTime;

use socket2::{Domain, SockFilter, Socket, Type};

use super::sys::{self, Capture};
use super::{BATCH, DropCounter, Error};
use crate::packet::IpPacket;
use crate::{Crossing, Direction, Exporter, IfIndex, InterfaceName, Record, SamplerState, SamplerStatus};

/// Enough for the headers of TCP in a tunnel over IPv6.
pub(super) const SNAP_LENGTH: usize = 256;

pub(super) struct Sampler {
    socket: Socket,
    rate: NonZeroU32,
    drops: DropCounter,
    pub(super) status: SamplerStatus,
}

impl Sampler {
    /// Needs the privilege now, but not the interface.
    pub(super) fn open(interface: InterfaceName, rate: NonZeroU32) -> Result<Self, Error> {
        use libc::{BPF_ABS, BPF_JGT, BPF_JMP, BPF_LD, BPF_RET, SKF_AD_OFF, SKF_AD_RANDOM};

        let filter = [
            SockFilter::new((BPF_LD | BPF_ABS) as u16, 0, 0, (SKF_AD_OFF + SKF_AD_RANDOM).cast_unsigned()),
            SockFilter::new((BPF_JMP | BPF_JGT) as u16, 1, 0, u32::MAX / rate),
            SockFilter::new(BPF_RET as u16, 0, 0, SNAP_LENGTH as u32),
            SockFilter::new(BPF_RET as u16, 0, 0, 0),
        ];
        let socket = filtered_socket(interface, &filter)?;
        let status = SamplerStatus { interface, state: SamplerState::Absent, samples: 0, dropped_samples: 0 };
        let mut sampler = Self { socket, rate, drops: DropCounter::default(), status };
        sampler.refresh();
        Ok(sampler)
    }

    pub(super) fn rate(&self) -> NonZeroU32 {
        self.rate
    }

    /// Follows the name to whichever interface has it now. Going down and up needs nothing: the kernel resumes.
    pub(super) fn refresh(&mut self) {
        self.status.dropped_samples += self.drops.since_last(&self.socket);
        self.status.state = match sys::interface_index(self.status.interface) {
            None => SamplerState::Absent,
            index if index == sys::bound_interface(&self.socket) => SamplerState::Sampling,
            Some(index) => match sys::bind_to_interface(&self.socket, index) {
                Ok(()) => SamplerState::Sampling,
                Err(error) => SamplerState::Failed(error.to_string()),
            },
        };
    }

    pub(super) fn read(&mut self, now: SystemTime, mut sink: impl FnMut(&Record)) {
        let mut buffer = [0; SNAP_LENGTH];
        for _ in 0..BATCH {
            match sys::capture(&self.socket, &mut buffer) {
                // An interface that was renamed keeps its socket, but is no longer the one that was asked for.
                Ok(_) if self.status.state != SamplerState::Sampling => {}
                Ok(capture) => {
                    self.status.samples += 1;
                    self.record(&capture, now).inspect(&mut sink);
                }
                // An offload that the kernel cannot describe, such as SCTP's.
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => self.status.dropped_samples += 1,
                // Nothing is left, or this is the one notice that the interface went down.
                Err(_) => return,
            }
        }
    }

    fn record(&self, capture: &Capture, now: SystemTime) -> Option<Record> {
        let (link, packet) = (&capture.link, ip_packet(capture)?);
        let index = IfIndex::new(link.sll_ifindex.cast_unsigned());
        let (direction, crossing, input, output) = match link.sll_pkttype {
            libc::PACKET_OUTGOING => (Direction::Egress, Crossing::Outbound, None, index),
            libc::PACKET_OTHERHOST => return None,
            _ => (Direction::Ingress, Crossing::Inbound, index, None),
        };
        Some(Record {
            exporter: Exporter::Local(self.status.interface),
            source: packet.source,
            destination: packet.destination,
            bytes: wire_length(capture, &packet).saturating_mul(self.rate.get().into()),
            input,
            output,
            direction: Some(direction),
            source_as: None,
            start: now,
            end: now,
            crossing,
        })
    }
}

impl AsRawFd for Sampler {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

/// With no protocol the socket receives nothing until it is bound, so no packet gets in ahead of the filter.
pub(super) fn filtered_socket(interface: InterfaceName, filter: &[SockFilter]) -> Result<Socket, Error> {
    let open = || {
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        socket.attach_filter(filter)?;
        sys::set_option(&socket, libc::SOL_PACKET, libc::PACKET_AUXDATA, 1)?;
        sys::set_option(&socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR, 1)?;
        sys::enlarge_receive_buffer(&socket)?;
        Ok(socket)
    };
    open().map_err(|source: io::Error| match source.kind() {
        io::ErrorKind::PermissionDenied => Error::NoPrivilege { interface },
        _ => Error::Sample { interface, source },
    })
}

pub(super) fn ip_packet<'a>(capture: &Capture<'a>) -> Option<IpPacket<'a>> {
    let Capture { link, head, .. } = capture;
    match link.sll_hatype {
        libc::ARPHRD_ETHER => IpPacket::in_ethernet(head),
        _ => IpPacket::under(u16::from_be(link.sll_protocol), head.get(capture.network_offset..)?),
    }
}

/// The length of all the frames that a packet is on the wire.
pub(super) fn wire_length(capture: &Capture, packet: &IpPacket) -> u64 {
    const NEEDS_CHECKSUM: u8 = 1;
    const ECN: u8 = 0x80;
    const TCP_V4: u8 = 1;
    const TCP_V6: u8 = 4;
    const UDP: u8 = 5;

    let [flags, kind, _, _, size_0, size_1, start_0, start_1, ..] = capture.offload;
    let segment_size = u64::from(u16::from_ne_bytes([size_0, size_1]));
    // Checksumming starts at the innermost transport header, even in a tunnel.
    let transport = match flags & NEEDS_CHECKSUM {
        0 => capture.head.len() - packet.payload.len(),
        _ => u16::from_ne_bytes([start_0, start_1]).into(),
    };
    let length = u64::from(capture.length);
    let headers = transport as u64
        + match kind & !ECN {
            TCP_V4 | TCP_V6 => capture.head.get(transport + 12).map_or(20, |offset| u64::from(offset >> 4) * 4),
            UDP => 8,
            _ => return length,
        };
    let segments = length.saturating_sub(headers).div_ceil(segment_size.max(1));
    length + segments.saturating_sub(1) * headers
}
