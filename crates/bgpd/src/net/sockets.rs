//! Socket options: TCP MD5 (RFC 2385), TTLs and TTL security (RFC 5082).

use std::ffi::CString;
use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::os::fd::AsRawFd;
use std::time::Duration;

use ipnet::IpNet;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::{TcpSocket, TcpStream};

use crate::config::{NeighborKey, Transport};

/// DSCP CS6, network control (RFC 4594 §3.2), so that a congested link does not drop the session that steers it.
const NETWORK_CONTROL: u32 = 0xc0;
const BACKLOG: i32 = 1024;

/// `struct tcp_md5sig` of `linux/tcp.h`, as bytes: the address, four of flags and lengths, four unused, and the key.
const MD5SIG_KEY_LEN_AT: usize = size_of::<libc::sockaddr_storage>() + 2;
const MD5SIG_FLAG_PREFIX: u8 = 1;
const MD5SIG_KEY_AT: usize = MD5SIG_KEY_LEN_AT + 6;
const MD5SIG_LEN: usize = MD5SIG_KEY_AT + libc::TCP_MD5SIG_MAXKEYLEN;

#[expect(unsafe_code, reason = "socket2 lacks these options")]
fn set_option(socket: &Socket, level: i32, name: i32, value: &[u8]) -> io::Result<()> {
    // SAFETY: the pointer and length describe `value`, which the kernel only reads.
    let result = unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, value.as_ptr().cast(), value.len() as _) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// The TTL or hop limit with which an accepted connection's SYN arrived.
#[expect(unsafe_code, reason = "socket2 lacks this option")]
fn syn_ttl(socket: &Socket) -> Option<u8> {
    let (mut headers, mut len) = ([0u8; 512], 512);
    let (level, name) = (libc::IPPROTO_TCP, libc::TCP_SAVED_SYN);
    // SAFETY: the kernel writes at most `len` bytes to `headers`, and their number to `len`.
    let result = unsafe { libc::getsockopt(socket.as_raw_fd(), level, name, headers.as_mut_ptr().cast(), &mut len) };
    (result == 0 && len > 8).then_some(if headers[0] >> 4 == 4 { headers[8] } else { headers[7] })
}

#[expect(unsafe_code, reason = "the standard library cannot name an interface")]
pub(super) fn interface_index(name: &str) -> io::Result<u32> {
    let terminated = CString::new(name)?;
    // SAFETY: the pointer is to a string that ends with a zero and outlives the call.
    match unsafe { libc::if_nametoindex(terminated.as_ptr()) } {
        0 => Err(io::Error::other(format!("there is no interface {name}"))),
        index => Ok(index),
    }
}

/// Signs the segments to and from some addresses with a key; an empty key ends that.
pub(super) fn set_md5_key(socket: &Socket, peers: IpNet, key: &[u8]) -> io::Result<()> {
    let (mut value, peer) = ([0; MD5SIG_LEN], peers.addr());
    value[MD5SIG_KEY_LEN_AT - 2..][..2].copy_from_slice(&[MD5SIG_FLAG_PREFIX, peers.prefix_len()]);
    value[..2].copy_from_slice(&SockAddr::from(SocketAddr::new(peer, 0)).family().to_ne_bytes());
    match peer {
        IpAddr::V4(peer) => value[4..8].copy_from_slice(&peer.octets()),
        IpAddr::V6(peer) => value[8..24].copy_from_slice(&peer.octets()),
    }
    value[MD5SIG_KEY_LEN_AT..][..2].copy_from_slice(&(key.len() as u16).to_ne_bytes());
    value[MD5SIG_KEY_AT..][..key.len()].copy_from_slice(key);
    set_option(socket, libc::IPPROTO_TCP, libc::TCP_MD5SIG_EXT, &value)
}

pub(super) fn set_ttl(socket: &Socket, address: IpAddr, ttl: u8) -> io::Result<()> {
    if address.is_ipv4() { socket.set_ttl_v4(ttl.into()) } else { socket.set_unicast_hops_v6(ttl.into()) }
}

fn least_ttl(transport: &Transport) -> u8 {
    if transport.ttl_security { u8::MAX - transport.hops + 1 } else { 0 }
}

