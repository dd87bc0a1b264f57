//! What each router should hold, worked out from the design and from what its neighbors hold, with none of the RIB's
//! logic. A network in which this is so for every router has no stuck path: one could only be kept up by a loop.

use std::cmp::Reverse;
use std::net::IpAddr;

use bgp_wire::Community;
use ipnet::IpNet;
use rib::Relation;
use te::Module;

use crate::design::{Design, MARKER, Rule, number_of};
use crate::network::Network;
use crate::router::Router;
use crate::steering::LOCAL_PREF;
use crate::{Check, Checked, require};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Route {
    as_path: Vec<u32>,
    local_pref: Option<u32>,
    /// `None` at its origin.
    next_hop: Option<IpAddr>,
    is_steering: bool,
}

#[derive(Clone, Debug)]
struct Path {
    route: Route,
    /// The pair, and our end of it.
    from: Option<(usize, usize)>,
    id: u32,
}

/// The paths from neighbors, as they came.
fn received(router: &Router, prefix: IpNet) -> Vec<Path> {
    let views = router.rib.paths(prefix).into_iter().filter(|view| view.source.relation != Relation::Local);
    let path = |view: rib::PathView<'_>| {
        let (attributes, next_hop) = router.rib.received(&view);
        let route = Route {
            as_path: attributes.as_path().asns().map(|asn| asn.0).collect(),
            local_pref: attributes.local_pref(),
            next_hop: next_hop.map(|hop| hop.address()),
            is_steering: attributes.communities().any(|it: Community| it == MARKER),
        };
        let pair = view.source.name.parse().expect("a neighbor is named by its pair");
        Path { route, from: Some((pair, router.neighbors[&pair].end)), id: view.path_id }
    };
    views.map(path).collect()
}

fn apply(rule: Rule, prefix: IpNet, asn: u32, mut route: Route) -> Option<Route> {
    match rule {
        Rule::Reject(bits) if bits >> number_of(prefix.addr()) & 1 != 0 => return None,
        Rule::Accept | Rule::Reject(_) => {}
        Rule::Prepend => route.as_path.insert(0, asn),
        Rule::Prefer(preference) => route.local_pref = Some(preference),
    }
    Some(route)
}

fn is_internal(design: &Design, path: &Path) -> bool {
    path.from.is_some_and(|(pair, _)| design.pairs[pair].internal)
}

/// The paths that may be chosen, the best first (RFC 4271 §9.1.2).
fn ranked(design: &Design, router: &Router, prefix: IpNet) -> Vec<Path> {
    let import = |path: Path| {
        let ((pair, end), own) = (path.from?, design.asn(router.number).0);
        let sound =
            !path.route.is_steering && !path.route.as_path.contains(&own) && design.reaches(path.route.next_hop?);
        let neighbor = design.asn(design.pairs[pair].ends[1 - end]).0;
        Some(Path {
            route: apply(design.pairs[pair].import[end], prefix, neighbor, path.route).filter(|_| sound)?,
            ..path
        })
    };
    let mut paths: Vec<Path> = received(router, prefix).into_iter().filter_map(import).collect();
    let own = Route { as_path: Vec::new(), local_pref: None, next_hop: None, is_steering: false };
    paths.extend(design.originates(router.number, prefix).then_some(Path { route: own, from: None, id: 0 }));
    paths.sort_by_key(|path| {
        let (route, sender) = (&path.route, path.from.map(|(pair, end)| design.pairs[pair].ends[1 - end]));
        let preference = Reverse(route.local_pref.unwrap_or(100));
        (sender.is_some(), preference, route.as_path.len(), is_internal(design, path), sender, path.id)
    });
    paths
}

