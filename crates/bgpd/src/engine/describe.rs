//! The daemon's state as the API shows it.

use anyhow::{Result, anyhow, ensure};
use bgp_wire::{
    AttributeCode, Attributes, Community, CommunityKind, ExtendedCommunity, Ipv6ExtendedCommunity, LargeCommunity,
    NextHop,
};
use ipnet::IpNet;
use rib::policy::CommunityMatch;
use rib::{PathView, Relation, Source, Status};

use super::Engine;
use super::neighbors::{Established, Neighbor};
use crate::api::model::{self, PathElement, PathStatus, RouteQuery};
use crate::config::{Addresses, NeighborKey};

/// Prefixes and paths looked at for one piece of a listing.
const PIECE: usize = 2048;

#[derive(Default)]
pub(crate) struct RouteFilter {
    target: Option<Addresses>,
    /// The name of a source.
    from: Option<String>,
    advertised_to: Option<NeighborKey>,
    rejected: bool,
    communities: CommunityMatch,
}

impl Engine {
    pub(crate) fn status(&self) -> model::Status {
        let (totals, kernel) = (self.rib.totals(), self.forwarder.as_ref().map(|forwarder| forwarder.status()));
        let up = || self.neighbors.all.values().filter_map(|neighbor| neighbor.up.as_ref());
        let quiet = !self.busy && self.backlog.is_empty() && up().all(Established::has_all);
        model::Status {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            asn: self.config.settings.asn.0,
            router_id: self.config.settings.router_id,
            uptime_seconds: self.started.elapsed().as_secs(),
            neighbors: self.neighbors.all.len(),
            established: up().count(),
            prefixes: totals.prefixes,
            paths: totals.paths,
            attribute_sets: totals.attribute_sets,
            next_hops: totals.next_hops,
            export_groups: totals.export_groups,
            restarting: self.restart.defers(),
            rollback_seconds: self.trial.as_ref().map(|trial| (trial.until - std::time::Instant::now()).as_secs()),
            idle: quiet
                && self.held.is_none()
                && !self.restart.defers()
                && kernel.as_ref().is_none_or(|kernel| kernel.idle),
            kernel: kernel.map(
                |fib_sync::Status { desired, installed, failed, leftover, groups, errors, last_error, .. }| {
                    model::KernelStatus { desired, installed, failed, leftover, groups, errors, last_error }
                },
            ),
        }
    }

    pub(crate) fn neighbors(&self, only: Option<&NeighborKey>) -> Result<Vec<model::Neighbor>> {
        Ok(match only {
            Some(name) => vec![self.neighbor(self.neighbors.find(name)?)],
            None => self.neighbors.all.iter().map(|neighbor| self.neighbor(neighbor)).collect(),
        })
    }

    fn neighbor(&self, (key, neighbor): (&NeighborKey, &Neighbor)) -> model::Neighbor {
        let status = neighbor.task.status();
        let session = neighbor.up.as_ref().map(|up| self.session(up, &status));
        let counts =
            || neighbor.source().into_iter().flat_map(|source| rib::FAMILIES.map(|it| self.rib.counts(source, it)));
        let total = |count: fn(rib::Counts) -> u32| counts().map(count).sum();
        model::Neighbor {
            address: key.address,
            interface: key.interface.as_deref().map(str::to_owned),
            asn: neighbor.source().map_or(neighbor.config.session.peer_asn, |source| self.rib.source(source).asn).0,
            description: neighbor.config.description.clone(),
            state: status.state.to_string(),
            since_seconds: status.since.elapsed().as_secs(),
            received: total(|counts| counts.received),
            accepted: total(|counts| counts.accepted),
            advertised: total(|counts| counts.advertised),
            import: neighbor.config.import.policy.name.to_string(),
            export: neighbor.config.export.name.to_string(),
            role: neighbor.config.role.map(|role| role.to_string()),
            dynamic: neighbor.dynamic,
            draining: neighbor.draining,
            stale: !neighbor.stale.is_empty(),
            last_error: status.last_error,
            bfd: neighbor.config.bfd.map(|config| self.detection.describe(key, config)),
            session,
        }
    }

