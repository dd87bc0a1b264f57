//! The nftables table that marks the packets of known head-ends, and drops what others had us decapsulate.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;

use crate::netlink::filter;
use crate::netlink::message::messages;
use crate::netlink::nftables::{self, Chain, Header, Hook, Meta, Step};
use crate::netlink::socket::{Received, Socket};
use crate::tunnel::GPE_PORT;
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
        let chains = if tunnels.kinds.is_empty() { Vec::new() } else { chains(tunnels, self.protocol) };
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

fn chains(tunnels: &Tunnels, protocol: Protocol) -> Vec<Chain> {
    let admitted = tunnels
        .marked(protocol)
        .flat_map(|(mark, admission)| admission.head_ends.iter().map(move |head_end| mark_from(*head_end, mark)));
    let ours = || protocol.first_id().to_ne_bytes().to_vec();
    let unmarked = vec![
        Step::Load(Meta::InputGroup),
        Step::Equals(ours()),
        Step::Load(Meta::Mark),
        Step::Mask(Protocol::ID_MASK.to_ne_bytes().to_vec()),
        Step::Differs(ours()),
        Step::Drop,
    ];
    vec![
        Chain { name: HEAD_ENDS, hook: None, rules: admitted.collect() },
        Chain { name: "outer", hook: Some(Hook::Input), rules: tunnels.kinds.iter().flat_map(recognise).collect() },
        Chain { name: "inner", hook: Some(Hook::Prerouting), rules: vec![unmarked] },
    ]
}

fn recognise(kind: &TunnelKind) -> Vec<Vec<Step>> {
    let transports: &[_] = match kind {
        TunnelKind::IpInIp => &[libc::IPPROTO_IPIP, libc::IPPROTO_IPV6],
        TunnelKind::Gre => &[libc::IPPROTO_GRE],
        TunnelKind::VxlanGpe => &[libc::IPPROTO_UDP],
    };
    let rule = |transport: &libc::c_int| {
        let mut steps = vec![Step::Load(Meta::Transport), Step::Equals(vec![*transport as u8])];
        if *kind == TunnelKind::VxlanGpe {
            steps.push(Step::Read { header: Header::Transport, offset: 2, length: 2 });
            steps.push(Step::Equals(GPE_PORT.to_be_bytes().to_vec()));
        }
        steps.push(Step::Jump(HEAD_ENDS));
        steps
    };
    transports.iter().map(rule).collect()
}

fn mark_from(head_end: IpNet, mark: u32) -> Vec<Step> {
    let octets = |address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    let (family, offset, length) = match head_end {
        IpNet::V4(_) => (libc::NFPROTO_IPV4, 12, 4),
        IpNet::V6(_) => (libc::NFPROTO_IPV6, 8, 16),
    };
    vec![
        Step::Load(Meta::Family),
        Step::Equals(vec![family as u8]),
        Step::Read { header: Header::Network, offset, length },
        Step::Mask(octets(head_end.netmask())),
        Step::Equals(octets(head_end.network())),
        Step::Constant(mark.to_ne_bytes().to_vec()),
        Step::Store(Meta::Mark),
        Step::Accept,
    ]
}
