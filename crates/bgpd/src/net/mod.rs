//! The TCP side of BGP. It all runs on one thread that never touches the RIB, so no table work can delay a keepalive.

pub(crate) mod bfd;
mod connection;
mod discovery;
mod holder;
mod listener;
mod neighbor;
pub(crate) mod rtr;
pub(crate) mod seal;
mod sockets;

use std::time::Duration;

pub(crate) use holder::advice;
pub(crate) use listener::{Listener, Listeners, Waiting};
pub(crate) use neighbor::{Command, Heard, NeighborHandle, Output, Session, SessionEvent, SessionId, Status};

/// For protocols with no keepalive of their own: a dead peer is noticed within half a minute.
pub(crate) const KEEPALIVE: socket2::TcpKeepalive = socket2::TcpKeepalive::new()
    .with_time(Duration::from_secs(15))
    .with_interval(Duration::from_secs(5))
    .with_retries(3);
pub(crate) use sockets::keep_on_link;

/// Where network tasks run, and what a shutdown waits on so that every last NOTIFICATION leaves.
#[derive(Clone)]
pub(crate) struct Tasks {
    pub(crate) runtime: tokio::runtime::Handle,
    pub(crate) tracker: tokio_util::task::TaskTracker,
}
