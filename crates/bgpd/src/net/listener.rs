//! The sockets that neighbors connect to.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use socket2::Socket;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use super::{Tasks, sockets};
use crate::config::Config;
use crate::engine::{EngineHandle, Event};

/// How long to wait when `accept` fails, which is mostly for want of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(200);

struct Listener {
    socket: Socket,
    _task: AbortOnDropHandle<()>,
}

impl Drop for Listener {
    /// Frees the port now. The task closes its own descriptor only when it next runs.
    fn drop(&mut self) {
        let _ = self.socket.shutdown(std::net::Shutdown::Both);
    }
}

pub(crate) struct Listeners {
    open: BTreeMap<SocketAddr, Listener>,
    keys: BTreeMap<IpAddr, Arc<[u8]>>,
    tasks: Tasks,
    engine: EngineHandle,
}

impl Listeners {
    pub(crate) fn new(tasks: Tasks, engine: EngineHandle) -> Self {
        Self { open: BTreeMap::new(), keys: BTreeMap::new(), tasks, engine }
    }

    /// Brings the addresses and the MD5 keys in line. After an error, apply the old configuration again.
    pub(crate) fn apply(&mut self, config: &Config) -> Result<()> {
        self.open.retain(|address, _| config.listen.contains(address));
        let passwords = config.neighbors.iter().filter_map(|(key, neighbor)| {
            Some((key.address, Arc::from(neighbor.transport.password.as_ref()?.as_bytes())))
        });
        let wanted: BTreeMap<IpAddr, Arc<[u8]>> = passwords.collect();
        for peer in self.keys.keys().chain(wanted.keys()).copied().collect::<Vec<_>>() {
            self.set_key(peer, wanted.get(&peer)).with_context(|| format!("cannot set the TCP MD5 key of {peer}"))?;
        }
        for &address in &config.listen {
            if !self.open.contains_key(&address) {
                self.open(address)?;
            }
        }
        Ok(())
    }

    fn set_key(&mut self, peer: IpAddr, key: Option<&Arc<[u8]>>) -> std::io::Result<()> {
        if self.keys.get(&peer) == key {
            return Ok(());
        }
        match key {
            Some(key) => self.keys.insert(peer, key.clone()),
            None => self.keys.remove(&peer),
        };
        let mut of_family = self.open.iter().filter(|(address, _)| address.is_ipv4() == peer.is_ipv4());
        of_family.try_for_each(|(_, open)| match sockets::set_md5_key(&open.socket, peer, key.map_or(&[], |key| key)) {
            Err(error) if error.kind() == ErrorKind::NotFound && key.is_none() => Ok(()),
            result => result,
        })
    }

    fn open(&mut self, address: SocketAddr) -> Result<()> {
        let socket = match sockets::listen(address, self.keys.iter().map(|(peer, key)| (*peer, &**key))) {
            Ok(socket) => socket,
            Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) && address.ip().is_unspecified() => {
                tracing::warn!("not listening on {address}: this kernel lacks its family");
                return Ok(());
            }
            Err(error) => {
                let advice = match error.kind() {
                    ErrorKind::AddrInUse => "; another program has the port, so stop it or change `listen`",
                    ErrorKind::PermissionDenied => "; ports below 1024 need root or CAP_NET_BIND_SERVICE",
                    _ => "",
                };
                return Err(anyhow!("cannot listen on {address}: {error}{advice}"));
            }
        };
        let _runtime = self.tasks.runtime.enter();
        let task = tokio::spawn(accept(TcpListener::from_std(socket.try_clone()?.into())?, self.engine.clone()));
        self.open.insert(address, Listener { socket, _task: AbortOnDropHandle::new(task) });
        Ok(())
    }
}

async fn accept(listener: TcpListener, engine: EngineHandle) {
    loop {
        match listener.accept().await {
            Ok((stream, from)) => engine.send(Event::Connection(stream, from)),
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