fn limit_distance(socket: &Socket, peer: IpAddr, transport: &Transport) -> io::Result<()> {
    set_ttl(socket, peer, if transport.ttl_security { u8::MAX } else { transport.hops })?;
    let (level, name) = match peer {
        IpAddr::V4(_) => (libc::IPPROTO_IP, libc::IP_MINTTL),
        IpAddr::V6(_) => (libc::IPPROTO_IPV6, libc::IPV6_MINHOPCOUNT),
    };
    set_option(socket, level, name, &i32::from(least_ttl(transport)).to_ne_bytes())
}

pub(super) fn mark_as_control(socket: &Socket, address: IpAddr) -> io::Result<()> {
    if address.is_ipv4() { socket.set_tos_v4(NETWORK_CONTROL) } else { socket.set_tclass_v6(NETWORK_CONTROL) }
}

/// For control traffic to a neighbor, which no router is to pass on.
pub(crate) fn keep_on_link(socket: &Socket, neighbor: IpAddr) -> io::Result<()> {
    mark_as_control(socket, neighbor).and_then(|()| set_ttl(socket, neighbor, 1))
}

fn stream_socket(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_tcp_nodelay(true)?;
    mark_as_control(&socket, address.ip())?;
    Ok(socket)
}

/// A listener that has its keys before the first SYN can reach it. Its address need not exist yet.
pub(super) fn listen<'a>(address: SocketAddr, keys: impl Iterator<Item = (IpNet, &'a [u8])>) -> io::Result<Socket> {
    let socket = stream_socket(address)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv4() {
        socket.set_freebind_v4(true)?;
    } else {
        socket.set_freebind_v6(true)?;
        socket.set_only_v6(true)?;
    }
    // The handshake is over before we know the neighbor. It must pass that neighbor's TTL security, and ours is
    // applied afterwards to the saved SYN.
    set_ttl(&socket, address.ip(), u8::MAX)?;
    set_option(&socket, libc::IPPROTO_TCP, libc::TCP_SAVE_SYN, &1i32.to_ne_bytes())?;
    for (peer, key) in keys.filter(|(peer, _)| peer.addr().is_ipv4() == address.is_ipv4()) {
        set_md5_key(&socket, peer, key)?;
    }
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket)
}

/// Gives an accepted connection its neighbor's options.
pub(super) fn adopt(stream: &TcpStream, peer: IpAddr, transport: &Transport) -> io::Result<()> {
    let socket = socket2::SockRef::from(stream);
    if let Some(ttl) = syn_ttl(&socket).filter(|ttl| *ttl < least_ttl(transport)) {
        let least = least_ttl(transport);
        return Err(io::Error::other(format!("it came with TTL {ttl}, and TTL security needs {least}")));
    }
    limit_distance(&socket, peer, transport)
}

pub(super) async fn connect(key: NeighborKey, transport: Transport) -> io::Result<TcpStream> {
    let scope = key.interface.as_deref().map(interface_index).transpose()?.unwrap_or(0);
    let scoped = |address, port| match address {
        IpAddr::V4(_) => SocketAddr::new(address, port),
        IpAddr::V6(address) => SocketAddrV6::new(address, port, 0, scope).into(),
    };
    let remote = scoped(key.address, transport.port);
    let socket = stream_socket(remote)?;
    limit_distance(&socket, key.address, &transport)?;
    if let Some(password) = &transport.password {
        set_md5_key(&socket, key.address.into(), password.as_bytes())?;
    }
    if let Some(local) = transport.local_address {
        let named = |error| io::Error::other(format!("local-address {local}: {error}"));
        socket.bind(&scoped(local, 0).into()).map_err(named)?;
    }
    TcpSocket::from_std_stream(socket.into()).connect(remote).await
}

/// Has the kernel give up on output that the neighbor will not take. The send hold timer sees only what does not fit
/// the socket's buffer, and this covers what does.
pub(super) fn limit_stall(stream: &TcpStream, time: Option<Duration>) -> io::Result<()> {
    // The margin lets the timer come first, since it can say why.
    socket2::SockRef::from(stream).set_tcp_user_timeout(time.map(|time| time + time / 2))
}
