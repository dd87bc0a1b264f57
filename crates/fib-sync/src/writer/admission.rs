//! The nftables table that marks the VXLAN-GPE packets of known head-ends, and drops what others had us decapsulate.

use std::io;
use std::net::IpAddr;

use crate::netlink::filter;
use crate::netlink::message::messages;
use crate::netlink::nftables::{self, Chain, Header, Hook, Meta, Step};
use crate::netlink::socket::{Received, Socket};
use crate::tunnel::{Driver, GPE_PORT, Spec};
use crate::{Protocol, TunnelKind, Tunnels};

const HEAD_ENDS: &str = "head-ends";

pub(super) struct Filter {
    socket: Socket,
    pub(super) news: Socket,
    protocol: Protocol,
    table: String,
    /// The kernel's table may not be the desired one.
    pub(super) stale: bool,
}

impl Filter {
    pub(super) fn open(protocol: Protocol) -> io::Result<Self> {
        let socket = Socket::open_netfilter(None)?;
        let news = Socket::open_netfilter(Some(&filter::others(socket.port())))?;
        Ok(Self { socket, news, protocol, table: format!("weir{}", protocol.0), stale: true })
    }

    /// Tells whether somebody may have touched the table.
    pub(super) fn read_news(&mut self) -> io::Result<bool> {
        let mut touched = false;
        loop {
            touched |= match self.news.receive()? {
                Received::Datagram(news) => messages(news).any(|message| nftables::concerns(message, &self.table)),
                Received::Overrun => true,
                Received::Nothing => break,
            };
        }
        self.stale |= touched;
        Ok(touched)
    }

    pub(super) fn write(&mut self, tunnels: &Tunnels) -> io::Result<()> {
        if !self.stale {
            return Ok(());
        }
        let chains = if is_needed(tunnels) { chains(tunnels, self.protocol) } else { Vec::new() };
        self.socket.discard()?;
        nftables::replace(&mut self.socket.requests, &self.table, &chains);
        self.socket.send()?;
        if let Received::Datagram(answer) = self.socket.receive()? {
            messages(answer).filter_map(|message| message.verdict()).collect::<Result<(), _>>()?;
        }
        self.stale = false;
        Ok(())
    }
}

pub(super) fn is_needed(tunnels: &Tunnels) -> bool {
    tunnels.kinds.contains(&TunnelKind::VxlanGpe)
}

fn chains(tunnels: &Tunnels, protocol: Protocol) -> Vec<Chain> {
    let admitted = tunnels
        .marked(protocol)
        .flat_map(|(mark, admission)| admission.head_ends.iter().map(move |head_end| mark_from(*head_end, mark)));
    let outer = vec![
        Step::Load(Meta::Transport),
        Step::Equals(vec![libc::IPPROTO_UDP as u8]),
        Step::Read { header: Header::Transport, offset: 2, length: 2 },
        Step::Equals(GPE_PORT.to_be_bytes().to_vec()),
        Step::Jump(HEAD_ENDS),
    ];
    let mut device = Spec { driver: Driver::Vxlan, head_end: None }.name(protocol).into_bytes();
    device.resize(libc::IFNAMSIZ, 0);
    let unmarked = vec![
        Step::Load(Meta::InputName),
        Step::Equals(device),
        Step::Load(Meta::Mark),
        Step::Mask(Protocol::ID_MASK.to_ne_bytes().to_vec()),
        Step::Differs(protocol.first_id().to_ne_bytes().to_vec()),
        Step::Drop,
    ];
    vec![
        Chain { name: HEAD_ENDS, hook: None, rules: admitted.collect() },
        Chain { name: "outer", hook: Some(Hook::Input), rules: vec![outer] },
        Chain { name: "inner", hook: Some(Hook::Prerouting), rules: vec![unmarked] },
    ]
}

fn mark_from(head_end: IpAddr, mark: u32) -> Vec<Step> {
    let (family, offset, source) = match head_end {
        IpAddr::V4(address) => (libc::NFPROTO_IPV4, 12, address.octets().to_vec()),
        IpAddr::V6(address) => (libc::NFPROTO_IPV6, 8, address.octets().to_vec()),
    };
    vec![
        Step::Load(Meta::Family),
        Step::Equals(vec![family as u8]),
        Step::Read { header: Header::Network, offset, length: source.len() as u32 },
        Step::Equals(source),
        Step::Constant(mark.to_ne_bytes().to_vec()),
        Step::Store(Meta::Mark),
        Step::Accept,
    ]
}
