//! The next hop that Weir sends, and how it reaches the ones it is sent.

use std::net::SocketAddrV6;

use anyhow::{Context, Result};
use serde_json::Value;
use weir_lab::peer::{Attributes, PORT, Peer, code, octets};

use crate::star::{A, B, SIX, Star, asn, ebgp, external, ibgp, inside, internal, ip, neighbor, same, via};

#[test]
fn internal_peers_get_the_next_hop_unchanged_unless_next_hop_self_is_set() -> Result<()> {
    let star = Star::up(3, &[&ebgp(1, ""), &ibgp(2, ""), &ibgp(3, "next-hop-self = true")])?;
    let [source] = star.externals()?;
    source.announce(A, &via(1, &[]))?;
    source.announce(SIX, &Attributes::new(&[asn(1)], ip("2001:db8:1::2")))?;
    for (link, wanted) in [(2, ["10.0.1.2", "2001:db8:1::2"]), (3, ["10.0.3.1", "2001:db8:3::1"])] {
        let peer = star.join(link, &internal(link))?;
        for (prefix, next_hop) in [A, SIX].into_iter().zip(wanted) {
            assert_eq!(star.hears_path(&peer, prefix, &[asn(1)])?.next_hop(), Some(ip(next_hop)));
        }
    }
    Ok(())
}

#[test]
fn an_interface_without_a_link_local_address_gives_a_global_next_hop_alone() -> Result<()> {
    let neighbors = [1, 2].map(|link| neighbor(format!("2001:db8:{link}::2"), asn(link), "")).concat();
    let star = Star::up(2, &[&format!("networks = ['{SIX}']"), &neighbors])?;
    star.ip("address flush dev eth1 scope link\naddress flush dev eth2 scope link\naddress add fe80::1/64 dev eth2")?;
    star.settle()?;
    for (link, addresses) in [(1, &["2001:db8:1::1"][..]), (2, &["2001:db8:2::1", "fe80::1"])] {
        let peer = Peer::connect(&star, &star["peers"], (ip(addresses[0]), PORT).into(), &external(link))?;
        let wanted: Vec<_> = addresses.iter().flat_map(|address| octets(ip(address))).collect();
        star.hears_that(&peer, SIX, |route| same(route.value(code::NEXT_HOP), &wanted[..]))?;
    }
    Ok(())
}

#[test]
fn neighbors_with_one_link_local_address_on_two_links_are_kept_apart() -> Result<()> {
    const OTHER: &str = "2001:db8:b000::/48";
    let neighbors = [1, 2].map(|link| neighbor("fe80::2", asn(link), &format!("interface = 'eth{link}'"))).concat();
    let star = Star::up(2, &[&neighbors])?;
    let mut peers = Vec::new();
    for (link, prefix) in [(1, SIX), (2, OTHER)] {
        star.ip(&format!("address add fe80::1/64 dev eth{link}"))?;
        star["peers"].run(&format!("ip address flush dev eth{link} scope link"))?;
        star["peers"].run(&format!("ip address add fe80::2/64 dev eth{link}"))?;
        let interface: Value = star["peers"].json(&format!("ip -json link show eth{link}"))?;
        let scope = interface[0]["ifindex"].as_u64().context("no index")?.try_into()?;
        let weir = SocketAddrV6::new("fe80::1".parse()?, PORT, 0, scope);
        let peer = Peer::connect(&star, &star["peers"], weir.into(), &external(link))?;
        peer.announce(prefix, &Attributes::new(&[asn(link)], ip("fe80::2")))?;
        peers.push(peer);
    }
    let route = |prefix: &str, link: u8| anyhow::Ok((prefix.parse()?, vec![format!("fe80::2 eth{link}")]));
    star.finally("a route on each link", || same(star.kernel()?, [route(SIX, 1)?, route(OTHER, 2)?].into()))?;
    star.ip("link set eth1 down")?;
    star.finally("the second link's route", || same(star.kernel()?, [route(OTHER, 2)?].into()))
}

