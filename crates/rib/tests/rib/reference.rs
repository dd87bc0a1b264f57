//! Random histories, after which everyone must hold what a plain recomputation from scratch gives.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use bgp_wire::*;
use fastrand::Rng;
use ipnet::IpNet;
use rib::policy::*;
use rib::*;

use crate::harness::*;

const TAG: Community = Community(7);

/// "picky" rejects what is tagged, and changes the rest of 10.0.0.0/22.
fn policies() -> [Arc<Policy>; 3] {
    let mut terms = vec![Term::default(); 3];
    terms[0].conditions.communities.standard = vec!["0:7".parse().unwrap()];
    terms[0].action = Some(Action::Reject);
    terms[1].conditions.prefixes = vec![Arc::new(["10.0.0.0/22 le 24".parse().unwrap()].into_iter().collect())];
    (terms[1].edits.local_pref, terms[1].edits.med) = (Some(150), Some(1));
    terms[2].action = Some(Action::Accept);
    [accept(), Arc::new(Policy::fixed(Action::Reject)), Arc::new(Policy { name: "picky".into(), terms })]
}

fn apply(policy: &Policy, prefix: IpNet, mut attributes: Attributes) -> Option<Attributes> {
    let picky = &*policy.name == "picky";
    if &*policy.name == "reject" || picky && attributes.communities().any(|c: Community| c == TAG) {
        return None;
    }
    if picky && "10.0.0.0/22".parse::<IpNet>().unwrap().contains(&prefix) {
        attributes.set_local_pref(150);
        attributes.set_med(1);
    }
    Some(attributes)
}

#[derive(Clone)]
struct Known {
    from: u8,
    path_id: u32,
    attributes: Attributes,
    hop: IpAddr,
    metric: u32,
    internal: bool,
}

/// RFC 4271 §9.1.2.2 a to e, as its pseudo-code has them.
fn level(router: &Router, mut paths: Vec<Known>) -> Vec<Known> {
    let key =
        |p: &Known| (!p.attributes.local_pref().unwrap_or(100), p.attributes.as_path().hops(), p.attributes.origin());
    let least = paths.iter().map(key).min();
    paths.retain(|p| Some(key(p)) == least);
    let all = paths.clone();
    paths.retain(|m| {
        let comparable = |n: &Known| {
            router.settings.always_compare_med || n.attributes.as_path().neighbor() == m.attributes.as_path().neighbor()
        };
        !all.iter().any(|n| comparable(n) && n.attributes.med().unwrap_or(0) < m.attributes.med().unwrap_or(0))
    });
    let least = paths.iter().map(|p| (p.internal, p.metric)).min();
    paths.retain(|p| Some((p.internal, p.metric)) == least);
    paths.sort_by_key(|p| (p.from, p.path_id));
    paths
}

fn ranked(router: &Router, mut paths: Vec<Known>) -> Vec<Known> {
    let mut order = Vec::new();
    while let Some(best) = level(router, paths.clone()).into_iter().next() {
        paths.retain(|p| (p.from, p.path_id) != (best.from, best.path_id));
        order.push(best);
    }
    order
}

fn export(router: &Router, to: u8, prefix: IpNet, path: &Known) -> Option<(Attributes, IpAddr)> {
    let (target, from) = (&router.neighbors[&to], &router.neighbors[&path.from].source);
    let mut attributes = path.attributes.clone();
    if !target.source.relation.is_internal() {
        let serves = target.source.relation == Relation::ServerClient;
        let transparent = serves && from.relation == Relation::ServerClient;
        if !transparent {
            attributes.remove(AttributeCode::MULTI_EXIT_DISC);
            attributes.prepend(&[OUR_AS]).unwrap();
        }
        let mut attributes = apply(&target.export.policy, prefix, attributes)?;
        attributes.remove(AttributeCode::LOCAL_PREF);
        let stays = attributes.communities().any(|c: Community| c == Community::NO_EXPORT);
        return (!stays).then_some((
            attributes,
            if transparent && !target.export.next_hop_self { path.hop } else { own_address(to) },
        ));
    }
    let mut attributes = apply(&target.export.policy, prefix, attributes)?;
    attributes.set_local_pref(attributes.local_pref().unwrap_or(100));
    if path.internal {
        attributes.set_originator_id(from.router_id);
        attributes.prepend_cluster(router.settings.cluster_id).unwrap();
        return [from.relation, target.source.relation].contains(&Relation::Client).then_some((attributes, path.hop));
    }
    Some((attributes, if target.export.next_hop_self { own_address(to) } else { path.hop }))
}

type Sent = BTreeMap<(IpNet, u8, u32), (Attributes, IpAddr)>;