    fn session(&self, up: &Established, status: &crate::net::Status) -> model::Session {
        let terms = &up.session.terms;
        let family = |&family| {
            let rib::Counts { received, accepted, advertised } = self.rib.counts(up.source, family);
            let (add_path_receive, add_path_send) =
                (terms.receive.has_path_ids(family), terms.send.has_path_ids(family));
            model::SessionFamily {
                family: family.to_string(),
                received,
                accepted,
                advertised,
                add_path_receive,
                add_path_send,
            }
        };
        model::Session {
            router_id: terms.router_id,
            local_address: up.session.local.ip(),
            hold_time_seconds: terms.hold_time.as_secs(),
            four_octet_as: terms.send.four_octet_as,
            extended_messages: terms.send.extended_messages,
            route_refresh: terms.route_refresh,
            enhanced_route_refresh: terms.enhanced_route_refresh,
            extended_next_hop: terms.send.extended_next_hop,
            graceful_restart: terms.restart.is_some(),
            long_lived: terms.restart.as_ref().is_some_and(|it| it.long_lived.is_some()),
            updates_received: status.updates_received,
            updates_sent: status.updates_sent,
            malformed_updates: status.malformed_updates,
            families: terms.families.iter().map(family).collect(),
        }
    }

    pub(crate) fn route_filter(&self, query: &RouteQuery) -> Result<RouteFilter> {
        ensure!(!query.rejected || query.advertised.is_none(), "a rejected route is never advertised");
        let neighbor = |name: &str| Ok(self.neighbors.find(&name.parse().map_err(anyhow::Error::msg)?)?.0.clone());
        let from = |name: &str| -> Result<String> {
            // Peers of MRT files and this router's own sources are no neighbors.
            let spelt = name.parse().map_or_else(|_| name.to_owned(), |key: NeighborKey| key.to_string());
            let known = self.rib.sources().any(|source| source.name == spelt);
            if known { Ok(spelt) } else { neighbor(name).map(|key: NeighborKey| key.to_string()) }
        };
        Ok(RouteFilter {
            target: query.target.as_deref().map(str::parse).transpose().map_err(anyhow::Error::msg)?,
            from: query.neighbor.as_deref().map(from).transpose()?,
            advertised_to: query.advertised.as_deref().map(neighbor).transpose()?,
            rejected: query.rejected,
            communities: query.community.as_deref().map(any_community).transpose()?.unwrap_or_default(),
        })
    }

    /// The next piece of a listing, and the prefix to go on after if there is more.
    pub(crate) fn routes(&self, filter: &RouteFilter, after: Option<IpNet>) -> (Vec<model::Route>, Option<IpNet>) {
        let prefixes: Box<dyn Iterator<Item = IpNet>> = match filter.target {
            None => Box::new(self.rib.prefixes_after(after)),
            Some(Addresses::One(address)) if filter.rejected => Box::new(self.rib.longest_known(address).into_iter()),
            Some(target) => Box::new(self.locate(target).into_iter()),
        };
        let (mut routes, mut effort) = (Vec::new(), 0);
        for prefix in prefixes {
            let views = self.rib.paths(prefix);
            let paths = self.filtered(filter, prefix, &views);
            routes.extend((!paths.is_empty()).then_some(model::Route { prefix, paths }));
            effort += 1 + views.len();
            if effort >= PIECE && filter.target.is_none() {
                return (routes, Some(prefix));
            }
        }
        (routes, None)
    }

    /// A prefix itself; for an address, the prefix that it is routed by, or failing that any that covers it.
    pub(super) fn locate(&self, target: Addresses) -> Option<IpNet> {
        match target {
            Addresses::Prefix(prefix) => Some(prefix),
            Addresses::One(address) => self.rib.longest_match(address).or_else(|| self.rib.longest_known(address)),
        }
    }

    /// A path in the RIB.
    pub(super) fn held_path(&self, prefix: IpNet, view: &PathView<'_>) -> model::Path {
        let status = match view.status {
            Status::Best => PathStatus::Best,
            Status::Multipath => PathStatus::Multipath,
            Status::Alternate => PathStatus::Alternate,
            Status::Hidden => PathStatus::Hidden,
            Status::Steering => PathStatus::Steering,
            Status::Unreachable => PathStatus::Unreachable,
            Status::Damped => PathStatus::Damped,
            Status::Rejected => PathStatus::Rejected,
        };
        let mut path = path(view.source, status, view.path_id, view.attributes, view.route().1);
        (path.igp_metric, path.local_pref) = (view.metric, path.local_pref.or(Some(rib::DEFAULT_LOCAL_PREF)));
        path.backup = view.backup;
        let rare = &mut path.rare;
        (rare.stale, rare.penalty) = (view.stale, self.rib.penalty(prefix, view));
        rare.blackhole = view.hop.is_some_and(|hop| hop.discard);
        if !self.config.caches.is_empty() {
            let (origin, aspa) = self.rib.validity(prefix, view);
            (rare.rpki, rare.aspa) = (Some(origin.to_string()), Some(aspa.to_string()));
        }
        path
    }

