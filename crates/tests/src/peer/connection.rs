//! One BGP connection, a message at a time, with no state machine to get in a test's way.

use std::collections::BTreeMap;
use std::io::{BufReader, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use socket2::{Socket, Type};

use super::wire::{HEADER, kind, message, number, take, take_counted};
use crate::Node;
use crate::lab::PATIENCE;

/// Capability codes.
pub mod capability {
    pub const MULTIPROTOCOL: u8 = 1;
    pub const ROUTE_REFRESH: u8 = 2;
    pub const EXTENDED_MESSAGES: u8 = 6;
    pub const GRACEFUL_RESTART: u8 = 64;
    pub const FOUR_OCTET_AS: u8 = 65;
    pub const ADD_PATH: u8 = 69;
}

const AS_TRANS: u16 = 23456;
const CAPABILITIES: u8 = 2;

/// An OPEN message.
#[derive(Clone, Debug)]
pub struct Open {
    /// The two-octet field.
    pub my_as: u16,
    pub hold_seconds: u16,
    pub id: Ipv4Addr,
    pub capabilities: Vec<(u8, Vec<u8>)>,
}

impl Open {
    /// Offers IPv4 and IPv6 unicast, route refresh and four-octet AS numbers.
    pub fn new(asn: u32, id: Ipv4Addr) -> Self {
        Self { my_as: asn.try_into().unwrap_or(AS_TRANS), hold_seconds: 180, id, capabilities: Vec::new() }
            .with(capability::MULTIPROTOCOL, [0, 1, 0, 1])
            .with(capability::MULTIPROTOCOL, [0, 2, 0, 1])
            .with(capability::ROUTE_REFRESH, [])
            .with(capability::FOUR_OCTET_AS, asn.to_be_bytes())
    }

    /// Adds a capability.
    pub fn with(mut self, code: u8, value: impl Into<Vec<u8>>) -> Self {
        self.capabilities.push((code, value.into()));
        self
    }

    /// Offers to send and receive several paths in both families.
    pub fn with_add_path(self) -> Self {
        self.with(capability::ADD_PATH, [0, 1, 1, 3, 0, 2, 1, 3])
    }

    /// Removes a capability.
    pub fn without(mut self, code: u8) -> Self {
        self.capabilities.retain(|entry| entry.0 != code);
        self
    }

    /// The value of a capability.
    pub fn capability(&self, code: u8) -> Option<&[u8]> {
        self.capabilities.iter().find(|entry| entry.0 == code).map(|entry| &entry.1[..])
    }

    /// The message, in the extended form of RFC 9072 if the capabilities need it.
    pub fn encode(&self) -> Vec<u8> {
        let list =
            self.capabilities.iter().flat_map(|(code, value)| [&[*code, value.len() as u8], &value[..]].concat());
        let list: Vec<u8> = list.collect();
        let size = list.len() as u16;
        let head = match u8::try_from(size + 2) {
            Ok(total) if total < 255 => vec![total, CAPABILITIES, total - 2],
            _ => [&[255, 255][..], &(size + 3).to_be_bytes(), &[CAPABILITIES], &size.to_be_bytes()].concat(),
        };
        let fixed = [&[4][..], &self.my_as.to_be_bytes(), &self.hold_seconds.to_be_bytes(), &self.id.octets()];
        message(kind::OPEN, &[fixed.concat(), head, list].concat())
    }

    fn decode(mut body: &[u8]) -> Result<Self> {
        let fixed = take(&mut body, 9)?;
        let mut parameters = take_counted(&mut body, 1)?;
        let mut capabilities = Vec::new();
        while !parameters.is_empty() {
            ensure!(take(&mut parameters, 1)? == [CAPABILITIES], "an OPEN has an unknown parameter");
            let mut list = take_counted(&mut parameters, 1)?;
            while !list.is_empty() {
                capabilities.push((take(&mut list, 1)?[0], take_counted(&mut list, 1)?.to_vec()));
            }
        }
        let (my_as, hold_seconds) = (number(&fixed[1..3]) as u16, number(&fixed[3..5]) as u16);
        Ok(Self { my_as, hold_seconds, id: number(&fixed[5..]).into(), capabilities })
    }

    /// The send and receive bits of Add-Path for each address family.
    fn add_path(&self) -> BTreeMap<u8, u8> {
        let values = self.capabilities.iter().filter(|entry| entry.0 == capability::ADD_PATH);
        values.flat_map(|entry| entry.1.chunks_exact(4)).map(|family| (family[1], family[3])).collect()
    }

    /// Whether prefixes from the sender of this OPEN to that of `receiver` carry path identifiers.
    pub(super) fn sends_path_ids_to(&self, receiver: &Self) -> bool {
        let receives = receiver.add_path();
        self.add_path().iter().any(|(afi, mode)| mode & 2 != 0 && receives.get(afi).is_some_and(|mode| mode & 1 != 0))
    }
}

/// A TCP connection that carries BGP messages.
pub struct Connection {
    reader: BufReader<TcpStream>,
    body: Vec<u8>,
}

impl Connection {
    /// A socket of `node` that can reach `remote`, to set options on before [`Connection::dial`].
    pub fn socket(node: &Node, remote: SocketAddr) -> Result<Socket> {
        node.socket(Type::STREAM, if remote.is_ipv4() { ([0; 4], 0).into() } else { ([0_u16; 8], 0).into() })
    }

    /// Connects, and gives up after the first retransmission.
    pub fn dial(socket: Socket, remote: SocketAddr) -> Result<Self> {
        socket.connect_timeout(&remote.into(), Duration::from_secs(2)).with_context(|| format!("dialing {remote}"))?;
        Self::new(socket)
    }

    /// Waits for a connection to a listening socket.
    pub fn accept(listener: &Socket) -> Result<Self> {
        listener.set_read_timeout(Some(*PATIENCE))?;
        Self::new(listener.accept().context("waiting for a connection")?.0)
    }

    fn new(socket: Socket) -> Result<Self> {
        socket.set_tcp_nodelay(true)?;
        socket.set_read_timeout(Some(*PATIENCE))?;
        socket.set_write_timeout(Some(*PATIENCE))?;
        Ok(Self { reader: BufReader::with_capacity(1 << 17, socket.into()), body: Vec::new() })
    }

    /// The socket, to write from another thread or to change its options.
    pub fn stream(&self) -> &TcpStream {
        self.reader.get_ref()
    }

    /// Sends any bytes.
    pub fn send(&self, bytes: &[u8]) -> Result<()> {
        Ok(self.stream().write_all(bytes)?)
    }

    /// The type and body of the next message.
    pub fn receive(&mut self) -> Result<(u8, &[u8])> {
        let mut header = [0; HEADER];
        self.reader.read_exact(&mut header).context("waiting for a message")?;
        let length = number(&header[16..18]) as usize;
        ensure!(header[..16] == [0xff; 16] && length >= HEADER, "a bad header: {header:02x?}");
        self.body.resize(length - HEADER, 0);
        self.reader.read_exact(&mut self.body)?;
        Ok((header[18], &self.body))
    }

    /// The body of the next message, which must be of this type.
    pub fn expect(&mut self, wanted: u8) -> Result<&[u8]> {
        let (kind, body) = self.receive()?;
        ensure!(kind == wanted, "wanted a message of type {wanted}, and got type {kind}: {body:?}");
        Ok(body)
    }

    /// The body of the next NOTIFICATION, whatever comes before it.
    pub fn notification(&mut self) -> Result<Vec<u8>> {
        loop {
            if let (kind::NOTIFICATION, body) = self.receive()? {
                return Ok(body.into());
            }
        }
    }

    /// Exchanges OPEN messages, and returns the other side's.
    pub fn open(&mut self, ours: &Open) -> Result<Open> {
        self.send(&ours.encode())?;
        Open::decode(self.expect(kind::OPEN)?)
    }

    /// Exchanges OPEN and KEEPALIVE messages, and returns the other side's OPEN.
    pub fn establish(&mut self, ours: &Open) -> Result<Open> {
        let theirs = self.open(ours)?;
        self.send(&message(kind::KEEPALIVE, &[]))?;
        self.expect(kind::KEEPALIVE)?;
        Ok(theirs)
    }
}
