//! Confederations, an exchange, and links without IPv4 or without addresses.

use anyhow::{Result, ensure};
use weir_lab::peer::{Open, code};
use weir_lab::router::{Frr, Router, Weir};
use weir_lab::{NodeSpec, Signal};

use super::{BirdPeer, DIALS, around, frr_config, lab};
use crate::star::{A, B, C, Star, address, community, config, ebgp, external, neighbor, same, via};

#[test]
fn a_confederation_with_bird_and_frr_is_one_as_from_outside() -> Result<()> {
    const INNER: &str = "10.4.0.0/16";
    let bird = BirdPeer::on(1).asn(64513).session("confederation 64496; confederation member yes; multihop;");
    let bird = bird.route_with(A, &[7], "bgp_local_pref = 300;");
    let member = "bgp confederation identifier 64496\nbgp confederation peers 64512";
    let frr = Frr.without_zebra(&frr_config(2, 64514, member, &format!("network {B}")));
    let outside = BirdPeer::on(3).neighbor("10.0.3.1 as 64496").route(C, &[]);
    let members = neighbor(address(1), 64513, "") + &neighbor(address(2), 64514, DIALS);
    let parts = [&members, &ebgp(3, ""), &ebgp(4, ""), "[confederation]\nid = 64496\nmembers = [64512, 64513, 64514]"];
    let star = lab(&parts, [bird.spec(), frr, outside.spec()], 1)?;
    let peer = star.join(4, &external(4))?;
    let no_export_subconfed = community(65535, 65283);
    peer.announce(INNER, &via(4, &[]).with_words(code::COMMUNITIES, &[community(65535, 65281)]))?;
    peer.announce("10.5.0.0/16", &via(4, &[]).with_words(code::COMMUNITIES, &[no_export_subconfed]))?;
    peer.announce("10.6.0.0/16", &via(4, &[64496]))?;
    star.across_a_reload(|| {
        star.bird_has(3, A, &["BGP.as_path: 64496 7 BGP"])?;
        star.bird_has(3, B, &["BGP.as_path: 64496 BGP"])?;
        star.bird_holds(3, &[A, B])?;
        star.bird_has(1, C, &["BGP.as_path: (64512) 64603 BGP", "BGP.next_hop: 10.0.3.2"])?;
        star.bird_holds(1, &[B, C, INNER])?;
        star.frr_shows(2, &format!("ipv4 unicast {A}"), &["(64512 64513) 7", "10.0.1.2", "localpref 300"])?;
        star.says(&format!("explain {A}"), &["(confederation)", "AS path (64513) 7", "Local pref 300"])?;
        star.says("show routes --rejected", &["10.6.0.0/16", "our own AS"])
    })
}

/// Weir's links are one LAN, 10.9.0.0/24, on which the router of link N is host 10 + N.
fn exchange(parts: &[&str], members: &[BirdPeer]) -> Result<Star> {
    let weir = Weir.spec(&config(parts)).exec("ip link add lan up type bridge");
    let weir = members.iter().fold(weir, |weir, it| weir.exec(format!("ip link set eth{} master lan", it.link)));
    let members = members.iter().map(|it| {
        let address = format!("ip address add 10.9.0.1{0}/24 dev eth{0}", it.link);
        it.clone().neighbor("10.9.0.1 as 64512").spec().exec(address)
    });
    Star::of(around(weir.exec("ip address add 10.9.0.1/24 dev lan"), members, 0))
}

#[test]
fn a_route_server_changes_no_path_and_hides_none() -> Result<()> {
    let clients = "[[neighbor]]\nrange = '10.9.0.0/24'\nasn = 'external'\ngroup = 'lab'\nroute-server-client = true\n\
                   add-path = { send = 'all' }\nrole = 'rs-client'";
    let choosy = neighbor("10.9.0.13", 64603, "route-server-client = true\nexport = 'not-the-first'");
    let policy = "[[policy.not-the-first]]\nmatch = { as-path = '^64601_' }\naction = 'reject'\n\
                  [[policy.not-the-first]]\naction = 'accept'";
    let first = BirdPeer::on(1).session("local role rs_client;").channel("export filter { bgp_med = 50; accept; };");
    let members = [
        first.route(A, &[]),
        BirdPeer::on(2).route(A, &[7]),
        BirdPeer::on(3),
        BirdPeer::on(4).channel("add paths rx;"),
        BirdPeer::on(5),
    ];
    let star = exchange(&["[kernel]\ninstall = false", clients, &choosy, policy], &members)?;
    let (best, second) =
        ("BGP.as_path: 64601 BGP.next_hop: 10.9.0.11 BGP.med: 50", "BGP.as_path: 64602 7 BGP.next_hop: 10.9.0.12");
    star.across_a_reload(|| {
        star.bird_has(5, A, &[best, "!64602", "BGP.otc: 64512"])?;
        star.bird_has(3, A, &[second, "!64601"])?;
        star.bird_has(4, A, &[best, second])?;
        star.says(&format!("explain {A}"), &["10.9.0.13 1 sent, but not the best path"])
    })?;
    star.router(2).run("birdc disable own")?;
    star.bird_holds(3, &[])?;
    star.bird_holds(4, &[A])
}

