//! Sends route requests by the thousand, and matches the kernel's refusals to them.
//!
//! No acknowledgement is asked for, so the kernel answers only what fails, and it has done so when `send` returns.

use std::io;

use ipnet::IpNet;

use super::failures::Failures;
use crate::netlink::message::{APPEND, CREATE, EXCLUSIVE, messages};
use crate::netlink::nexthop::NexthopId;
use crate::netlink::route::{Action, Key};
use crate::netlink::socket::{Received, Socket};
use crate::{Protocol, TableId};

/// That many requests fit the default send buffer.
const MAX_REQUESTS: usize = 2048;
/// What a refusal takes of the receive buffer, with the kernel's overhead. A whole batch's refusals must fit.
const REFUSAL_SIZE: usize = 1536;

/// None of these replaces a route: `NLM_F_REPLACE` takes the first of the same prefix and metric, whoever owns it.
#[derive(Clone, Copy)]
pub(super) enum Request {
    /// Adds a route unless one of the same prefix and metric exists.
    Create(Action),
    /// Adds a route behind those of the same prefix and metric.
    Append(Action),
    /// Deletes a route with our protocol number, and with this nexthop if one is given.
    Delete(Option<NexthopId>),
}

pub(super) struct Batch {
    socket: Socket,
    protocol: Protocol,
    limit: usize,
    queued: Vec<(TableId, IpNet, Request)>,
    /// Routes that could not be added.
    pub(super) refused: Vec<(TableId, IpNet)>,
    /// A request may have failed in a way that only a dump can find.
    pub(super) uncertain: bool,
    pub(super) failures: Failures,
}

impl Batch {
    pub(super) fn new(protocol: Protocol) -> io::Result<Self> {
        let socket = Socket::open()?;
        let limit = (socket.receive_buffer()? / REFUSAL_SIZE).clamp(1, MAX_REQUESTS);
        let (queued, refused, failures) = Default::default();
        Ok(Self { socket, protocol, limit, queued, refused, uncertain: false, failures })
    }

    pub(super) fn port(&self) -> u32 {
        self.socket.port()
    }

    pub(super) fn push(&mut self, key: Key, request: Request) {
        let requests = &mut self.socket.requests;
        match request {
            Request::Create(action) => key.add(requests, CREATE | EXCLUSIVE, self.protocol, action),
            Request::Append(action) => key.add(requests, CREATE | APPEND, self.protocol, action),
            Request::Delete(id) => key.delete(requests, self.protocol, id),
        }
        self.queued.push((key.table, key.prefix, request));
        if self.queued.len() >= self.limit {
            self.send();
        }
    }

    pub(super) fn send(&mut self) {
        if self.queued.is_empty() {
            return;
        }
        if let Err(error) = self.socket.send().and_then(|()| self.read_refusals()) {
            self.failures.report(format_args!("cannot write routes: {error}"));
            self.uncertain = true;
        }
        self.queued.clear();
    }

    fn read_refusals(&mut self) -> io::Result<()> {
        let last = self.socket.requests.sequence();
        loop {
            let datagram = match self.socket.receive()? {
                Received::Datagram(datagram) => datagram,
                Received::Overrun => {
                    self.uncertain = true;
                    continue;
                }
                Received::Nothing => return Ok(()),
            };
            for message in messages(datagram) {
                let request = self.queued.iter().nth_back(last.wrapping_sub(message.sequence) as usize);
                let (Some(Err(refusal)), Some(&(table, prefix, request))) = (message.verdict(), request) else {
                    continue;
                };
                let mut report = |verb, cause: &dyn std::fmt::Display| {
                    self.failures.report(format_args!("cannot {verb} {prefix} in table {}: {cause}", table.0));
                };
                match (request, refusal.errno) {
                    // The very same route is there already; or the route, or its nexthop and so the route, is gone.
                    (Request::Append(_), libc::EEXIST)
                    | (Request::Delete(_), libc::ESRCH | libc::ENOENT)
                    | (Request::Delete(Some(_)), libc::EINVAL) => {}
                    (Request::Delete(_), _) => {
                        report("delete", &refusal);
                        self.uncertain = true;
                    }
                    (_, libc::EEXIST) => {
                        report("install", &"another program's route has the same prefix and metric");
                        self.refused.push((table, prefix));
                    }
                    _ => {
                        report("install", &refusal);
                        self.refused.push((table, prefix));
                    }
                }
            }
        }
    }
}