fn check(router: &Router, sent: &Sent) {
    let mut usable: BTreeMap<IpNet, Vec<Known>> = BTreeMap::new();
    for (&(prefix, from, path_id), (attributes, hop)) in sent {
        let neighbor = &router.neighbors[&from];
        let (internal, metric) = (neighbor.source.relation.is_internal(), router.igp.0.get(hop).unwrap_or(&Some(0)));
        if let (Some(attributes), &Some(metric)) = (apply(&neighbor.import.policy, prefix, attributes.clone()), metric)
        {
            usable.entry(prefix).or_default().push(Known { from, path_id, attributes, hop: *hop, metric, internal });
        }
    }
    let forwarded = usable.iter().map(|(prefix, paths)| {
        let mut hops = Vec::new();
        for path in level(router, paths.clone()) {
            hops.extend((hops.len() < router.settings.max_paths && !hops.contains(&path.hop)).then_some(path.hop));
        }
        hops.sort();
        (*prefix, hops)
    });
    assert_eq!(router.kernel, forwarded.collect());

    for (&n, neighbor) in &router.neighbors {
        let plain = neighbor.export.codec.add_path.is_empty();
        let (looked_at, taken) = match neighbor.export.paths {
            _ if plain && neighbor.source.relation == Relation::ServerClient => (usize::MAX, 1),
            _ if plain => (1, 1),
            SendPaths::Best(count) => (usize::MAX, count as usize),
            SendPaths::All => (usize::MAX, usize::MAX),
        };
        let mut expected = Vec::new();
        for (&prefix, paths) in &usable {
            let order = ranked(router, paths.clone()).into_iter().take(looked_at);
            let offered = order.filter_map(|path| Some((path.from, export(router, n, prefix, &path)?))).take(taken);
            expected
                .extend(offered.filter(|(from, _)| *from != n).map(|(_, (attributes, hop))| (prefix, hop, attributes)));
        }
        let mut held: Vec<_> = neighbor.holds.iter().map(|(key, route)| (key.0, route.1, route.0.clone())).collect();
        for routes in [&mut expected, &mut held] {
            routes.sort_by_key(|(prefix, hop, attributes)| (*prefix, *hop, attributes.as_bytes().to_vec()));
        }
        assert_eq!(held, expected, "neighbor {n}");
        let counts = router.rib.counts(neighbor.id, Family::IPV4_UNICAST);
        assert_eq!(counts.advertised as usize, held.len());
        assert_eq!(counts.received as usize, sent.keys().filter(|key| key.1 == n).count());
        assert_eq!(neighbor.ends_of_rib, 1);
    }
}

fn step(router: &mut Router, sent: &mut Sent, rng: &mut Rng, prefixes: u32) {
    let n = rng.u8(1..8);
    let Some(neighbor) = router.neighbors.get(&n) else {
        let relation = rng.choice([Relation::External, Relation::ServerClient, Relation::Internal, Relation::Client]);
        let paths = rng.choice([None, None, Some(SendPaths::All), Some(SendPaths::Best(1)), Some(SendPaths::Best(2))]);
        return router.up(n, relation.unwrap(), paths.unwrap());
    };
    let (id, start, path_id) = (neighbor.id, rng.u32(..prefixes), rng.u32(..2));
    let some = (start..prefixes.min(start + rng.u32(1..prefixes / 2))).map(|each| Nlri::new(prefix(each), path_id));
    match rng.u8(..100) {
        0..30 => {
            let mut attributes = path(&[rng.u32(1..3), 100][..rng.usize(1..3)]);
            attributes.set_med(rng.u32(..3));
            let communities = [&[][..], &[], &[], &[TAG], &[Community::NO_EXPORT]];
            attributes.set_communities(rng.choice(communities).unwrap()).unwrap();
            let hop = address(100 + rng.u8(..3));
            sent.extend(some.clone().map(|nlri| ((nlri.prefix, n, path_id), (attributes.clone(), hop))));
            router.rib.announce(id, &attributes, Some(NextHop::new(hop)), some, &router.igp);
        }
        30..45 => some.for_each(|nlri| {
            sent.remove(&(nlri.prefix, n, path_id));
            router.rib.withdraw(id, nlri);
        }),
        45..47 => {
            sent.retain(|key, _| key.1 != n);
            router.down(n);
        }
        47..49 => router.change(n, |import, _| import.policy = rng.choice(policies()).unwrap()),
        49..53 => router.change(n, |_, export| {
            (export.policy, export.next_hop_self) = (rng.choice(policies()).unwrap(), rng.bool());
            export.paths = rng.choice([SendPaths::All, SendPaths::Best(2), export.paths, export.paths]).unwrap();
        }),
        53..57 => {
            router.igp.0.insert(address(100 + rng.u8(..3)), rng.choice([None, Some(0), Some(5)]).unwrap());
            router.rib.resolve_again(&router.igp);
        }
        57 => {
            (router.settings.always_compare_med, router.settings.max_paths) = (rng.bool(), rng.usize(1..4));
            router.rib.configure(router.settings.clone());
        }
        58 => router.rib.refresh(id, Family::IPV4_UNICAST, false),
        59 => {
            // A graceful restart, after which only some paths are announced again.
            router.rib.mark_stale(id, Family::IPV4_UNICAST);
            sent.retain(|&(prefix, from, path_id), (attributes, hop)| {
                let again = from == n && rng.bool();
                let nlri = again.then(|| Nlri::new(prefix, path_id));
                router.rib.announce(id, attributes, Some(NextHop::new(*hop)), nlri, &router.igp);
                from != n || again
            });
            router.rib.purge_stale(id, Family::IPV4_UNICAST);
        }
        60..75 => drop(router.rib.work(&router.igp)),
        75..80 => drop(router.install()),
        _ => drop(router.read(n)),
    }
}

fn run(seed: u64, prefixes: u32, rounds: usize) {
    println!("seed {seed}");
    let (mut router, mut sent, mut rng) = (Router::new(), Sent::new(), Rng::with_seed(seed));
    for _ in 0..rounds {
        (0..rng.usize(1..120)).for_each(|_| step(&mut router, &mut sent, &mut rng, prefixes));
        router.settle();
        check(&router, &sent);
    }
    // Withdrawn with the neighbors still there, so that they too must let go.
    for &(prefix, n, path_id) in sent.keys() {
        router.rib.withdraw(router.neighbors[&n].id, Nlri::new(prefix, path_id));
    }
    router.settle();
    check(&router, &Sent::new());
    assert_eq!(Totals { export_groups: 0, ..router.rib.totals() }, Totals::default());
}

#[test]
fn small_tables_agree_with_the_reference() {
    (0..250).for_each(|seed| run(seed, 8, 12));
}

#[test]
fn tables_of_several_pages_agree_with_the_reference() {
    run(0, 9000, 3);
}
