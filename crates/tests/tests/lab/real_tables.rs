//! Real routing tables through Weir: Packet Clearing House's of 2015, and the start of RouteViews' of 2014.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bgp_wire::mrt::{Body, Reader};
use ipnet::IpNet;
use socket2::Type;
use weir_lab::peer::{Attributes, Connection, Open, Peer, code, kind, withdraw};
use weir_lab::router::{Bird, Frr, Router, Weir};
use weir_lab::{Node, NodeSpec, Topology};

use crate::archives::normalise;
use crate::data::{bgpdump, public, records, unpacked};
use crate::star::{LOCAL_AS, Star, address, config, ebgp, ibgp, neighbor, same, weir_on};

const FULL_TABLE: &str = "mrt/updates/updates.et-header.2015.gz";
const PREFIXES: usize = 577_703;
const WITH_AS_SET: usize = 177;
/// RFC 7607 has these taken as withdrawn.
const WITH_AS_ZERO: usize = 4;
/// The collector's AS, which Weir takes over: some paths have the AS of the other tests.
const COLLECTOR: u32 = 3856;
const PATIENCE: Duration = Duration::from_secs(900);
const DUMP: &str = "/run/table.mrt";
const DIALS: &str = "passive = false\nconnect-retry = '1s'";

/// The columns of `bgpdump -m` from the AS path on, for each prefix.
type Table = BTreeMap<IpNet, String>;

/// The table that is left at the end of a dump or a log.
fn table(dump: &str) -> Result<Table> {
    let mut table = Table::new();
    for line in dump.lines() {
        let line = normalise(line).with_context(|| line.to_owned())?;
        match line.splitn(6, '|').collect::<Vec<_>>()[..] {
            [_, "A" | "B", _, _, prefix, path] => table.insert(prefix.parse()?, path.into()),
            [_, "W", _, _, prefix] => table.remove(&prefix.parse()?),
            _ => None,
        };
    }
    Ok(table)
}

/// Fails with the first few differences, where the whole tables would fill the screen.
fn agree<T: PartialEq + Debug>(whose: &str, found: &BTreeMap<IpNet, T>, wanted: &BTreeMap<IpNet, T>) -> Result<()> {
    if found == wanted {
        return Ok(());
    }
    let prefixes: BTreeSet<_> = found.keys().chain(wanted.keys()).collect();
    let pairs = prefixes.into_iter().map(|prefix| (prefix, found.get(prefix), wanted.get(prefix)));
    let differences: Vec<_> = pairs.filter(|(_, found, wanted)| found != wanted).collect();
    let first = &differences[..differences.len().min(8)];
    anyhow::bail!("{whose} differs in {} prefixes; as (prefix, found, wanted): {first:?}", differences.len())
}

/// The UPDATE messages of the full table, byte for byte as they were received.
fn updates() -> Result<Vec<u8>> {
    // The MRT header, the microseconds, and the fields of BGP4MP_MESSAGE_AS4 on an IPv4 session.
    const MESSAGE: usize = 12 + 4 + 20;
    let log = unpacked(&public(FULL_TABLE)?)?;
    let updates = records(&log).filter(|record| record[7] == 4 && record[MESSAGE + 18] == kind::UPDATE);
    Ok(updates.flat_map(|record| &record[MESSAGE..]).copied().collect())
}

fn bird_holds(bird: &Node, paths: usize) -> Result<()> {
    let counts = bird.run("birdc show route table master4 count")?;
    ensure!(counts.contains(&format!("\n{paths} of {paths} routes")), "wanted {paths}: {counts}");
    Ok(())
}

fn as_collector(config: &str) -> String {
    config.replace(&LOCAL_AS.to_string(), &COLLECTOR.to_string())
}

/// Weir with the table's feeder on link 1, BIRD as a reflector client on 2 and FRR as an external peer on 3.
fn between_bird_and_frr() -> Result<Star> {
    let weir = config(&[&ibgp(1, ""), &ibgp(2, &format!("{DIALS}\nroute-reflector-client = true")), &ebgp(3, DIALS)]);
    let bird = "router id 10.0.2.2; log stderr all; protocol device {} ipv4 table none4;\n\
                protocol bgp { local as 64512; neighbor 10.0.2.1 as 64512; passive;\n\
                ipv4 { import all; export none; igp table none4; }; }\n\
                protocol mrt snapshot { disabled; table master4; filename \"/run/table.mrt\"; period 1; }";
    let frr = "route-map ALL permit 1\nroute-map NONE deny 1\nrouter bgp 64603\nbgp router-id 10.0.3.2\n\
               neighbor 10.0.3.1 remote-as 64512\nneighbor 10.0.3.1 passive\naddress-family ipv4 unicast\n\
               neighbor 10.0.3.1 route-map ALL in\nneighbor 10.0.3.1 route-map NONE out\n";
    let nodes = Topology::new("full-table")
        .node("weir", Weir.spec(&as_collector(&weir)))
        .node("peers", NodeSpec::host())
        .node("bird", Bird.spec(&as_collector(bird)))
        .node("frr", Frr.without_zebra(&as_collector(frr)));
    let star = Star::of(nodes.link(1, "weir", "peers").link(2, "weir", "bird").link(3, "weir", "frr"))?;
    star.wait("BIRD and FRR", || same(Weir.established(star.weir())?.len(), 2))?;
    Ok(star)
}

