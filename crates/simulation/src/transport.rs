//! TCP between the two ends of a pair: ordered, delayed, and silent while the link is cut.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use fastrand::Rng;
use session::Side;

/// Mostly at once, and at times long enough for messages to cross.
const DELAYS_MILLISECONDS: [u64; 6] = [0, 0, 0, 100, 400, 900];

/// One end of a connection.
struct Socket {
    connection: u64,
    /// `None` is the end of the stream.
    arriving: VecDeque<(Instant, Option<Vec<u8>>)>,
    input: BytesMut,
}

pub(crate) enum Arrival<'a> {
    Bytes(&'a mut BytesMut),
    Closed,
}

#[derive(Default)]
pub(crate) struct Wire {
    /// By end, and by who opened the connection.
    sockets: [[Option<Socket>; 2]; 2],
    pub(crate) dialing: [bool; 2],
    opened: u64,
}

impl Wire {
    pub(crate) fn open(&mut self, dialer: usize, accepted: bool) {
        self.opened += 1;
        let socket = || Some(Socket { connection: self.opened, arriving: VecDeque::new(), input: BytesMut::new() });
        self.sockets[dialer][Side::Outgoing as usize] = socket();
        if accepted {
            self.sockets[1 - dialer][Side::Incoming as usize] = socket();
        }
    }

    /// With no bytes, it closes the connection. What goes to a socket that is gone is answered with a reset.
    pub(crate) fn send(&mut self, now: Instant, (end, side): (usize, Side), bytes: Option<Vec<u8>>, rng: &mut Rng) {
        let Some(connection) = self.sockets[end][side as usize].as_ref().map(|it| it.connection) else { return };
        if bytes.is_none() {
            self.sockets[end][side as usize] = None;
        }
        let at = now + Duration::from_millis(DELAYS_MILLISECONDS[rng.usize(..DELAYS_MILLISECONDS.len())]);
        match self.sockets[1 - end][side.other() as usize].as_mut().filter(|it| it.connection == connection) {
            Some(far) => far.arriving.push_back((at, bytes)),
            None => self.sockets[end][side as usize].iter_mut().for_each(|near| near.arriving.push_back((at, None))),
        }
    }

    pub(crate) fn receive(&mut self, now: Instant, end: usize, side: Side) -> Option<Arrival<'_>> {
        let socket = self.sockets[end][side as usize].as_mut()?;
        let Some(bytes) = socket.arriving.pop_front_if(|(at, _)| *at <= now)?.1 else { return Some(Arrival::Closed) };
        socket.input.extend_from_slice(&bytes);
        Some(Arrival::Bytes(&mut socket.input))
    }

    /// The machine at one end has lost power, and tells nobody.
    pub(crate) fn vanish(&mut self, end: usize) {
        (self.sockets[end], self.dialing[end]) = Default::default();
    }
}
