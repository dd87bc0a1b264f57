//! Probes and complaints between two neighbors, over UDP.
//!
//! The socket is tied to the link's interface and to the neighbor's address, and sends with a TTL of 1. Each datagram
//! is sealed with a key made of the configured secret and of the random numbers that the two routers drew at their
//! start, so it is good for one direction and one pair of runs, and its counter makes it good only once.
//!
//! ```text
//! kind (1) | counter (8) | destination (4) | price (8) | path (4 each) | tag (16)
//! ```

use std::io;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV6, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use flow::InterfaceName;
use socket2::{Domain, Socket, Type};
use te::hop_by_hop::{Message, Probe, RouterId};

use crate::config::Password;
use crate::engine::EngineHandle;
use crate::net::seal::Key;

const REQUEST: u8 = 1;
const REPLY: u8 = 2;
const CONGESTED: u8 = 3;
const MAX_DATAGRAM: usize = 64 + 4 * Probe::MAX_PATH;
/// Far above any real price, and far below where sums of them would overflow.
const MAX_PRICE: f64 = 1e30;

pub(crate) fn encode(counter: u64, message: &Message) -> Vec<u8> {
    let (kind, destination, price, path) = match message {
        Message::Request(probe) => (REQUEST, probe.destination, probe.price, &probe.path[..]),
        Message::Reply(probe) => (REPLY, probe.destination, probe.price, &probe.path[..]),
        Message::Congested(destination) => (CONGESTED, *destination, 0.0, &[][..]),
    };
    let mut bytes = [&[kind][..], &counter.to_be_bytes(), &destination.0.octets(), &price.to_be_bytes()].concat();
    bytes.extend(path.iter().flat_map(|router| router.0.octets()));
    bytes
}

pub(crate) fn decode(bytes: &[u8]) -> Option<(u64, Message)> {
    let (kind, bytes) = bytes.split_first()?;
    let (counter, bytes) = bytes.split_first_chunk()?;
    let (destination, bytes) = bytes.split_first_chunk()?;
    let (price, bytes) = bytes.split_first_chunk()?;
    let (path, []) = bytes.as_chunks() else { return None };
    let router = |octets: &[u8; 4]| RouterId(Ipv4Addr::from(*octets));
    let price = Some(f64::from_be_bytes(*price)).filter(|price| (0.0..MAX_PRICE).contains(price))?;
    let probe = Probe { destination: router(destination), path: path.iter().map(router).collect(), price };
    let message = match *kind {
        REQUEST => Message::Request(probe),
        REPLY => Message::Reply(probe),
        CONGESTED => Message::Congested(probe.destination),
        _ => return None,
    };
    Some((u64::from_be_bytes(*counter), message))
}

/// One end of a channel.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct End {
    pub(super) router: RouterId,
    pub(super) nonce: u64,
    pub(super) address: SocketAddr,
}

#[derive(Clone, PartialEq)]
pub(super) struct Terms {
    pub(super) near: End,
    pub(super) far: End,
    pub(super) interface: (InterfaceName, fib_sync::IfIndex),
    pub(super) secret: Option<Password>,
}

impl Terms {
    fn key(&self, from: End, to: End) -> Key {
        let [from, to] = [from, to].map(|end| [&end.router.0.octets()[..], &end.nonce.to_be_bytes()].concat());
        Key::derive(&[b"hop-by-hop", self.secret.as_ref().map_or(&[], Password::as_bytes), &from, &to])
    }

    fn socket(&self) -> io::Result<UdpSocket> {
        let (name, index) = self.interface;
        let scoped = |address| match address {
            SocketAddr::V6(address) => SocketAddrV6::new(*address.ip(), address.port(), 0, index.0).into(),
            SocketAddr::V4(_) => address,
        };
        let socket = Socket::new(Domain::for_address(self.near.address), Type::DGRAM.nonblocking(), None)?;
        // The channel that this one replaces closes a moment later.
        socket.set_reuse_address(true)?;
        socket.bind_device(Some(name.to_string().as_bytes()))?;
        crate::net::keep_on_link(&socket, self.far.address.ip())?;
        socket.bind(&scoped(self.near.address).into())?;
        socket.connect(&scoped(self.far.address).into())?;
        Ok(socket.into())
    }
}

