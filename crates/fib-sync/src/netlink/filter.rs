//! Socket filters that drop notifications in the kernel, before they take room or wake a thread.
//!
//! They are classic BPF. A notification is one message, so its fields lie at fixed offsets; a jump counts the
//! instructions that it skips.

use libc::{BPF_ABS, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JEQ, BPF_JMP, BPF_LD, BPF_LDX, BPF_MISC, BPF_RET, BPF_W};
use libc::{RTM_DELROUTE, RTM_NEWROUTE, sock_filter};

use super::message::HEADER_LEN;
use super::route;
use crate::Protocol;

const KIND_AT: u32 = 4;
const PORT_AT: u32 = 12;
const ROUTE_PROTOCOL_AT: u32 = HEADER_LEN as u32 + 5;
const NEXTHOP_PROTOCOL_AT: u32 = HEADER_LEN as u32 + 2;
/// Loading from here finds the attribute of type X among those that start at offset A, or gives 0.
const FIND_ATTRIBUTE: u32 = (libc::SKF_AD_OFF + libc::SKF_AD_NLATTR) as u32;

const ACCEPT: sock_filter = statement(BPF_RET, u32::MAX);
const DROP: sock_filter = statement(BPF_RET, 0);
const COPY_A_TO_X: sock_filter = statement(BPF_MISC, 0);

const fn statement(code: u32, k: u32) -> sock_filter {
    sock_filter { code: code as u16, jt: 0, jf: 0, k }
}

fn load(size: u32, offset: u32) -> sock_filter {
    statement(BPF_LD | size | BPF_ABS, offset)
}

fn if_equal(value: u32, then_skip: u8, else_skip: u8) -> sock_filter {
    sock_filter { jt: then_skip, jf: else_skip, ..statement(BPF_JMP | BPF_JEQ, value) }
}

/// BPF loads big-endian values, and netlink's are in the machine's order.
fn kind(value: u16) -> u32 {
    value.to_be().into()
}

/// For a socket that hears of routes and nexthops: passes those that do not carry `protocol`.
pub(crate) fn foreign(protocol: Protocol) -> Vec<sock_filter> {
    vec![
        load(BPF_H, KIND_AT),
        if_equal(kind(RTM_NEWROUTE), 3, 0),
        if_equal(kind(RTM_DELROUTE), 2, 0),
        load(BPF_B, NEXTHOP_PROTOCOL_AT),
        statement(BPF_JMP, 1),
        load(BPF_B, ROUTE_PROTOCOL_AT),
        if_equal(protocol.0.into(), 1, 0),
        ACCEPT,
        DROP,
    ]
}

/// Passes what others do, except to routes that have neither our protocol nor our metric.
pub(crate) fn interference(own_ports: [u32; 2], protocol: Protocol, metric: u32) -> Vec<sock_filter> {
    vec![
        load(BPF_W, PORT_AT),
        if_equal(own_ports[0].to_be(), 14, 0),
        if_equal(own_ports[1].to_be(), 13, 0),
        load(BPF_H, KIND_AT),
        if_equal(kind(RTM_NEWROUTE), 1, 0),
        if_equal(kind(RTM_DELROUTE), 0, 9),
        load(BPF_B, ROUTE_PROTOCOL_AT),
        if_equal(protocol.0.into(), 7, 0),
        statement(BPF_LD | BPF_IMM, (HEADER_LEN + route::FIXED_LEN) as u32),
        statement(BPF_LDX | BPF_IMM, libc::RTA_PRIORITY.into()),
        load(BPF_W, FIND_ATTRIBUTE),
        if_equal(0, 4, 0),
        COPY_A_TO_X,
        statement(BPF_LD | BPF_W | BPF_IND, 4),
        if_equal(metric.to_be(), 0, 1),
        ACCEPT,
        DROP,
    ]
}

/// Passes what the socket with this port did not cause.
pub(crate) fn others(own_port: u32) -> Vec<sock_filter> {
    vec![load(BPF_W, PORT_AT), if_equal(own_port.to_be(), 1, 0), ACCEPT, DROP]
}