#[test]
fn a_range_with_a_password_admits_those_who_sign_and_nobody_else() -> Result<()> {
    let range = |prefix: &str, password: &str| {
        format!("[[neighbor]]\nrange = '{prefix}'\nasn = 'external'\ngroup = 'lab'\npassword = '{password}'\n")
    };
    let signing = |link, password: &str| BirdPeer::on(link).session(&format!("password \"{password}\";"));
    let members = [signing(1, "one").route(A, &[]), signing(2, "two").route(B, &[]), BirdPeer::on(3).route(C, &[])];
    let star = lab(&[&range("10.0.0.0/22", "one")], members.map(|member| member.spec()), 0)?;
    star.counts("weir", "TcpExtTCPMD5Failure")?;
    star.counts("weir", "TcpExtTCPMD5NotFound")?;
    star.across_a_reload(|| {
        star.says("show neighbors", &["10.0.1.2 64601 established,dynamic", "!10.0.2.2", "!10.0.3.2"])?;
        star.holds(&[A])
    })?;

    // The widest range there is, and no key left over from the one before.
    star.router(1).stop(Signal::TERM)?;
    star.holds(&[])?;
    star.reload(&[&range("0.0.0.0/0", "two")])?;
    star.holds(&[B])?;
    star.says("show neighbors", &["10.0.2.2 64602 established,dynamic", "!10.0.3.2"])
}

#[test]
fn a_range_takes_no_more_neighbors_than_its_limit() -> Result<()> {
    let star = Star::up(2, &["[[neighbor]]\nrange = '10.0.0.0/16'\nasn = 'external'\nmax-neighbors = 1"])?;
    let _first = star.join(1, &external(1))?;
    ensure!(star.dial(2)?.establish(&Open::new(64602, address(2))).is_err(), "a second neighbor got a session");
    super::has(&star.weir().log(), &["10.0.2.2, which would be one more"])
}

#[test]
fn ipv4_crosses_links_that_have_only_ipv6_or_only_link_local_addresses() -> Result<()> {
    let kernel = "protocol kernel { ipv4 { export where source = RTS_BGP; }; }";
    let bird = |link, to, prefix| {
        BirdPeer::on(link).neighbor(to).channel("extended next hop;").route(prefix, &[]).rest(kernel)
    };
    let global = bird(1, "2001:db8:1::1 as 64512", A).spec().exec("ip -4 address flush dev eth1");
    let link_local = bird(2, "fe80::1 % 'eth2' as 64512", B).spec();
    let unnumbered = Frr.spec(&format!(
        "router bgp 64603\nbgp router-id 10.0.3.2\nno bgp ebgp-requires-policy\nno bgp network import-check\n\
         neighbor eth3 interface remote-as external\nneighbor eth3 timers connect 1\n\
         address-family ipv4 unicast\nnetwork {C}\n"
    ));
    let only = |node: NodeSpec, address: &str| {
        node.exec("ip address flush dev eth2").exec(format!("ip address add {address}/64 dev eth2"))
    };

    let hosts = ["192.0.2.1", "198.51.100.1", "203.0.113.1"];
    let with_host = |node: NodeSpec, number: usize| node.exec(format!("ip address add {} dev lo", hosts[number]));
    let weir = Weir.spec(&config(&[
        &neighbor("2001:db8:1::2", 64601, ""),
        &neighbor("fe80::2", 64602, "interface = 'eth2'"),
        "[[neighbor]]\ninterface = 'eth3'\nasn = 'external'\nimport = 'accept'\nexport = 'accept'",
    ]));
    let weir = only(weir.exec("ip -4 address flush dev eth1"), "fe80::1");
    let nodes = [with_host(global, 0), with_host(only(link_local, "fe80::2"), 1)];
    let star = Star::of(around(weir, nodes, 0).node("r3", with_host(unnumbered, 2)))?;
    star.frr_shows(3, "summary", &["eth3"])?;
    star.connect("weir:eth3", "r3:eth3")?;
    star.across_a_reload(|| {
        star.sessions(3)?;
        for (link, from, to) in [(1, 0, 1), (2, 1, 2), (3, 2, 0)] {
            let ping = format!("ping -c 1 -W 1 -I {} {}", hosts[from], hosts[to]);
            star.wait("packets both ways", || star.router(link).run(&ping))?;
        }
        star.bird_has(1, C, &["BGP.next_hop: 2001:db8:1::1"])?;
        star.says("show neighbors fe80::2%eth2", &["AS 64602", "IPv6 next hops for IPv4"])?;
        star.says("show neighbors", &["%eth3 64603 established,dynamic"])?;
        star.says(&format!("explain {B}"), &["via fe80::2 dev eth2"])?;
        star.says(&format!("explain {C}"), &["via fe80::", "dev eth3"])
    })?;
    star.ip("link set eth3 down")?;
    star.wait("the unnumbered link's route to go", || same(star.kernel()?.len(), 2))
}