fn everyone_holds(star: &Star, count: usize) -> Result<()> {
    star.wait_for(PATIENCE, "Weir", || same(&star.neighbor(1)?["accepted"], count))?;
    star.wait_for(PATIENCE, "BIRD", || bird_holds(&star["bird"], count))?;
    star.wait_for(PATIENCE, "FRR", || {
        let summary: serde_json::Value = star["frr"].json("vtysh -d bgpd -c 'show bgp ipv4 unicast summary json'")?;
        same(&summary["peers"]["10.0.3.1"]["pfxRcd"], count)
    })?;
    star.settle()
}

/// A path as an external peer on link 3 has it.
fn exported(path: &str) -> String {
    let mut columns: Vec<_> = path.split('|').collect();
    columns[2..5].copy_from_slice(&["10.0.3.1", "0", "0"]);
    format!("{COLLECTOR}{}{}", if columns[0].is_empty() { "" } else { " " }, columns.join("|"))
}

#[test]
#[cfg_attr(not(test_data), ignore = "needs WEIR_TEST_DATA")]
fn a_full_table_reaches_the_kernel_bird_and_frr_and_leaves_nothing_behind() -> Result<()> {
    let mut wanted = table(&bgpdump(&public(FULL_TABLE)?)?)?;
    let announced: Vec<_> = wanted.keys().map(|prefix| (*prefix, None)).collect();
    wanted.retain(|_, path| !path.contains('{'));
    assert_eq!((announced.len(), wanted.len()), (PREFIXES - WITH_AS_ZERO, PREFIXES - WITH_AS_ZERO - WITH_AS_SET));

    // The next hops are routers at exchange points. Here each is behind a gateway that shares its last digits.
    let star = between_bird_and_frr()?;
    let next_hop = |path: &String| path.split('|').nth(2).unwrap_or_default().parse::<Ipv4Addr>();
    let gateway = |next_hop: Ipv4Addr| format!("10.0.1.{}", 100 + next_hop.octets()[3] % 100);
    let next_hops = wanted.values().map(next_hop).collect::<Result<BTreeSet<_>, _>>()?;
    star.ip(&next_hops.iter().map(|&hop| format!("route add {hop} via {}\n", gateway(hop))).collect::<String>())?;

    let feeder = star.join(1, &Open::new(COLLECTOR, address(1)))?;
    feeder.send(&updates()?)?;
    everyone_holds(&star, wanted.len())?;

    let forwarding = wanted.iter().map(|(prefix, path)| Ok((*prefix, vec![gateway(next_hop(path)?) + " eth1"])));
    agree("the kernel", &star.kernel()?, &forwarding.collect::<Result<_>>()?)?;
    let external = wanted.iter().map(|(prefix, path)| (*prefix, exported(path))).collect();
    let (weir, bird, frr) = (star.weir(), &star["bird"], &star["frr"]);
    weir.run(&format!("weir mrt dump {DUMP}"))?;
    frr.run(&format!("vtysh -d bgpd -c configure -c 'dump bgp routes-mrt {DUMP}'"))?;
    bird.run("birdc enable snapshot")?;
    star.wait("the dumps to begin", || Ok((bird.path(DUMP)?.metadata()?, frr.path(DUMP)?.metadata()?)))?;
    // BIRD finishes a dump before it lets the protocol go down, and FRR before it answers anything else.
    bird.run("birdc disable snapshot")?;
    star.wait("BIRD's dump", || same(bird.run("birdc show protocols snapshot")?.contains(" down "), true))?;
    everyone_holds(&star, wanted.len())?;
    for (node, wanted) in [(weir, &wanted), (bird, &wanted), (frr, &external)] {
        agree(node.name(), &table(&bgpdump(&node.path(DUMP)?)?)?, wanted)?;
    }

    announced.chunks(800).try_for_each(|prefixes| feeder.send(&withdraw(prefixes)))?;
    everyone_holds(&star, 0)?;
    star.holds(&[])?;
    star.forwards(&[])?;
    star.finally("the last nexthop to go", || same(star.weir().run("ip nexthop show")?, ""))?;
    assert_eq!((&star.neighbor(1)?["received"], &feeder.heard().end), (&0.into(), &None));
    assert_eq!(Weir.established(star.weir())?.len(), 3);
    Ok(())
}