    fn filtered(&self, filter: &RouteFilter, prefix: IpNet, views: &[PathView<'_>]) -> Vec<model::Path> {
        let passes = |source: &Source, attributes: &Attributes| {
            filter.from.as_ref().is_none_or(|from| *from == source.name) && filter.communities.matches(attributes)
        };
        let Some(key) = &filter.advertised_to else {
            let shown = views.iter().filter(|view| (view.status == Status::Rejected) == filter.rejected);
            let import = |view| filter.rejected.then(|| self.rib.verdict(prefix, view).to_string());
            let shown = shown.filter(|view| passes(view.source, view.attributes));
            return shown.map(|view| model::Path { import: import(view), ..self.held_path(prefix, view) }).collect();
        };
        let up = self.neighbors.all.get(key).and_then(|neighbor| neighbor.up.as_ref());
        let sent = up.into_iter().flat_map(|up| self.rib.advertised(up.source, prefix));
        sent.filter(|sent| passes(self.rib.source(sent.source), &sent.attributes))
            .map(|sent| {
                let status = if sent.best { PathStatus::Best } else { PathStatus::Alternate };
                path(self.rib.source(sent.source), status, sent.path_id.unwrap_or(0), &sent.attributes, sent.next_hop)
            })
            .collect()
    }
}

/// A pattern of whichever kind the text spells.
fn any_community(text: &str) -> Result<CommunityMatch> {
    let none = CommunityMatch::default;
    (text.parse().map(|pattern| CommunityMatch { standard: vec![pattern], ..none() }))
        .or_else(|_| text.parse().map(|pattern| CommunityMatch { large: vec![pattern], ..none() }))
        .or_else(|_| text.parse().map(|pattern| CommunityMatch { extended: vec![pattern], ..none() }))
        .or_else(|_| text.parse().map(|pattern| CommunityMatch { ipv6_extended: vec![pattern], ..none() }))
        .map_err(|_| anyhow!("{text:?} is no kind of community, such as 64500:1, 64500:1:2 or rt:64500:1"))
}

fn path(
    source: &Source,
    status: PathStatus,
    path_id: u32,
    attributes: &Attributes,
    next_hop: Option<NextHop>,
) -> model::Path {
    fn texts<C: CommunityKind>(attributes: &Attributes) -> Vec<String> {
        attributes.communities().map(|community: C| community.to_string()).collect()
    }
    let mut as_path = Vec::new();
    let (inside, outside): (Vec<_>, Vec<_>) =
        attributes.as_path().segments().partition(|it| it.kind().is_confederation());
    for segment in outside {
        let asns = segment.asns().map(|asn| asn.0);
        if segment.kind().is_set() {
            as_path.push(PathElement::Set(asns.collect()))
        } else {
            as_path.extend(asns.map(PathElement::One))
        }
    }
    let unnamed = |code: AttributeCode| !code.is_known() || code == AttributeCode::TUNNEL_ENCAPSULATION;
    let other = attributes.iter().filter(|raw| unnamed(raw.code));
    let kind = match source.relation {
        Relation::Local => "local",
        Relation::Recorded => "mrt",
        Relation::Monitored => "bmp",
        Relation::Member => "confederation",
        Relation::External | Relation::ServerClient => "ebgp",
        Relation::Internal | Relation::Client => "ibgp",
    };
    model::Path {
        neighbor: source.name.clone(),
        source: kind.to_owned(),
        best: status == PathStatus::Best,
        status,
        path_id,
        next_hop: next_hop.map(|next_hop| next_hop.address()),
        as_path,
        origin: attributes.origin().to_string(),
        local_pref: attributes.local_pref(),
        med: attributes.med(),
        backup: false,
        igp_metric: None,
        communities: texts::<Community>(attributes),
        extended_communities: texts::<ExtendedCommunity>(attributes),
        ipv6_extended_communities: texts::<Ipv6ExtendedCommunity>(attributes),
        large_communities: texts::<LargeCommunity>(attributes),
        rare: model::RareAttributes {
            link_local_next_hop: next_hop.and_then(|next_hop| next_hop.link_local()),
            only_to_customer: attributes.only_to_customer().map(|asn| asn.0),
            link_bandwidth_bps: attributes
                .communities()
                .find_map(ExtendedCommunity::link_bandwidth)
                .map(|bytes| 8.0 * f64::from(bytes)),
            confederation_path: inside.iter().flat_map(|segment| segment.asns()).map(|asn| asn.0).collect(),
            atomic_aggregate: attributes.atomic_aggregate(),
            aggregator: attributes.aggregator().map(|by| model::Aggregator { asn: by.asn.0, address: by.address }),
            originator_id: attributes.originator_id(),
            cluster_list: attributes.cluster_list().collect(),
            other_attributes: other
                .map(|raw| model::OtherAttribute {
                    code: raw.code.0,
                    flags: raw.flags,
                    value: crate::text::hex(raw.value),
                })
                .collect(),
            ..Default::default()
        },
        import: None,
        decision: None,
    }
}
