//! The loads: who the peers are, what they do in each phase, and what must come of it.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use ipnet::IpNet;
use weir_lab::peer::code;

use crate::real;
use crate::table::{Peer, Table, fingerprint_of, scatter};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Kind {
    /// Four feeders and a receiver; then one feeder drops
    Edge,
    /// One feeder and thirty receivers
    FanOut,
    /// Two feeders, with the best paths installed
    Kernel,
    /// As edge, with real IPv4 and IPv6 prefixes
    Real,
    /// Two feeders behind a large prefix set and RPKI
    Policy,
    /// 500 clients, each with its own share of a twentieth of the prefixes
    RouteServer,
    /// Four iBGP feeders with a quarter of the prefixes, and ten clients that take all paths
    Reflector,
    /// A real table to five receivers; then a stream of real updates
    Stream,
}

/// What the daemon is to its peers.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    Border,
    /// A border that installs its best paths.
    Forwarding,
    RouteServer,
    Reflector,
}

pub(crate) struct Phase {
    pub(crate) name: &'static str,
    pub(crate) sends: Vec<(Peer, Arc<Vec<u8>>)>,
    pub(crate) drops: Option<Peer>,
    /// The fingerprint that a receiver must end with for each prefix; with Add-Paths, for each prefix and feeder.
    pub(crate) expected: Arc<Vec<u32>>,
}

impl Phase {
    pub(crate) fn new(
        name: &'static str,
        sends: impl IntoIterator<Item = (Peer, Vec<u8>)>,
        expected: Vec<u32>,
    ) -> Self {
        let sends = sends.into_iter().map(|(peer, bytes)| (peer, Arc::new(bytes))).collect();
        Self { name, sends, drops: None, expected: Arc::new(expected) }
    }
}

/// An import policy: reject these prefixes, and whatever these ROAs make invalid.
pub(crate) struct Filter {
    pub(crate) blocked: Vec<IpNet>,
    pub(crate) roas: Vec<(IpNet, u32)>,
}

pub(crate) struct Load {
    pub(crate) role: Role,
    pub(crate) table: Arc<Table>,
    pub(crate) feeders: u16,
    /// The peers after the feeders, which check what they are sent. A route server's clients are both.
    pub(crate) receivers: u16,
    pub(crate) filter: Option<Filter>,
    pub(crate) phases: Vec<Phase>,
}

pub(crate) fn peers(count: u16) -> Vec<Peer> {
    (0..count).map(Peer).collect()
}

impl Load {
    /// Every feeder sends the whole table.
    pub(crate) fn border(name: &'static str, table: Table, feeders: u16, receivers: u16) -> Self {
        let feeds = peers(feeders).into_iter().map(|feeder| (feeder, table.full_feed(feeder)));
        let phases = vec![Phase::new(name, feeds, table.expected(&peers(feeders)))];
        Self { role: Role::Border, table: Arc::new(table), feeders, receivers, filter: None, phases }
    }

    pub(crate) fn new(kind: Kind, prefixes: u32, data: Option<&Path>) -> Result<Self> {
        let data = || data.context("it needs the public data: give --data or WEIR_TEST_DATA");
        Ok(match kind {
            Kind::Edge => {
                let mut load = Self::border("Edge", Table::synthetic(prefixes), 4, 1);
                let after = Phase::new("Then a feeder drops", [], load.table.expected(&peers(4)[1..]));
                load.phases.push(Phase { drops: Some(Peer(0)), ..after });
                load
            }
            Kind::FanOut => Self::border("Fan-out", Table::synthetic(prefixes), 1, 30),
            Kind::Kernel => {
                Self { role: Role::Forwarding, ..Self::border("Into the kernel", Table::synthetic(prefixes), 2, 0) }
            }
            Kind::Real => Self::border("Real prefixes", Table::listed(real::prefixes(data()?)?), 4, 1),
            Kind::Policy => Self::policy(Table::synthetic(prefixes)),
            Kind::RouteServer => Self::route_server(Table::synthetic(prefixes.div_ceil(20)), 500),
            Kind::Reflector => Self::reflector(Table::synthetic(prefixes.div_ceil(4))),
            Kind::Stream => real::stream(data()?)?,
        })
    }

    /// One prefix in twenty is blocked. Half have a ROA, and of those one in twenty names another origin.
    fn policy(table: Table) -> Self {
        let (origins, mut filter) =
            (table.by_origin(Table::origin_as), Filter { blocked: Vec::new(), roas: Vec::new() });
        let mut load = Self::border("Prefix set and RPKI", table, 2, 1);
        for (index, expected) in Arc::make_mut(&mut load.phases[0].expected).iter_mut().enumerate() {
            let (prefix, lot) = (load.table.prefixes[index], scatter(!(index as u64)) % 40);
            match lot {
                0..2 => filter.blocked.push(prefix),
                2..22 => filter.roas.push((prefix, origins[index] + u32::from(lot == 2))),
                _ => {}
            }
            *expected *= u32::from(lot > 2);
        }
        Self { filter: Some(filter), ..load }
    }

    fn route_server(table: Table, clients: u16) -> Self {
        let owner = |origin: usize| Peer((origin % usize::from(clients)) as u16);
        let feeds = peers(clients)
            .into_iter()
            .map(|client| (client, table.feed(client, |origin| owner(origin) == client, |it| it)));
        let expected = table.by_origin(|origin| fingerprint_of(&Table::path(owner(origin), origin)));
        let phases = vec![Phase::new("Route server", feeds, expected)];
        Self { role: Role::RouteServer, table: Arc::new(table), feeders: clients, receivers: 0, filter: None, phases }
    }

    fn reflector(table: Table) -> Self {
        let feeders = peers(4);
        let feeds = feeders
            .iter()
            .map(|&feeder| (feeder, table.feed(feeder, |_| true, |it| it.with_words(code::LOCAL_PREF, &[100]))));
        let expected =
            table.by_origin(|origin| [0, 1, 2, 3].map(|feeder| fingerprint_of(&Table::path(Peer(feeder), origin))));
        let phases = vec![Phase::new("Add-Path reflector", feeds, expected.into_flattened())];
        Self { role: Role::Reflector, table: Arc::new(table), feeders: 4, receivers: 10, filter: None, phases }
    }

    pub(crate) fn peers(&self) -> Vec<Peer> {
        peers(self.feeders + self.receivers)
    }

    pub(crate) fn checks(&self, peer: Peer) -> bool {
        peer.0 >= self.feeders || self.role == Role::RouteServer
    }

    pub(crate) fn takes_all_paths(&self, peer: Peer) -> bool {
        self.role == Role::Reflector && self.checks(peer)
    }

    pub(crate) fn asn(&self, peer: Peer) -> u32 {
        if self.role == Role::Reflector { crate::table::DAEMON_AS } else { peer.asn() }
    }

    pub(crate) fn has_ipv6(&self) -> bool {
        self.table.prefixes.last().is_some_and(|prefix| prefix.addr().is_ipv6())
    }
}
