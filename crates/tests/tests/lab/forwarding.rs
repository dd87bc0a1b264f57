//! The kernel holds what Weir decided, whatever else happens to it.

use anyhow::{Context, Result, ensure};
use weir_lab::Signal;
use weir_lab::peer::Peer;
use weir_lab::router::kernel;

use crate::star::{A, B, C, SIX, Star, ebgp, external, host, ibgp, inside, internal, same, via};

/// Weir with a route over links 1 and 2, and others over link 1. The session is on link 3, where nothing happens to it.
fn with_routes() -> Result<(Star, Peer)> {
    let star = Star::up(3, &["[decision]\nmax-paths = 2", &ibgp(3, "add-path = { receive = true }")])?;
    star.weir().run("sysctl net.ipv6.conf.all.keep_addr_on_down=1")?;
    let source = star.join(3, &internal(3).with_add_path())?;
    source.announce(&format!("{A}#2"), &inside("10.0.2.2", &[]))?;
    for (prefix, next_hop) in [(A, "10.0.1.2"), (B, "10.0.1.2"), (SIX, "2001:db8:1::2")] {
        source.announce(prefix, &inside(next_hop, &[]))?;
    }
    star.forwards(ROUTES)?;
    Ok((star, source))
}

const ROUTES: &[(&str, &[u8])] = &[(A, &[1, 2]), (B, &[1]), (SIX, &[1])];

#[test]
fn routes_leave_with_a_link_and_return_with_it() -> Result<()> {
    let (star, _source) = with_routes()?;
    // Switched off at this end, and then without carrier.
    for node in ["weir", "peers"] {
        star[node].run("ip link set eth1 down")?;
        star.forwards(&[(A, &[2])]).context(node)?;
        star[node].run("ip link set eth1 up")?;
        star.forwards(ROUTES).context(node)?;
    }
    Ok(())
}

#[test]
fn routes_return_after_a_flap_too_short_to_see_or_a_removal_by_hand() -> Result<()> {
    let (star, _source) = with_routes()?;
    let harms = [
        "link set eth1 down\nlink set eth2 down\nlink set eth1 up\nlink set eth2 up",
        "address del 10.0.1.1/24 dev eth1\naddress add 10.0.1.1/24 dev eth1",
        "route del 198.51.100.0/24\nroute del 2001:db8:a000::/48",
        "nexthop flush protocol 179",
    ];
    for harm in harms {
        star.weir().signal(Signal::STOP)?;
        star.ip(harm)?;
        star.weir().signal(Signal::CONT)?;
        star.forwards(ROUTES).context(harm)?;
    }
    Ok(())
}

#[test]
fn events_lost_in_a_netlink_overrun_are_made_up_for() -> Result<()> {
    let star = Star::up(2, &[&ibgp(1, "")])?;
    star.ip("route add 172.16.0.0/24 via 10.0.1.2")?;
    let source = star.join(1, &internal(1))?;
    source.announce(A, &inside("172.16.0.1", &[]))?;
    source.announce(B, &inside("10.0.1.2", &[]))?;
    star.forwards(&[(A, &[1]), (B, &[1])])?;

    star.weir().signal(Signal::STOP)?;
    let churn: String = (0..5000).map(|n| format!("route add {0} dev eth2\nroute del {0}\n", host(n).0)).collect();
    star.wait("Weir's socket to overflow", || {
        star.ip(&churn)?;
        let sockets = star.weir().run("cat /proc/net/netlink")?;
        let mut drops = sockets.lines().skip(1).filter_map(|socket| socket.split_whitespace().nth(8));
        ensure!(drops.any(|drops| drops != "0"), "nothing is dropped yet");
        Ok(())
    })?;
    star.ip("route replace 172.16.0.0/24 via 10.0.2.2\nroute del 198.51.100.0/24")?;
    star.weir().signal(Signal::CONT)?;
    star.forwards(&[(A, &[2]), (B, &[1])])
}

#[test]
fn routes_with_attributes_that_weir_has_no_use_for_are_read_at_start() -> Result<()> {
    let star = Star::up(2, &[&ibgp(1, "")])?;
    star.weir().stop(Signal::TERM)?;
    star.ip("route add 172.16.0.0/24 via 10.0.2.2 src 10.0.2.1 mtu lock 1400 advmss 1300 initcwnd 20 congctl reno\n\
             route add 172.16.1.0/24 via inet6 fe80::2 dev eth2 features ecn quickack 1\n\
             route add 172.16.2.0/24 tos 0x10 via 10.0.2.2\n\
             route add 172.16.3.0/24 encap ip id 7 dst 10.0.2.2 dev eth2\n\
             route add throw 172.16.4.0/24\n\
             route add 2001:db8:f::/48 via 2001:db8:2::2 pref high expires 600 hoplimit 9\n\
             nexthop add id 7 blackhole\n\
             route add 172.16.5.0/24 nhid 7")?;
    star.weir().start()?;
    let source = star.join(1, &internal(1))?;
    source.announce(A, &inside("172.16.0.1", &[]))?;
    source.announce(SIX, &inside("2001:db8:f::1", &[]))?;
    star.forwards(&[(A, &[2]), (SIX, &[2])])
}

