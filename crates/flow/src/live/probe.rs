//! Samples what one interface sends, for a reader that must know within milliseconds what the traffic is made of.
//!
//! A packet is drawn with a chance in proportion to its length, so the samples come at one rate for a given load
//! whether it is small packets or merged ones of 64 kB, and all but the largest stand for the same number of bytes.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::os::fd::AsRawFd;
use std::time::Duration;

use socket2::{SockFilter, Socket};

use super::sampler::{SNAP_LENGTH, filtered_socket, ip_packet, wire_length};
use super::{BATCH, Error, sys};
use crate::InterfaceName;

/// The length of two ports.
const PORTS: usize = 4;

/// A packet that was sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sent {
    pub destination: IpAddr,
    /// A hash of its addresses and ports.
    pub flow: u32,
    /// The traffic that it stands for.
    pub bytes: u32,
}

pub struct Probe {
    socket: Socket,
    interface: InterfaceName,
    stride: NonZeroU32,
}

impl Probe {
    /// Takes a sample for every `stride` bytes. It needs the privilege now, but not the interface.
    pub fn open(interface: InterfaceName, stride: NonZeroU32) -> Result<Self, Error> {
        Self::of_kind(interface, stride, libc::PACKET_OUTGOING)
    }

    /// The same for what the other end sends to this machine.
    pub fn incoming(interface: InterfaceName, stride: NonZeroU32) -> Result<Self, Error> {
        Self::of_kind(interface, stride, libc::PACKET_HOST)
    }

    fn of_kind(interface: InterfaceName, stride: NonZeroU32, kind: u8) -> Result<Self, Error> {
        use libc::{BPF_ABS, BPF_ALU, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_LD, BPF_LDX, BPF_LEN, BPF_MOD, BPF_RET, BPF_X};

        let load =
            |what: i32| SockFilter::new((BPF_LD | BPF_ABS) as u16, 0, 0, (libc::SKF_AD_OFF + what).cast_unsigned());
        let filter = [
            load(libc::SKF_AD_PKTTYPE),
            SockFilter::new((BPF_JMP | BPF_JEQ) as u16, 0, 5, kind.into()),
            load(libc::SKF_AD_RANDOM),
            SockFilter::new((BPF_ALU | BPF_MOD) as u16, 0, 0, stride.get()),
            SockFilter::new((BPF_LDX | BPF_LEN) as u16, 0, 0, 0),
            SockFilter::new((BPF_JMP | BPF_JGE | BPF_X) as u16, 1, 0, 0),
            SockFilter::new(BPF_RET as u16, 0, 0, SNAP_LENGTH as u32),
            SockFilter::new(BPF_RET as u16, 0, 0, 0),
        ];
        Ok(Self { socket: filtered_socket(interface, &filter)?, interface, stride })
    }

    /// Follows the name to whichever interface has it now, and gives that one's index.
    pub fn attach(&self) -> Option<crate::IfIndex> {
        let index = sys::interface_index(self.interface)?;
        (Some(index) == sys::bound_interface(&self.socket) || sys::bind_to_interface(&self.socket, index).is_ok())
            .then_some(index)
    }

    /// Blocks until one of the probes has a sample, or the time is up.
    pub fn wait<'a>(probes: impl Iterator<Item = &'a Self>, timeout: Duration) {
        drop(sys::poll(probes.map(|probe| probe.socket.as_raw_fd()), timeout));
    }

    /// The samples that are waiting. It never blocks.
    pub fn read(&self) -> Vec<Sent> {
        let (mut buffer, mut samples) = ([0; SNAP_LENGTH], Vec::new());
        for _ in 0..4 * BATCH {
            let capture = match sys::capture(&self.socket, &mut buffer) {
                Ok(capture) => capture,
                Err(error) if error.kind() == std::io::ErrorKind::InvalidInput => continue,
                Err(_) => break,
            };
            let Some(packet) = ip_packet(&capture) else { continue };
            let flow = (packet.source, packet.destination, packet.payload.get(..PORTS).filter(|_| packet.has_ports));
            samples.push(Sent {
                destination: packet.destination,
                flow: foldhash::fast::FixedState::default().hash_one(flow) as u32,
                bytes: self.stride.get().max(wire_length(&capture, &packet) as u32),
            });
        }
        samples
    }
}
