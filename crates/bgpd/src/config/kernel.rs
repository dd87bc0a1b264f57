//! `[kernel]` and `[[redistribute]]`.

use std::num::NonZeroU32;
use std::sync::Arc;

use fib_sync::{FibConfig, Protocol, Source, Sysctls, TableId};
use rib::policy::{Action, Policy};
use schemars::JsonSchema;
use serde::Deserialize;

use super::fault::{Checked, require};
use super::policy::{Direction, Policies};
use super::spanned::Spanned;
use super::values::{List, Scalar};

const DEFAULT_AUXILIARY_TABLE: TableId = TableId(179);

/// The names that `ip route` has for route protocols (`linux/rtnetlink.h`).
pub(super) const PROTOCOLS: [(&str, u8); 14] = [
    ("kernel", 2),
    ("boot", 3),
    ("static", 4),
    ("ra", 9),
    ("zebra", 11),
    ("bird", 12),
    ("dhcp", 16),
    ("keepalived", 18),
    ("babel", 42),
    ("bgp", 186),
    ("isis", 187),
    ("ospf", 188),
    ("rip", 189),
    ("eigrp", 192),
];

pub(crate) fn protocol_name(protocol: Protocol) -> String {
    let known = PROTOCOLS.iter().find(|(_, number)| *number == protocol.0);
    known.map_or_else(|| protocol.0.to_string(), |(name, _)| (*name).to_owned())
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Kernel {
    pub(crate) install: bool,
    pub(crate) table: TableId,
    pub(crate) auxiliary_table: TableId,
    pub(crate) protocol: Protocol,
    pub(crate) metric: u32,
    pub(crate) resolve_via_default: bool,
    pub(crate) sysctls: Sysctls,
    pub(crate) backup: bool,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct KernelSection {
    install: Option<bool>,
    table: Option<Spanned<u32>>,
    auxiliary_table: Option<Spanned<u32>>,
    protocol: Option<Spanned<u8>>,
    metric: Option<NonZeroU32>,
    resolve_via_default: bool,
    sysctls: Option<bool>,
    backup: Option<bool>,
}

impl KernelSection {
    pub(super) fn check(&self) -> Checked<Kernel> {
        let defaults = FibConfig::default();
        let table = self.table.as_ref().map_or(TableId::MAIN, |table| TableId(*table.get_ref()));
        let auxiliary_table =
            self.auxiliary_table.as_ref().map_or(DEFAULT_AUXILIARY_TABLE, |id| TableId(*id.get_ref()));
        for given in self.auxiliary_table.iter().chain(&self.table) {
            require(!matches!(given.get_ref(), 0 | 255), given, "tables 0 and 255 are reserved by the kernel")?;
            let apart = ![table, TableId::MAIN].contains(&auxiliary_table);
            require(apart, given, "`auxiliary-table`, by default 179, must differ from `table` and from 254")?;
        }
        if let Some(protocol) = &self.protocol {
            let free = !matches!(protocol.get_ref(), 0..=4 | 9);
            require(
                free,
                protocol,
                "this number marks the kernel's own or static routes; choose another, such as 179",
            )?;
        }
        Ok(Kernel {
            install: self.install.unwrap_or(true),
            table,
            auxiliary_table,
            protocol: self.protocol.as_ref().map_or(defaults.protocol, |protocol| Protocol(*protocol.get_ref())),
            metric: self.metric.map_or(defaults.metric, NonZeroU32::get),
            resolve_via_default: self.resolve_via_default,
            backup: self.backup.unwrap_or(true),
            sysctls: if self.sysctls == Some(false) { Sysctls::Forbidden } else { Sysctls::Allowed },
        })
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Redistribute {
    /// The protocols of the kernel routes to take, or `None` for connected prefixes.
    protocols: Option<Vec<Protocol>>,
    pub(crate) policy: Arc<Policy>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
enum From {
    Connected,
    Kernel,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "Scalar")]
pub(super) struct ProtocolName(Protocol);

impl TryFrom<Scalar> for ProtocolName {
    type Error = String;

    fn try_from(value: Scalar) -> Result<Self, String> {
        let number = match value {
            Scalar::Number(number) => number.try_into().ok(),
            Scalar::Word(word) => PROTOCOLS.iter().find(|(name, _)| *name == word).map(|(_, number)| *number),
            Scalar::Flag(_) => None,
        };
        let names = || PROTOCOLS.map(|(name, _)| name).join(", ");
        number
            .map(|number| Self(Protocol(number)))
            .ok_or_else(|| format!("expected a number to 255, or one of {}", names()))
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct RedistributeSection {
    from: From,
    protocols: Option<List<ProtocolName>>,
    policy: Option<Spanned<String>>,
}

impl Redistribute {
    pub(super) fn check(place: &Spanned<RedistributeSection>, policies: &Policies) -> Checked<Self> {
        let section = place.get_ref();
        let of_kernel = section.from == From::Kernel;
        require(of_kernel || section.protocols.is_none(), place, "`protocols` goes only with from = \"kernel\"")?;
        // What `ip route add` and network managers give a static route.
        let by_hand = vec![Protocol(3), Protocol(4)];
        let protocols = section.protocols.as_ref().map_or(by_hand, |list| list.0.iter().map(|name| name.0).collect());
        let policy = policies.find(section.policy.as_ref(), Action::Accept, Direction::Import)?;
        Ok(Self { protocols: of_kernel.then_some(protocols), policy })
    }

    pub(crate) fn name(&self) -> &'static str {
        if self.protocols.is_some() { "kernel" } else { "connected" }
    }

    pub(crate) fn takes(&self, source: &Source) -> bool {
        match source {
            Source::Connected(_) => self.protocols.is_none(),
            Source::Route { protocol, .. } => self.protocols.as_ref().is_some_and(|taken| taken.contains(protocol)),
        }
    }

    pub(crate) fn takes_the_same_as(&self, other: &Self) -> bool {
        self.protocols == other.protocols
    }
}