#[test]
fn routes_of_others_are_never_touched() -> Result<()> {
    let star = Star::up(2, &[&ebgp(1, "")])?;
    // The second has the very prefix and metric that Weir would use.
    star.ip(&format!(
        "route add {A} via 10.0.2.2 proto static\nroute add {B} via 10.0.2.2 proto bird metric 1790\n\
         nexthop add id 1 via 10.0.2.2 dev eth2\nroute add 172.16.0.0/24 nhid 1 proto bgp\n\
         route add {C} via 10.0.2.2 proto static table 179"
    ))?;
    let others = || {
        let all =
            ["static", "bird", "bgp"].map(|owner| kernel::routes(star.weir(), &format!("table all proto {owner}")));
        all.into_iter().collect::<Result<Vec<_>>>()
    };
    let before = others()?;
    assert_eq!(before.iter().map(|table| table.len()).collect::<Vec<_>>(), [2, 1, 1]);

    let [source] = star.externals()?;
    [A, B, C].iter().try_for_each(|prefix| source.announce(prefix, &via(1, &[])))?;
    star.finally("Weir's routes", || same(star.kernel()?.contains_key(&C.parse()?), true))?;
    assert_eq!(others()?, before);
    [A, B].iter().try_for_each(|prefix| source.withdraw(prefix))?;
    star.forwards(&[(C, &[1])])?;
    assert_eq!(others()?, before);
    star.weir().stop(Signal::TERM)?;
    assert_eq!(others()?, before);
    Ok(())
}

#[test]
fn bird_and_zebra_in_the_same_namespace_keep_their_routes_and_weir_its_own() -> Result<()> {
    let star = Star::up(2, &[&ebgp(1, "")])?;
    let [source] = star.externals()?;
    source.announce(A, &via(1, &[]))?;
    star.forwards(&[(A, &[1])])?;

    // Weir has one route before they start and gets another afterwards, and BIRD routes both prefixes too. Zebra gives
    // up a prefix that anyone else has in the kernel, so it gets one of its own.
    let bird = format!(
        "router id 10.0.0.2; protocol device {{}} protocol kernel {{ scan time 1; ipv4 {{ export all; }}; }}\n\
         protocol static {{ ipv4; route {A} via 10.0.2.2; route {B} via 10.0.2.2; }}"
    );
    star.weir().write("/etc/bird/bird.conf", bird)?;
    star.weir().write("/etc/frr/staticd.conf", format!("ip route {C} 10.0.1.2\n"))?;
    for daemon in ["bird", "/usr/lib/frr/zebra -d -f /dev/null", "/usr/lib/frr/staticd -d"] {
        star.weir().run(&format!("sh -c '{daemon} >/dev/null 2>&1'"))?;
    }
    let they_have = |counts: [usize; 2]| {
        let count = |owner| kernel::routes(star.weir(), owner).map(|table| table.len());
        same([count("proto bird")?, count("proto 196")?], counts)
    };
    star.wait("the routes of BIRD and FRR", || they_have([2, 1]))?;
    let first = star.weir().run(&format!("ip route show {A} proto 179"))?;
    source.announce(B, &via(1, &[]))?;
    star.forwards(&[(A, &[1]), (B, &[1])])?;
    they_have([2, 1])?;

    source.withdraw(B)?;
    star.forwards(&[(A, &[1])])?;
    they_have([2, 1])?;
    star.weir().run("birdc down")?;
    star.wait("BIRD's routes to go", || they_have([0, 1]))?;
    assert_eq!(star.weir().run(&format!("ip route show {A} proto 179"))?, first);
    star.weir().stop(Signal::TERM)?;
    they_have([0, 1])
}

#[test]
fn what_a_crash_left_is_removed_after_the_next_start() -> Result<()> {
    let star = Star::up(1, &[&ebgp(1, "")])?;
    let [source] = star.externals()?;
    [A, B].iter().try_for_each(|prefix| source.announce(prefix, &via(1, &[])))?;
    star.forwards(&[(A, &[1]), (B, &[1])])?;
    star.weir().stop(Signal::KILL)?;
    assert_eq!(star.kernel()?.len(), 2);

    star.weir().start()?;
    let [source] = star.externals()?;
    source.announce(B, &via(1, &[]))?;
    star.forwards(&[(B, &[1])])
}

#[test]
fn an_interface_that_appears_later_carries_a_session_and_packets() -> Result<()> {
    let star = Star::up(0, &[&ebgp(1, "")])?;
    star.connect("weir:eth1", "peers:eth1")?;
    star.ip("address add 10.0.1.1/24 dev eth1")?;
    star["peers"].run("ip address add 10.0.1.2/24 dev eth1")?;
    star["peers"].run("ip address add 192.0.2.1/32 dev lo")?;
    let [source] = star.externals()?;
    source.announce(A, &via(1, &[]))?;
    star.forwards(&[(A, &[1])])?;
    star.weir().run("ping -c 1 -w 30 192.0.2.1").map(drop)
}

#[test]
fn the_table_protocol_and_metric_are_the_configured_ones() -> Result<()> {
    let star = Star::up(1, &["[kernel]\ntable = 100\nprotocol = 200\nmetric = 7", &ebgp(1, "")])?;
    let [source] = star.externals()?;
    source.announce(A, &via(1, &[]))?;
    star.finally("the route", || same(kernel::routes(star.weir(), "table all proto 200")?.len(), 1))?;
    assert!(star.weir().run(&format!("ip route show table 100 {A}"))?.contains("metric 7"));
    assert_eq!(star.kernel()?, [].into());
    Ok(())
}

#[test]
fn without_install_the_kernel_is_left_alone_and_any_next_hop_will_do() -> Result<()> {
    let star = Star::up(2, &["[kernel]\ninstall = false", &ibgp(1, ""), &ebgp(2, "")])?;
    let (source, watcher) = (star.join(1, &internal(1))?, star.join(2, &external(2))?);
    source.announce(A, &inside("172.16.0.1", &[]))?;
    star.hears(&watcher, &[A])?;
    assert_eq!(star.kernel()?, [].into());
    Ok(())
}
