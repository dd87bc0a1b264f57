//! A BGP speaker that does what a test tells it to, and remembers what it hears.
//!
//! [`Peer`] is an established session that keeps itself alive. Below it, [`Connection`] leaves every step to the
//! caller, for tests of the state machine and for loads that must cost nothing.

mod connection;
mod wire;

use std::collections::BTreeMap;
use std::io::Write;
use std::net::{IpAddr, Shutdown, SocketAddr, TcpStream};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

pub use connection::{Connection, Open, capability};
pub use wire::{Attributes, Nlri, Update, code, kind, message, octets, withdraw};

use crate::{Lab, Node};

/// BGP's TCP port.
pub const PORT: u16 = 179;

/// What a peer has heard since its session came up.
#[derive(Debug, Default)]
pub struct Heard {
    /// The routes that are announced and not withdrawn.
    pub routes: BTreeMap<Nlri, Attributes>,
    /// How many paths were withdrawn.
    pub withdrawals: usize,
    /// The type and length of each message, and when it came.
    pub messages: Vec<(u8, usize, Instant)>,
    /// The body of each NOTIFICATION.
    pub notifications: Vec<Vec<u8>>,
    /// Why the connection ended, once it has.
    pub end: Option<String>,
}

impl Heard {
    /// How many messages of a type came.
    pub fn count(&self, kind: u8) -> usize {
        self.messages.iter().filter(|message| message.0 == kind).count()
    }
}

/// An established session. Dropping it closes the connection without a NOTIFICATION.
pub struct Peer {
    /// The OPEN of the other side.
    pub theirs: Open,
    /// This side's address.
    pub address: IpAddr,
    path_ids: bool,
    writer: Arc<Mutex<TcpStream>>,
    heard: Arc<Mutex<Heard>>,
    /// Dropping this ends the thread that sends keepalives.
    _keepalives: mpsc::Sender<()>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Peer {
    /// Connects from `node` until a session is established.
    pub fn connect(lab: &Lab, node: &Node, remote: SocketAddr, open: &Open) -> Result<Self> {
        lab.wait(&format!("a session from {} to {remote}", node.name()), || {
            Self::over(Connection::dial(Connection::socket(node, remote)?, remote)?, open)
        })
    }

    /// Establishes a session over a new connection.
    pub fn over(mut connection: Connection, ours: &Open) -> Result<Self> {
        let theirs = connection.establish(ours)?;
        connection.stream().set_read_timeout(None)?;
        let address = connection.stream().local_addr()?.ip();
        let writer = Arc::new(Mutex::new(connection.stream().try_clone()?));
        let heard = Arc::new(Mutex::new(Heard::default()));

        let (memory, receives_ids) = (heard.clone(), theirs.sends_path_ids_to(ours));
        let agreed = [ours, &theirs].iter().all(|open| open.capability(capability::EXTENDED_MESSAGES).is_some());
        thread::spawn(move || {
            let Err(end) = listen(&mut connection, &memory, receives_ids, if agreed { 65535 } else { 4096 });
            lock(&memory).end = Some(format!("{end:#}"));
        });

        let (keepalives, dropped) = mpsc::channel();
        let (stream, hold) = (writer.clone(), ours.hold_seconds.min(theirs.hold_seconds));
        thread::spawn(move || {
            let interval = Duration::from_secs(hold.into()) / 6;
            while hold > 0 && dropped.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                let _ = lock(&stream).write_all(&message(kind::KEEPALIVE, &[]));
            }
        });
        Ok(Self { path_ids: ours.sends_path_ids_to(&theirs), theirs, address, writer, heard, _keepalives: keepalives })
    }

    /// Sends whole messages.
    pub fn send(&self, bytes: &[u8]) -> Result<()> {
        Ok(lock(&self.writer).write_all(bytes)?)
    }

    /// Reads `PREFIX`, or `PREFIX#ID` on a session with Add-Paths.
    fn nlri(&self, text: &str) -> Result<Nlri> {
        let (prefix, path_id) = text.split_once('#').unwrap_or((text, "1"));
        ensure!(self.path_ids || prefix == text, "{text} has a path identifier, but Add-Paths was not agreed");
        Ok((prefix.parse()?, self.path_ids.then_some(path_id.parse()?)))
    }

    /// Announces `PREFIX` or `PREFIX#ID`.
    pub fn announce(&self, nlri: &str, attributes: &Attributes) -> Result<()> {
        self.send(&attributes.announce(&[self.nlri(nlri)?]))
    }

    /// Withdraws `PREFIX` or `PREFIX#ID`.
    pub fn withdraw(&self, nlri: &str) -> Result<()> {
        self.send(&withdraw(&[self.nlri(nlri)?]))
    }

    /// What has been heard. Nothing more is read while this is held.
    pub fn heard(&self) -> MutexGuard<'_, Heard> {
        lock(&self.heard)
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        let _ = lock(&self.writer).shutdown(Shutdown::Both);
    }
}

fn listen(
    connection: &mut Connection,
    heard: &Mutex<Heard>,
    path_ids: bool,
    longest: usize,
) -> Result<std::convert::Infallible> {
    loop {
        let (kind, body) = connection.receive()?;
        let length = wire::HEADER + body.len();
        ensure!(length <= longest, "a message of {length} octets is too long");
        let now = Instant::now();
        let mut heard = lock(heard);
        heard.messages.push((kind, length, now));
        match kind {
            kind::UPDATE => heard.withdrawals += Update::split(body)?.apply(&mut heard.routes, path_ids)?,
            kind::NOTIFICATION => heard.notifications.push(body.into()),
            _ => {}
        }
    }
}
