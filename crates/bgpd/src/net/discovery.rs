//! Finds the routers on unnumbered links, and is found by them, through router advertisements (RFC 4861 §4.2).
//!
//! Ours have a lifetime of zero and no prefixes, so no host takes this router for a gateway because of them.

use std::net::{Ipv6Addr, SocketAddr, SocketAddrV6};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use socket2::{Domain, Protocol, Socket, Type};
use tokio::net::UdpSocket;
use tokio_util::task::AbortOnDropHandle;

use super::{Tasks, sockets};
use crate::engine::{EngineHandle, Event};

/// RFC 4861 §6.2.6 allows no more than one in three seconds.
const INTERVAL: Duration = Duration::from_secs(3);
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
const ROUTER_ADVERTISEMENT: u8 = 134;
/// The kernel fills in the checksum.
const ADVERTISEMENT: [u8; 16] = [ROUTER_ADVERTISEMENT, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];

pub(super) fn spawn(interfaces: Vec<Arc<str>>, tasks: &Tasks, engine: EngineHandle) -> Result<AbortOnDropHandle<()>> {
    let socket = Socket::new(Domain::IPV6, Type::RAW.nonblocking(), Some(Protocol::ICMPV6));
    let socket = socket.context("a neighbor with only an `interface` is found by ICMPv6, which needs CAP_NET_RAW")?;
    socket.set_multicast_hops_v6(u8::MAX.into())?;
    socket.set_multicast_loop_v6(false)?;
    let _runtime = tasks.runtime.enter();
    // A raw socket is read and written as a datagram socket is.
    let socket = UdpSocket::from_std(socket.into())?;
    Ok(AbortOnDropHandle::new(tokio::spawn(async move {
        let (mut ticks, mut packet) = (tokio::time::interval(INTERVAL), [0; ADVERTISEMENT.len()]);
        // Each router is reported once an interval, however much it sends.
        let mut heard: Vec<SocketAddr> = Vec::new();
        loop {
            tokio::select! {
                _ = ticks.tick() => {
                    heard.clear();
                    for index in interfaces.iter().filter_map(|name| sockets::interface_index(name).ok()) {
                        // It fails while the link is down or has no address, and the next tick tries again.
                        let _ = socket.send_to(&ADVERTISEMENT, SocketAddrV6::new(ALL_NODES, 0, 0, index)).await;
                    }
                }
                Ok((_, from)) = socket.recv_from(&mut packet) => {
                    if packet[0] == ROUTER_ADVERTISEMENT && heard.len() < 16 * interfaces.len() && !heard.contains(&from) {
                        heard.push(from);
                        engine.send(Event::Router(from));
                    }
                }
            }
        }
    })))
}