#[test]
fn an_ipv6_next_hop_is_reflected_unchanged_over_an_ipv4_session() -> Result<()> {
    let star = Star::up(2, &[&ibgp(1, "route-reflector-client = true"), &ibgp(2, "route-reflector-client = true")])?;
    let (source, watcher) = (star.join(1, &internal(1))?, star.join(2, &internal(2))?);
    source.announce(SIX, &inside("2001:db8:1::2", &[]))?;
    assert_eq!(star.hears_path(&watcher, SIX, &[])?.value(code::NEXT_HOP), octets(ip("2001:db8:1::2")));
    Ok(())
}

#[test]
fn a_route_that_would_resolve_its_own_next_hop_is_left_out() -> Result<()> {
    const OWN: &str = "172.16.0.9/32";
    let star = Star::up(2, &[&ibgp(1, "")])?;
    star.ip("route add 172.16.0.0/24 via 10.0.2.2")?;
    let source = star.join(1, &internal(1))?;
    for prefix in [OWN, A] {
        source.announce(prefix, &inside("172.16.0.9", &[]))?;
    }
    star.forwards(&[(A, &[2])])?;
    star.ip("route del 172.16.0.0/24")?;
    star.forwards(&[])
}

#[test]
fn recursive_next_hops_follow_the_kernels_routes_and_their_metrics() -> Result<()> {
    let star = Star::up(4, &[&ibgp(1, ""), &ibgp(2, ""), &ebgp(4, "")])?;
    let (first, second) = (star.join(1, &internal(1))?, star.join(2, &internal(2))?);
    let watcher = star.join(4, &external(4))?;
    first.announce(A, &inside("172.16.1.1", &[1]))?;
    second.announce(A, &inside("172.16.2.1", &[2]))?;
    star.finally("both paths", || (1..=2).try_for_each(|link| same(&star.neighbor(link)?["received"], 1)))?;
    star.hears(&watcher, &[])?;

    let steps: [(&str, &[u8], u32); 6] = [
        ("route add 172.16.1.0/24 via 10.0.1.2 metric 20", &[1], 1),
        ("route add 172.16.2.0/24 via 10.0.2.2 metric 10", &[2], 2),
        ("route replace 172.16.2.0/24 via 10.0.3.2 metric 10", &[3], 2),
        ("route add 172.16.2.1/32 via 10.0.2.2 metric 30", &[1], 1),
        ("route replace 172.16.1.0/24 metric 20 nexthop via 10.0.1.2 nexthop via 10.0.3.2", &[1, 3], 1),
        ("route replace unreachable 172.16.1.0/24 metric 20", &[2], 2),
    ];
    for (change, links, origin) in steps {
        star.ip(change)?;
        star.forwards(&[(A, links)]).context(change)?;
        star.hears_path(&watcher, A, &[64512, origin]).context(change)?;
    }
    Ok(())
}

#[test]
fn a_default_route_resolves_next_hops_only_when_allowed() -> Result<()> {
    for (allowed, routes) in [(false, &[(B, &[1][..])][..]), (true, &[(A, &[2][..]), (B, &[1])])] {
        let star = Star::up(2, &[&format!("[kernel]\nresolve-via-default = {allowed}"), &ibgp(1, "")])?;
        star.ip("route add default via 10.0.2.2")?;
        let source = star.join(1, &internal(1))?;
        source.announce(A, &inside("172.16.0.1", &[]))?;
        source.announce(B, &inside("10.0.1.2", &[]))?;
        star.forwards(routes)?;
    }
    Ok(())
}

#[test]
fn a_change_of_gateway_rewrites_no_route() -> Result<()> {
    let star = Star::up(2, &[&ibgp(1, "")])?;
    star.ip("route add 172.16.0.0/24 via 10.0.1.2")?;
    let source = star.join(1, &internal(1))?;
    [A, B].iter().try_for_each(|prefix| source.announce(prefix, &inside("172.16.0.1", &[])))?;
    let objects = |link| {
        star.forwards(&[(A, &[link]), (B, &[link])])?;
        let routes: Vec<Value> = star.weir().json("ip -json route show proto 179")?;
        routes.iter().map(|route| route["nhid"].as_u64().context("no nexthop object")).collect::<Result<Vec<_>>>()
    };
    let before = objects(1)?;
    star.ip("route replace 172.16.0.0/24 via 10.0.2.2")?;
    assert_eq!(objects(2)?, [before[0]; 2]);
    Ok(())
}