#[test]
#[cfg_attr(not(test_data), ignore = "needs WEIR_TEST_DATA")]
fn the_full_tables_as_sets_are_accepted_when_allowed() -> Result<()> {
    let weir = as_collector(&config(&["[kernel]\ninstall = false", &ibgp(1, "allow-as-sets = true")]));
    let nodes = Topology::new("as-sets").node("weir", Weir.spec(&weir)).node("peers", NodeSpec::host());
    let star = Star::of(nodes.link(1, "weir", "peers"))?;
    let feeder = star.join(1, &Open::new(COLLECTOR, address(1)))?;
    feeder.send(&updates()?)?;
    star.finally("the whole table", || same(&star.neighbor(1)?["accepted"], PREFIXES - WITH_AS_ZERO))
}

/// A peer of a collector, and its routes.
type View = (Open, Vec<(IpNet, Attributes)>);

fn views(dump: &str) -> Result<Vec<View>> {
    let mut views = BTreeMap::new();
    for record in Reader::new(&unpacked(&public(dump)?)?[..]) {
        let Body::Rib(rib) = record?.body else { continue };
        for entry in rib.entries {
            let copy = entry.attributes.iter().fold(Attributes::default(), |copy, attribute| {
                copy.with_flags(attribute.flags, attribute.code.0, attribute.value)
            });
            let open = || (Open::new(entry.peer.asn.0, entry.peer.router_id), Vec::new());
            views.entry(entry.peer.address).or_insert_with(open).1.push((rib.prefix, copy));
        }
    }
    Ok(views.into_values().collect())
}

#[test]
#[cfg_attr(not(test_data), ignore = "needs WEIR_TEST_DATA")]
fn weir_and_bird_choose_the_same_best_paths_among_35_real_peers() -> Result<()> {
    let views = views("mrt/rib/rib.20140523.0600.head.bz2")?;
    let paths = views.iter().map(|view| view.1.len()).sum();
    assert_eq!((views.len(), paths), (35, 270_005));

    // Each peer has a host number on link 1, to Weir, and on link 2, to BIRD. An internal peer hears what they choose.
    let mut weir = format!("[kernel]\ninstall = false\n{}", ibgp(1, ""));
    let mut bird = "router id 10.0.0.1; log stderr all; protocol device {}\n\
                    template bgp peer { local as 64512; passive; direct; deterministic med; ipv4 { import all; export none; }; }\n\
                    protocol bgp from peer { neighbor 10.0.2.2 as 64512; ipv4 { export all; }; }\n"
        .to_owned();
    let mut peers = NodeSpec::host();
    for (host, (open, _)) in (10..).zip(&views) {
        let asn = u32::from(open.my_as);
        weir += &neighbor(format!("10.0.1.{host}"), asn, "export = 'reject'\nallow-as-sets = true");
        bird += &format!("protocol bgp from peer {{ neighbor 10.0.2.{host} as {asn}; }}\n");
        peers = [1, 2]
            .iter()
            .fold(peers, |peers, link| peers.exec(format!("ip address add 10.0.{link}.{host}/24 dev eth{link}")));
    }
    let nodes = Topology::new("best-paths").node("weir", Weir.spec(&config(&[&weir]))).node("bird", Bird.spec(&bird));
    let star = Star::of(nodes.node("peers", peers).link(1, "weir", "peers").link(2, "bird", "peers"))?;

    let mut sessions = Vec::new();
    for (host, (open, routes)) in (10..).zip(&views) {
        for link in [1, 2] {
            let source = [10, 0, link, host];
            let peer = star.wait("a session", || {
                let socket = star["peers"].socket(Type::STREAM, (source, 0).into())?;
                Peer::over(Connection::dial(socket, weir_on(link))?, open)
            })?;
            let update = |(prefix, route): &(IpNet, Attributes)| {
                route.clone().with(code::NEXT_HOP, source).announce(&[(*prefix, None)])
            };
            peer.send(&routes.iter().flat_map(update).collect::<Vec<_>>())?;
            sessions.push(peer);
        }
    }
    star.wait_for(PATIENCE, "BIRD", || bird_holds(&star["bird"], paths))?;
    star.finally("Weir", || same(&star.show("status")?["paths"], paths))?;

    let choices = |link| {
        let watcher = star.join(link, &Open::new(LOCAL_AS, address(link)))?;
        star.hears_many(&watcher, 9072)?;
        let chosen = |route: &Attributes| {
            anyhow::Ok((*route.value(code::NEXT_HOP).last().context("no next hop")?, route.as_path()?))
        };
        watcher.heard().routes.iter().map(|(nlri, route)| Ok((nlri.0, chosen(route)?))).collect::<Result<_>>()
    };
    agree("Weir's choice", &choices(1)?, &choices(2)?)
}
