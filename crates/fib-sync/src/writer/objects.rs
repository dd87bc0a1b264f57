//! Writes single nexthop objects, and never one that is another's.
//!
//! The kernel neither checks the protocol of a nexthop that is replaced or deleted, nor keeps ids apart: zebra counts
//! up from 1 and overwrites what it finds. So our ids lie in a range of their own, which holds the protocol number; an
//! object is created exclusively; and it is read back just before it is changed. Ids are not reused until the range
//! wraps, so a late notification about an old one is harmless.

use std::io;

use crate::Protocol;
use crate::netlink::message::{CREATE, EXCLUSIVE, REPLACE, Refusal};
use crate::netlink::nexthop::{self, Nexthop, NexthopId, Shape};
use crate::netlink::socket::Socket;

pub(super) struct Objects {
    pub(super) socket: Socket,
    pub(super) protocol: Protocol,
    serial: u32,
}

impl Objects {
    pub(super) fn new(protocol: Protocol) -> io::Result<Self> {
        Ok(Self { socket: Socket::open()?, protocol, serial: 0 })
    }

    pub(super) fn port(&self) -> u32 {
        self.socket.port()
    }

    pub(super) fn is_in_range(&self, id: NexthopId) -> bool {
        self.protocol.owns(id.0)
    }

    pub(super) fn carries_protocol(&self, nexthop: &Nexthop) -> bool {
        nexthop.protocol == self.protocol
    }

    /// Whether an object that we created is still ours. `ip nexthop replace` clears the protocol unless told one.
    fn is_still_ours(&self, nexthop: &Nexthop) -> bool {
        self.carries_protocol(nexthop) || nexthop.protocol == Protocol::UNSPECIFIED
    }

    pub(super) fn all(&mut self) -> io::Result<Vec<Nexthop>> {
        Ok(self.socket.collect(nexthop::dump, Nexthop::parse)?)
    }

    pub(super) fn create(&mut self, shape: Shape) -> Result<NexthopId, Refusal> {
        let mut nexthop = Nexthop { id: NexthopId(0), protocol: self.protocol, shape };
        loop {
            self.serial = (self.serial + 1) & !Protocol::ID_MASK;
            nexthop.id = NexthopId(self.protocol.first_id() | self.serial);
            match self.socket.call(|request| nexthop.write(request, CREATE | EXCLUSIVE), |_| {}) {
                Err(refusal) if refusal.errno == libc::EEXIST && self.serial != 0 => {}
                outcome => return outcome.map(|()| nexthop.id),
            }
        }
    }

    /// Fails with `ENOENT` if the object is gone or has become another's.
    pub(super) fn replace(&mut self, id: NexthopId, shape: Shape) -> Result<(), Refusal> {
        self.confirm(id)?;
        let nexthop = Nexthop { id, protocol: self.protocol, shape };
        self.socket.call(|request| nexthop.write(request, REPLACE), |_| {})
    }

    /// Deletes the object, with all routes on it, unless it is gone or has become another's.
    pub(super) fn delete(&mut self, id: NexthopId) -> Result<(), Refusal> {
        match self.confirm(id).and_then(|()| self.socket.call(|request| nexthop::delete(request, id), |_| {})) {
            Err(refusal) if refusal.errno == libc::ENOENT => Ok(()),
            outcome => outcome,
        }
    }

    fn confirm(&mut self, id: NexthopId) -> Result<(), Refusal> {
        let found = self.socket.collect(|request| nexthop::get(request, id), Nexthop::parse)?;
        match found.first() {
            Some(nexthop) if self.is_still_ours(nexthop) => Ok(()),
            _ => Err(io::Error::from_raw_os_error(libc::ENOENT).into()),
        }
    }
}
