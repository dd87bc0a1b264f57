//! `[tunnels]`.

use std::net::IpAddr;

use fib_sync::TunnelKind;
use schemars::JsonSchema;
use serde::Deserialize;

use super::Kernel;
use super::fault::{Checked, require};
use super::spanned::Spanned;
use super::values::List;

/// What IPv6 needs inside the largest outer header.
const LEAST_MTU: u32 = 1280 + 56;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Tunnels {
    /// Our end of those to other borders, in one family or both, the preferred first. With none, there are none.
    pub(crate) addresses: Vec<IpAddr>,
    pub(crate) kinds: Vec<TunnelKind>,
    /// `None` for the internal neighbors and the borders that offer tunnels.
    pub(crate) head_ends: Option<Vec<IpAddr>>,
    pub(crate) mtu: u32,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct TunnelsSection {
    address: Option<Spanned<List<IpAddr>>>,
    types: Option<List<Kind>>,
    head_ends: Option<List<IpAddr>>,
    mtu: Option<Spanned<u32>>,
}

/// In the order of [`TunnelKind::ALL`].
#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
enum Kind {
    IpInIp,
    Gre,
    VxlanGpe,
}

impl Tunnels {
    pub(crate) const DEFAULT_MTU: u32 = 1500;

    pub(super) fn check(place: &Spanned<TunnelsSection>, kernel: &Kernel) -> Checked<Self> {
        let section = place.get_ref();
        require(kernel.install, place, "tunnels need `install = true` under [kernel]")?;
        let addresses = section.address.as_ref().map(|given| given.get_ref().0.clone()).unwrap_or_default();
        if let Some(given) = &section.address {
            let distinct = addresses.len() == 1 || matches!(addresses[..], [a, b] if a.is_ipv4() != b.is_ipv4());
            require(distinct, given, "give one address, or one of each family")?;
            require(addresses.iter().copied().all(Self::can_end_at), given, "other routers cannot reach this address")?;
        }
        if let Some(mtu) = &section.mtu {
            let fits = (LEAST_MTU..=u16::MAX.into()).contains(mtu.get_ref());
            require(fits, mtu, "this must be from 1336, which leaves IPv6 its 1280, to 65535")?;
        }
        let listed = |kind: &TunnelKind| {
            section.types.as_ref().is_none_or(|list| list.0.iter().any(|&name| TunnelKind::ALL[name as usize] == *kind))
        };
        Ok(Self {
            addresses,
            kinds: TunnelKind::ALL.into_iter().filter(listed).collect(),
            head_ends: section.head_ends.as_ref().map(|list| list.0.clone()),
            mtu: section.mtu.as_ref().map_or(Self::DEFAULT_MTU, |mtu| *mtu.get_ref()),
        })
    }

    pub(crate) fn can_end_at(address: IpAddr) -> bool {
        let link_local = matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
        !(address.is_unspecified() || address.is_multicast() || address.is_loopback() || link_local)
    }
}
