//! Netlink sockets: one kind for requests, one for notifications, and a way to sleep on several.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use netlink_sys::protocols::{NETLINK_NETFILTER, NETLINK_ROUTE};

use super::message::{DUMP_INTERRUPTED, Message, Refusal, Requests, messages};

/// The kernel fills at most 32 KiB per datagram unless one message is larger, as a link's can be.
const DATAGRAM_LEN: usize = 128 << 10;
/// Room for some 10,000 notifications. It is a limit, and costs nothing while the socket is read.
const RECEIVE_BUFFER: libc::c_int = 4 << 20;
const DUMP_ATTEMPTS: usize = 10;

#[derive(Clone, Copy)]
#[repr(u32)]
pub(crate) enum Topic {
    Links = 1,
    TrafficControl = 4,
    Ipv4Addresses = 5,
    Ipv4Routes = 7,
    Ipv4Rules = 8,
    Ipv6Addresses = 9,
    Ipv6Routes = 11,
    Ipv6Rules = 19,
    Ipv4Settings = 24,
    Nexthops = 32,
}

impl Topic {
    pub(crate) const INTERFACES: [Self; 3] = [Self::Links, Self::Ipv4Addresses, Self::Ipv6Addresses];
    pub(crate) const FORWARDING: [Self; 3] = [Self::Ipv4Routes, Self::Ipv6Routes, Self::Nexthops];
    pub(crate) const POLICY: [Self; 4] = [Self::TrafficControl, Self::Ipv4Rules, Self::Ipv6Rules, Self::Ipv4Settings];
}

/// What a read without waiting found.
pub(crate) enum Received<'a> {
    Datagram(&'a [u8]),
    /// The kernel dropped messages for lack of room.
    Overrun,
    Nothing,
}

pub(crate) struct Socket {
    socket: netlink_sys::Socket,
    port: u32,
    datagram: Vec<u8>,
    pub(crate) requests: Requests,
}

impl Socket {
    pub(crate) fn open() -> io::Result<Self> {
        Self::of_protocol(NETLINK_ROUTE)
    }

    /// Opens a socket for requests to nftables, or for those of its notifications that pass `news`.
    pub(crate) fn open_netfilter(news: Option<&[libc::sock_filter]>) -> io::Result<Self> {
        Self::of_protocol(NETLINK_NETFILTER)?.join(news.map(|_| libc::NFNLGRP_NFTABLES as u32), news)
    }

    fn of_protocol(protocol: isize) -> io::Result<Self> {
        let mut socket = netlink_sys::Socket::new(protocol)?;
        let port = socket.bind_auto()?.port_number();
        socket.set_cap_ack(true)?;
        socket.set_ext_ack(true)?;
        // Without strict checking the kernel ignores the filters of a dump request.
        socket.set_netlink_get_strict_chk(true)?;
        let socket = Self { socket, port, datagram: Vec::with_capacity(DATAGRAM_LEN), requests: Requests::default() };
        if socket.set_option(libc::SO_RCVBUFFORCE, &RECEIVE_BUFFER).is_err() {
            socket.set_option(libc::SO_RCVBUF, &RECEIVE_BUFFER)?;
        }
        Ok(socket)
    }

    /// Opens a socket for the notifications on `topics` that pass `filter`.
    pub(crate) fn subscribe(topics: &[Topic], filter: Option<&[libc::sock_filter]>) -> io::Result<Self> {
        Self::open()?.join(topics.iter().map(|topic| *topic as u32), filter)
    }

