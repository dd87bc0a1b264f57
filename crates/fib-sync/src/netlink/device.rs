//! Messages that make and adjust tunnel devices, from `linux/if_link.h` and `linux/if_tunnel.h`.

use std::net::Ipv4Addr;

use libc::{IFLA_AF_SPEC, IFLA_GROUP, IFLA_IFNAME, IFLA_INFO_DATA, IFLA_INFO_KIND, IFLA_LINKINFO, IFLA_MTU};
use libc::{RTM_DELLINK, RTM_NEWADDR, RTM_NEWLINK, RTM_SETLINK};

use super::link::LINK_FIXED_LEN;
use super::message::{ACK, CREATE, EXCLUSIVE, Message, REPLACE, Requests, find, text, u32_at};
use super::nexthop::OUTER_TTL;
use crate::IfIndex;
use crate::tunnel::{Driver, GPE_PORT, Spec};

const IPTUN_LOCAL: u16 = 2;
const IPTUN_REMOTE: u16 = 3;
const IPTUN_TTL: u16 = 4;
const IPTUN_EXTERNAL: u16 = 19;
const GRE_REMOTE: u16 = 7;
const GRE_EXTERNAL: u16 = 18;
const VXLAN_LEARNING: u16 = 7;
const VXLAN_PORT: u16 = 15;
const VXLAN_EXTERNAL: u16 = 25;
const VXLAN_GPE: u16 = 27;

const INET: u16 = libc::AF_INET as u16;
const INET_CONF: u16 = 1;
const RP_FILTER: u16 = 8;

const INGRESS_HANDLE: u32 = 0xffff_0000;
const BPF_LENGTH: u16 = 4;
const BPF_PROGRAM: u16 = 5;
const BPF_FLAGS: u16 = 8;
/// The program's result is the packet's fate.
const DIRECT_ACTION: u32 = 1;
const DROP: u32 = 2;

const UP: u32 = libc::IFF_UP as u32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Settings {
    pub(crate) mtu: u32,
    pub(crate) rp_filter: u32,
}

pub(crate) struct Device {
    pub(crate) index: IfIndex,
    pub(crate) name: String,
    /// `None` while it is switched off.
    pub(crate) settings: Option<Settings>,
}

impl Device {
    /// Reads a link of this interface group.
    pub(crate) fn parse(message: Message<'_>, group: u32) -> Option<Self> {
        let (fixed, rest) = message.body.split_first_chunk::<LINK_FIXED_LEN>()?;
        if message.kind != RTM_NEWLINK || u32_at(find(rest, IFLA_GROUP)?, 0)? != group {
            return None;
        }
        let settings = || {
            let all = find(find(find(rest, IFLA_AF_SPEC)?, INET)?, INET_CONF)?;
            let rp_filter = u32_at(all, usize::from(RP_FILTER - 1) * 4)?;
            (u32_at(fixed, 8)? & UP != 0).then_some(Settings { mtu: u32_at(find(rest, IFLA_MTU)?, 0)?, rp_filter })
        };
        Some(Self { index: IfIndex(u32_at(fixed, 4)?), name: text(find(rest, IFLA_IFNAME)?), settings: settings() })
    }
}

fn begin(requests: &mut Requests, kind: u16, flags: u16, index: IfIndex, switch_on: u32) -> &mut Requests {
    requests.begin(kind, flags | ACK, [0, index.0, switch_on, switch_on].map(u32::to_ne_bytes).as_flattened())
}

/// Asks for a device without a queue, which cannot be. The kernel says `EINVAL` only if it has found the driver.
pub(crate) fn probe(requests: &mut Requests, driver: Driver) {
    begin(requests, RTM_NEWLINK, CREATE | EXCLUSIVE, IfIndex(0), 0)
        .number(libc::IFLA_NUM_TX_QUEUES, 0)
        .nested(IFLA_LINKINFO, |info| info.text(IFLA_INFO_KIND, driver.name()));
}

