//! The system calls that `socket2` does not wrap.
#![allow(unsafe_code)]

use std::ffi::CString;
use std::io;
use std::mem::{size_of_val, zeroed};
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use libc::{c_int, sockaddr_ll, socklen_t};
use socket2::Socket;

use crate::{IfIndex, InterfaceName};

/// The kernel doubles this. It holds over 10,000 full datagrams, and costs nothing while empty.
const RECEIVE_BUFFER: c_int = 16 << 20;
/// The size of `struct virtio_net_hdr`.
pub(super) const OFFLOAD_HEADER: usize = 10;

fn check(result: c_int) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

pub(super) fn set_option(socket: &Socket, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
    let length = size_of_val(&value) as socklen_t;
    // SAFETY: the kernel reads `length` bytes, which is the size of `value`.
    check(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, (&raw const value).cast(), length) })
}

/// Packets dropped at the socket's full buffer since it was opened, modulo 2^32.
pub(super) fn drops(socket: &impl AsRawFd) -> u32 {
    let mut words = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let (fd, mut length) = (socket.as_raw_fd(), size_of_val(&words) as socklen_t);
    // SAFETY: the kernel writes at most `length` bytes, which is the size of `words`. On failure they stay zero.
    unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_MEMINFO, words.as_mut_ptr().cast(), &mut length) };
    words[libc::SK_MEMINFO_DROPS as usize]
}

/// Goes past `net.core.rmem_max` with CAP_NET_ADMIN, and up to it without.
pub(super) fn enlarge_receive_buffer(socket: &Socket) -> io::Result<()> {
    set_option(socket, libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, RECEIVE_BUFFER)
        .or_else(|_| set_option(socket, libc::SOL_SOCKET, libc::SO_RCVBUF, RECEIVE_BUFFER))
}

/// Waits until one of `fds` needs reading, and says which do. An interrupted wait reports none.
pub(super) fn poll(fds: impl Iterator<Item = RawFd>, timeout: Duration) -> impl Iterator<Item = bool> + 'static {
    let mut fds: Vec<_> = fds.map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 }).collect();
    // SAFETY: the pointer and the count describe one live vector.
    unsafe { libc::poll(fds.as_mut_ptr(), fds.len() as libc::nfds_t, timeout.as_micros().div_ceil(1000) as c_int) };
    fds.into_iter().map(|fd| fd.revents != 0)
}

pub(super) fn interface_index(name: InterfaceName) -> Option<IfIndex> {
    let name = CString::new(name.as_str()).ok()?;
    // SAFETY: `name` is a live string that ends in a zero.
    IfIndex::new(unsafe { libc::if_nametoindex(name.as_ptr()) })
}

fn link_address() -> (sockaddr_ll, socklen_t) {
    // SAFETY: the structure holds only integers, for which zero is valid.
    (unsafe { zeroed() }, size_of::<sockaddr_ll>() as socklen_t)
}

/// Makes a packet socket see all that one interface sends and receives.
pub(super) fn bind_to_interface(socket: &Socket, index: IfIndex) -> io::Result<()> {
    let (mut address, length) = link_address();
    address.sll_family = libc::AF_PACKET as u16;
    address.sll_protocol = (libc::ETH_P_ALL as u16).to_be();
    address.sll_ifindex = index.0.get().cast_signed();
    // SAFETY: the kernel reads `length` bytes, which is the size of `address`.
    check(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), length) })
}

/// `None` before the socket is bound, and again once its interface has gone.
pub(super) fn bound_interface(socket: &Socket) -> Option<IfIndex> {
    let (mut address, mut length) = link_address();
    // SAFETY: the kernel writes at most `length` bytes, which is the size of `address`.
    check(unsafe { libc::getsockname(socket.as_raw_fd(), (&raw mut address).cast(), &mut length) }).ok()?;
    IfIndex::new(address.sll_ifindex.try_into().ok()?)
}

pub(super) struct Capture<'a> {
    pub(super) link: sockaddr_ll,
    pub(super) offload: [u8; OFFLOAD_HEADER],
    /// The packet's first bytes.
    pub(super) head: &'a [u8],
    pub(super) length: u32,
    pub(super) network_offset: usize,
}

/// Reads from a packet socket that has `PACKET_VNET_HDR` and `PACKET_AUXDATA` set.
pub(super) fn capture<'a>(socket: &Socket, buffer: &'a mut [u8]) -> io::Result<Capture<'a>> {
    /// The one control message that such a socket gives.
    #[repr(C)]
    struct Control {
        header: libc::cmsghdr,
        packet: libc::tpacket_auxdata,
    }

    let (mut link, link_length) = link_address();
    let mut offload = [0; OFFLOAD_HEADER];
    let mut parts = [io::IoSliceMut::new(&mut offload), io::IoSliceMut::new(buffer)];
    // SAFETY: both structures hold only integers and pointers, for which zero is valid.
    let (mut control, mut message): (Control, libc::msghdr) = unsafe { zeroed() };
    (message.msg_name, message.msg_namelen) = ((&raw mut link).cast(), link_length);
    (message.msg_iov, message.msg_iovlen) = (parts.as_mut_ptr().cast(), parts.len() as _);
    (message.msg_control, message.msg_controllen) = ((&raw mut control).cast(), size_of::<Control>() as _);
    // SAFETY: each pointer in `message` is to a live local or buffer of the length beside it, and `IoSliceMut` is laid
    // out as `iovec`.
    let received = unsafe { libc::recvmsg(socket.as_raw_fd(), &mut message, 0) };
    let received = usize::try_from(received).map_err(|_| io::Error::last_os_error())?;
    let head = &buffer[..received.saturating_sub(OFFLOAD_HEADER)];
    Ok(Capture { link, offload, head, length: control.packet.tp_len, network_offset: control.packet.tp_net.into() })
}