/// What one end of a pair sends the other, steering aside.
fn sent(design: &Design, (pair, end): (usize, usize), prefix: IpNet, paths: &[Path]) -> Vec<Route> {
    let (it, own_address) = (&design.pairs[pair], Some(design.address(pair, end)));
    if it.internal {
        let inward = |Path { route, .. }: &Path| Route {
            local_pref: route.local_pref.or(Some(100)),
            next_hop: route.next_hop.or(own_address),
            ..route.clone()
        };
        return paths.iter().filter(|path| !is_internal(design, path)).map(inward).collect();
    }
    let (asn, best) = (design.asn(it.ends[end]).0, paths.first().filter(|best| best.from != Some((pair, end))));
    let outward = |route: Route| Route {
        as_path: [vec![asn], route.as_path].concat(),
        local_pref: None,
        next_hop: own_address,
        is_steering: false,
    };
    best.and_then(|best| apply(it.export[end], prefix, asn, best.route.clone())).map(outward).into_iter().collect()
}

/// The steering routes that a border's arbiter calls for, each of which must copy one of its paths.
fn steered(network: &Network, border: usize, prefix: IpNet, paths: &[Path]) -> Checked<Vec<Route>> {
    let (design, mut routes) = (&network.design, Vec::new());
    let Some(arbiter) = network.borders.get(border).map(|border| &border.arbiter) else { return Ok(routes) };
    for steering in
        arbiter.in_force(prefix).filter(|it| it.module == Module::Deflection).into_iter().chain(arbiter.regular(prefix))
    {
        let first = LOCAL_PREF + u32::from(steering.module == Module::VirtualPeering);
        for (name, steps_down) in steering.shares.iter().map(|share| &share.link).chain(&steering.backup).zip(0..) {
            let is_over_it =
                |path: &&Path| match (path.route.next_hop.and_then(|hop| design.link_of(hop)), steering.module) {
                    (link, Module::VirtualPeering) => link.is_some() && !is_internal(design, path),
                    (link, _) => link == design.links.find(name.as_str()),
                };
            let path = paths.iter().find(is_over_it);
            require(path.is_some(), Check::LivePaths, || format!("border {border} has {steering:?} and {paths:?}"))?;
            let copy =
                |path: &Path| Route { local_pref: Some(first - steps_down), is_steering: true, ..path.route.clone() };
            routes.extend(path.filter(|_| steering.module != Module::Deflection).map(copy));
        }
    }
    Ok(routes)
}

pub(crate) fn check(network: &Network) -> Checked {
    let design = &network.design;
    for prefix in design.prefixes() {
        let paths: Vec<Vec<Path>> = network
            .routers
            .iter()
            .map(|router| router.as_ref().map(|it| ranked(design, it, prefix)).unwrap_or_default())
            .collect();
        let of_router = |number: usize| {
            if design.down[number] { Ok(Vec::new()) } else { steered(network, number, prefix, &paths[number]) }
        };
        let steering: Vec<Vec<Route>> = (0..paths.len()).map(of_router).collect::<Checked<_>>()?;
        for router @ Router { number, .. } in network.routers.iter().flatten() {
            let all = received(router, prefix);
            for (pair, end) in design.ends_of(*number) {
                let sender = design.pairs[pair].ends[1 - end];
                let mut wanted = sent(design, (pair, 1 - end), prefix, &paths[sender]);
                wanted.extend(steering[sender].iter().filter(|_| design.pairs[pair].internal).cloned());
                wanted.retain(|_| design.works(pair));
                let mut held: Vec<Route> =
                    all.iter().filter(|it| it.from == Some((pair, end))).map(|it| it.route.clone()).collect();
                [&mut wanted, &mut held].into_iter().for_each(|routes| routes.sort());
                let detail = || format!("for {prefix}, router {number} has {held:?} from {sender}, and not {wanted:?}");
                require(held == wanted, Check::Routes, detail)?;
            }
            let overlay =
                steering.iter().flatten().filter(|_| *number < design.borders).max_by_key(|route| route.local_pref);
            let wanted = overlay.or(paths[*number].first().map(|best| &best.route)).and_then(|route| route.next_hop);
            let held = router.kernel.get(&prefix).copied();
            require(held == wanted, Check::Kernel, || {
                format!("for {prefix}, router {number} has {held:?}, and not {wanted:?}")
            })?;
        }
    }
    Ok(())
}