pub(crate) fn create(requests: &mut Requests, Spec { driver, head_end }: Spec, name: &str, group: u32) {
    begin(requests, RTM_NEWLINK, CREATE | EXCLUSIVE, IfIndex(0), 0).text(IFLA_IFNAME, name).number(IFLA_GROUP, group);
    requests.nested(IFLA_LINKINFO, |info| {
        info.text(IFLA_INFO_KIND, driver.name()).nested(IFLA_INFO_DATA, |data| match (driver, head_end) {
            (Driver::Gre | Driver::Ip6gre, Some(head_end)) => data.address(GRE_REMOTE, head_end),
            (_, Some(head_end)) => data.address(IPTUN_REMOTE, head_end),
            (Driver::Ipip | Driver::Ip6tnl, None) => data.attribute(IPTUN_EXTERNAL, &[]),
            (Driver::Sit(local), None) => data.address(IPTUN_LOCAL, local.into()).attribute(IPTUN_TTL, &[OUTER_TTL]),
            (Driver::Gre | Driver::Ip6gre, None) => data.attribute(GRE_EXTERNAL, &[]),
            (Driver::Vxlan, None) => data
                .attribute(VXLAN_EXTERNAL, &[1])
                .attribute(VXLAN_LEARNING, &[0])
                .attribute(VXLAN_GPE, &[])
                .attribute(VXLAN_PORT, &GPE_PORT.to_be_bytes()),
        })
    });
}

/// Also switches the device on.
pub(crate) fn adjust(requests: &mut Requests, index: IfIndex, settings: Settings) {
    begin(requests, RTM_SETLINK, 0, index, UP).number(IFLA_MTU, settings.mtu).nested(IFLA_AF_SPEC, |families| {
        families.nested(INET, |inet| inet.nested(INET_CONF, |all| all.number(RP_FILTER, settings.rp_filter)))
    });
}

/// Gives the device an address that means nothing beyond this machine.
pub(crate) fn add_host_address(requests: &mut Requests, index: IfIndex, address: Ipv4Addr) {
    let fixed = [[INET as u8, 32, 0, libc::RT_SCOPE_HOST], index.0.to_ne_bytes()];
    requests
        .begin(RTM_NEWADDR, CREATE | EXCLUSIVE | ACK, fixed.as_flattened())
        .address(libc::IFA_LOCAL, address.into());
}

pub(crate) fn add_ingress(requests: &mut Requests, index: IfIndex) {
    let fixed = [0, index.0, INGRESS_HANDLE, super::qdisc::INGRESS, 0].map(u32::to_ne_bytes);
    requests.begin(libc::RTM_NEWQDISC, CREATE | EXCLUSIVE | ACK, fixed.as_flattened()).text(libc::TCA_KIND, "ingress");
}

/// Puts a filter of one instruction, which drops the packet, first on the device's ingress.
pub(crate) fn drop_arrivals(requests: &mut Requests, index: IfIndex) {
    let first_for_all = 1 << 16 | u32::from((libc::ETH_P_ALL as u16).to_be());
    let fixed = [0, index.0, 1, INGRESS_HANDLE, first_for_all].map(u32::to_ne_bytes);
    let program = [&(libc::BPF_RET as u16).to_ne_bytes()[..], &[0, 0], &DROP.to_ne_bytes()].concat();
    requests.begin(libc::RTM_NEWTFILTER, CREATE | REPLACE | ACK, fixed.as_flattened()).text(libc::TCA_KIND, "bpf");
    requests.nested(libc::TCA_OPTIONS, |options| {
        options
            .attribute(BPF_LENGTH, &1u16.to_ne_bytes())
            .attribute(BPF_PROGRAM, &program)
            .number(BPF_FLAGS, DIRECT_ACTION)
    });
}

pub(crate) fn delete(requests: &mut Requests, index: IfIndex) {
    begin(requests, RTM_DELLINK, 0, index, 0);
}
