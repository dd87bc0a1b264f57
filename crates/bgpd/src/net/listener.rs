//! The sockets that neighbors connect to.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use ipnet::IpNet;
use socket2::Socket;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::task::AbortOnDropHandle;

use super::{Tasks, discovery, sockets};
use crate::config::Config;
use crate::engine::{EngineHandle, Event};

/// How long to wait when `accept` fails, which is mostly for want of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(200);

/// So many connections may wait for the engine to say whose they are. Further ones wait in the kernel.
const MAX_WAITING: usize = 256;

/// A place among them.
pub(crate) type Waiting = OwnedSemaphorePermit;

pub(crate) struct Listener {
    socket: Socket,
    _task: AbortOnDropHandle<()>,
}

impl Listener {
    /// Hands each connection to `accepted`, until dropped.
    pub(crate) fn open<'a>(
        address: SocketAddr,
        keys: impl Iterator<Item = (IpNet, &'a [u8])>,
        tasks: &Tasks,
        accepted: impl Fn(TcpStream, SocketAddr, Waiting) + Send + 'static,
    ) -> std::io::Result<Self> {
        let (socket, _runtime) = (sockets::listen(address, keys)?, tasks.runtime.enter());
        let task = tokio::spawn(accept(TcpListener::from_std(socket.try_clone()?.into())?, accepted));
        Ok(Self { socket, _task: AbortOnDropHandle::new(task) })
    }
}

impl Drop for Listener {
    /// Frees the port now. The task closes its own descriptor only when it next runs.
    fn drop(&mut self) {
        let _ = self.socket.shutdown(std::net::Shutdown::Both);
    }
}

pub(crate) struct Listeners {
    open: BTreeMap<SocketAddr, Listener>,
    keys: BTreeMap<IpNet, Arc<[u8]>>,
    /// The unnumbered links, and the task that finds their routers.
    discovery: Option<(Vec<Arc<str>>, AbortOnDropHandle<()>)>,
    tasks: Tasks,
    engine: EngineHandle,
}

impl Listeners {
    pub(crate) fn new(tasks: Tasks, engine: EngineHandle) -> Self {
        Self { open: BTreeMap::new(), keys: BTreeMap::new(), discovery: None, tasks, engine }
    }

    /// Brings the addresses and the MD5 keys in line. After an error, apply the old configuration again.
    pub(crate) fn apply(&mut self, config: &Config) -> Result<()> {
        self.open.retain(|address, _| config.listen.contains(address));
        let ranges = config.ranges.iter().map(|range| (range.prefix, &range.neighbor));
        let all = config.neighbors.iter().map(|(key, neighbor)| (key.address.into(), neighbor)).chain(ranges);
        let passwords =
            all.filter_map(|(peers, neighbor)| Some((peers, neighbor.transport.password.as_ref()?.as_bytes().into())));
        let wanted: BTreeMap<IpNet, Arc<[u8]>> = passwords.collect();
        for peer in self.keys.keys().chain(wanted.keys()).copied().collect::<Vec<_>>() {
            self.set_key(peer, wanted.get(&peer)).with_context(|| format!("cannot set the TCP MD5 key of {peer}"))?;
        }
        for &address in &config.listen {
            if !self.open.contains_key(&address) {
                self.open(address)?;
            }
        }
        let unnumbered: Vec<_> = config.ranges.iter().filter_map(|range| range.interface.clone()).collect();
        self.discovery.take_if(|(interfaces, _)| *interfaces != unnumbered);
        if self.discovery.is_none() && !unnumbered.is_empty() {
            self.discovery =
                Some((unnumbered.clone(), discovery::spawn(unnumbered, &self.tasks, self.engine.clone())?));
        }
        Ok(())
    }

    fn set_key(&mut self, peer: IpNet, key: Option<&Arc<[u8]>>) -> std::io::Result<()> {
        if self.keys.get(&peer) == key {
            return Ok(());
        }
        match key {
            Some(key) => self.keys.insert(peer, key.clone()),
            None => self.keys.remove(&peer),
        };
        let mut of_family = self.open.iter().filter(|(address, _)| address.is_ipv4() == peer.addr().is_ipv4());
        of_family.try_for_each(|(_, open)| match sockets::set_md5_key(&open.socket, peer, key.map_or(&[], |key| key)) {
            Err(error) if error.kind() == ErrorKind::NotFound && key.is_none() => Ok(()),
            result => result,
        })
    }

    fn open(&mut self, address: SocketAddr) -> Result<()> {
        let (engine, keys) = (self.engine.clone(), self.keys.iter().map(|(peer, key)| (*peer, &**key)));
        let listener = match Listener::open(address, keys, &self.tasks, move |stream, from, waiting| {
            engine.send(Event::Connection(stream, from, waiting))
        }) {
            Ok(listener) => listener,
            Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) && address.ip().is_unspecified() => {
                tracing::warn!("not listening on {address}: this kernel lacks its family");
                return Ok(());
            }
            Err(error) => {
                let advice = super::advice(&error, address.port(), "listen");
                return Err(anyhow!("cannot listen on {address}: {error}{advice}"));
            }
        };
        self.open.insert(address, listener);
        Ok(())
    }
}

async fn accept(listener: TcpListener, accepted: impl Fn(TcpStream, SocketAddr, Waiting)) {
    let room = Arc::new(Semaphore::new(MAX_WAITING));
    while let Ok(waiting) = room.clone().acquire_owned().await {
        match listener.accept().await {
            Ok((stream, from)) => accepted(stream, from, waiting),
            Err(error) => {
                // This is what a listener says once it is shut down.
                if error.kind() != ErrorKind::InvalidInput {
                    tracing::warn!("cannot accept a connection: {error}");
                }
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}
