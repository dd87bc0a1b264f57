//! The TCP side of BGP. It all runs on one thread that never touches the RIB, so no table work can delay a keepalive.

mod connection;
mod listener;
mod neighbor;
#[allow(dead_code)]
pub(crate) mod seal;
mod sockets;

pub(crate) use listener::Listeners;
pub(crate) use neighbor::{Command, NeighborHandle, Output, Session, SessionEvent, SessionId, Status};

/// Where network tasks run, and what a shutdown waits on so that every last NOTIFICATION leaves.
#[derive(Clone)]
pub(crate) struct Tasks {
    pub(crate) runtime: tokio::runtime::Handle,
    pub(crate) tracker: tokio_util::task::TaskTracker,
}