/// They outlive a channel, so that a session which flaps does not make old datagrams good again.
#[derive(Default)]
pub(super) struct Counters {
    pub(super) sent: AtomicU64,
    pub(super) received: AtomicU64,
    pub(super) refused: AtomicU64,
    /// The highest counter that was accepted.
    highest: AtomicU64,
}

impl Counters {
    fn admit(&self, key: &Key, datagram: &[u8]) -> Option<Message> {
        let fresh = |(counter, _): &(u64, Message)| self.highest.fetch_max(*counter, Ordering::Relaxed) < *counter;
        let message = key.open(datagram).and_then(decode).filter(fresh).map(|(_, message)| message);
        if message.is_some() { &self.received } else { &self.refused }.fetch_add(1, Ordering::Relaxed);
        message
    }

    /// The neighbor has started again, and counts anew.
    pub(super) fn restart(&self) {
        self.highest.store(0, Ordering::Relaxed);
    }
}

pub(super) struct Channel {
    pub(super) terms: Terms,
    socket: UdpSocket,
    key: Key,
    counters: Arc<Counters>,
    receiver: tokio::task::AbortHandle,
}

impl Channel {
    pub(super) fn open(
        terms: Terms,
        counters: Arc<Counters>,
        runtime: &tokio::runtime::Handle,
        engine: EngineHandle,
    ) -> io::Result<Self> {
        let (socket, _context) = (terms.socket()?, runtime.enter());
        let incoming = tokio::net::UdpSocket::from_std(socket.try_clone()?)?;
        let (key, from, seen) = (terms.key(terms.far, terms.near), terms.far.router, counters.clone());
        let receiver = runtime.spawn(async move {
            let mut buffer = [0; MAX_DATAGRAM];
            loop {
                // An error is the report of one datagram that found nobody listening.
                let Ok(length) = incoming.recv(&mut buffer).await else { continue };
                // Waiting for the engine leaves any excess to the socket's buffer, which is bounded.
                if let Some(message) = seen.admit(&key, &buffer[..length])
                    && engine.call(move |engine| engine.hop_by_hop.receive(from, message)).await.is_err()
                {
                    return;
                }
            }
        });
        Ok(Self { key: terms.key(terms.near, terms.far), terms, socket, counters, receiver: receiver.abort_handle() })
    }

    /// A datagram that cannot be sent is as one lost on the way, which the controller expects.
    pub(super) fn send(&self, counter: u64, message: &Message) {
        let mut datagram = encode(counter, message);
        self.key.seal(&mut datagram);
        self.counters.sent.fetch_add(self.socket.send(&datagram).is_ok().into(), Ordering::Relaxed);
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        self.receiver.abort();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_datagram_is_taken_once_and_only_with_the_key_and_a_sound_price() {
        let (key, counters, router) = (Key::derive(&[b"ours"]), Counters::default(), RouterId(Ipv4Addr::LOCALHOST));
        let reply = |price| Message::Reply(Probe { destination: router, path: vec![router; Probe::MAX_PATH], price });
        let admit = |sealer: &Key, counter, message: &Message| {
            let mut datagram = encode(counter, message);
            sealer.seal(&mut datagram);
            assert!(datagram.len() <= MAX_DATAGRAM);
            counters.admit(&key, &datagram)
        };
        assert_eq!(admit(&Key::derive(&[b"theirs"]), 9, &reply(0.5)), None);
        assert_eq!(admit(&key, 2, &reply(0.5)), Some(reply(0.5)));
        assert_eq!([1, 2].map(|old| admit(&key, old, &reply(0.5))), [None, None]);
        assert_eq!([f64::NAN, -1.0].map(|price| admit(&key, 3, &reply(price))), [None, None]);
        assert_eq!(admit(&key, 3, &Message::Congested(router)), Some(Message::Congested(router)));
        assert_eq!((counters.received.into_inner(), counters.refused.into_inner()), (2, 5));
    }
}