    fn join(self, groups: impl IntoIterator<Item = u32>, filter: Option<&[libc::sock_filter]>) -> io::Result<Self> {
        if let Some(filter) = filter {
            let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_ptr().cast_mut() };
            self.set_option(libc::SO_ATTACH_FILTER, &program)?;
        }
        for group in groups {
            self.socket.add_membership(group)?;
        }
        Ok(self)
    }

    #[allow(unsafe_code)]
    fn set_option<T>(&self, name: libc::c_int, value: &T) -> io::Result<()> {
        let (pointer, length) = (std::ptr::from_ref(value).cast(), size_of::<T>() as libc::socklen_t);
        // SAFETY: the pointer and length describe `value`, which the kernel only reads, and only during the call.
        match unsafe { libc::setsockopt(self.as_raw_fd(), libc::SOL_SOCKET, name, pointer, length) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// The number that marks the notifications which this socket's requests cause.
    pub(crate) fn port(&self) -> u32 {
        self.port
    }

    pub(crate) fn receive_buffer(&self) -> io::Result<usize> {
        self.socket.get_rx_buf_sz()
    }

    /// Sends the queued requests. The kernel has carried them out when this returns.
    pub(crate) fn send(&mut self) -> io::Result<()> {
        let sent = self.socket.send(self.requests.bytes(), 0);
        self.requests.clear();
        sent.map(drop)
    }

    fn read(&mut self, flags: libc::c_int) -> io::Result<&[u8]> {
        loop {
            self.datagram.clear();
            match self.socket.recv(&mut self.datagram, flags) {
                Ok(_) => return Ok(&self.datagram),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
    }

    pub(crate) fn receive(&mut self) -> io::Result<Received<'_>> {
        match self.read(libc::MSG_DONTWAIT) {
            Ok(datagram) => Ok(Received::Datagram(datagram)),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(Received::Nothing),
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => Ok(Received::Overrun),
            Err(error) => Err(error),
        }
    }

    /// Throws away what is queued. After an overrun the kernel delivers nothing new until the queue has been empty.
    pub(crate) fn discard(&mut self) -> io::Result<()> {
        while !matches!(self.receive()?, Received::Nothing) {}
        Ok(())
    }

    /// Reads one datagram of the answer to the latest request, and tells whether more will follow.
    pub(crate) fn read_answer(&mut self, mut each: impl FnMut(Message<'_>)) -> Result<bool, Refusal> {
        let sequence = self.requests.sequence();
        for message in messages(self.read(0)?).filter(|message| message.sequence == sequence) {
            each(message);
            if let Some(verdict) = message.verdict() {
                return verdict.map(|()| false);
            }
        }
        Ok(true)
    }

    /// Sends one request, a dump or one that asks for an acknowledgement, and passes on all of the answer.
    pub(crate) fn call(
        &mut self,
        request: impl FnOnce(&mut Requests),
        mut each: impl FnMut(Message<'_>),
    ) -> Result<(), Refusal> {
        request(&mut self.requests);
        self.send()?;
        while self.read_answer(&mut each)? {}
        Ok(())
    }

    /// Collects a small answer, and asks again while the kernel says that changes have disturbed it.
    pub(crate) fn collect<T>(
        &mut self,
        request: impl Fn(&mut Requests),
        parse: impl Fn(Message<'_>) -> Option<T>,
    ) -> Result<Vec<T>, Refusal> {
        let mut items = Vec::new();
        for _ in 0..DUMP_ATTEMPTS {
            let mut flags = 0;
            items.clear();
            self.call(&request, |message| {
                flags |= message.flags;
                items.extend(parse(message));
            })?;
            if flags & DUMP_INTERRUPTED == 0 {
                break;
            }
        }
        Ok(items)
    }
}

impl AsRawFd for Socket {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

/// Lets any thread end another's sleep on sockets.
pub(crate) struct Bell {
    ringer: UnixDatagram,
    listener: UnixDatagram,
}

impl Bell {
    pub(crate) fn new() -> io::Result<Self> {
        let (ringer, listener) = UnixDatagram::pair()?;
        ringer.set_nonblocking(true)?;
        listener.set_nonblocking(true)?;
        Ok(Self { ringer, listener })
    }

    pub(crate) fn ring(&self) {
        // This fails only when the queue is full, and then the bell is already ringing.
        let _ = self.ringer.send(&[0]);
    }

    /// Sleeps until the bell rings, a socket has something to read, or the time is up. It may return early.
    #[allow(unsafe_code)]
    pub(crate) fn wait(&self, sockets: &[&Socket], timeout: Option<Duration>) {
        let descriptors = sockets.iter().map(|socket| socket.as_raw_fd()).chain([self.listener.as_raw_fd()]);
        let mut polled: Vec<_> = descriptors.map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 }).collect();
        let milliseconds = timeout.map_or(-1, |time| time.as_micros().div_ceil(1000).try_into().unwrap_or(i32::MAX));
        // SAFETY: the pointer and count describe `polled`, which outlives the call.
        unsafe { libc::poll(polled.as_mut_ptr(), polled.len() as libc::nfds_t, milliseconds) };
        while self.listener.recv(&mut [0]).is_ok() {}
    }
}
