//! Each way in which Weir learns where traffic goes, and the export of what it learned.

use std::net::{IpAddr, SocketAddr, UdpSocket};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use serde_json::{Value, json};
use socket2::Type;
use weir_lab::Node;
use weir_lab::peer::Attributes;
use weir_lab::router::Weir;

use super::{APPLY, PREFIXES, basis, border, column, controller, is_steering, path, post_demand};
use crate::star::{LOCAL_AS, Star, asn, ebgp, ip, same};

const FLOW: &str = "[flow]\nlisten = ['0.0.0.0:2055']\nexporters = ['10.0.1.2']";

/// The bytes that `weir show traffic` has for each prefix, the heaviest first.
fn traffic(star: &Star) -> Result<Vec<(String, u64)>> {
    let row = |row: &Value| Some((row["prefix"].as_str()?.to_owned(), row["bytes"].as_u64()?));
    star.show("traffic")?["prefixes"]
        .as_array()
        .into_iter()
        .flatten()
        .map(row)
        .collect::<Option<_>>()
        .context("a bad row")
}

fn udp(node: &Node, address: &str) -> Result<UdpSocket> {
    Ok(node.socket(Type::DGRAM, (ip(address), 0).into())?.into())
}

/// The discard port of a host in a prefix.
fn host_in(prefix: &str) -> Result<SocketAddr> {
    let address: IpAddr = prefix.parse::<IpNet>()?.hosts().nth(1).context("no host")?;
    Ok((address, 9).into())
}

#[test]
fn posted_demand_goes_to_the_longest_match_and_a_bad_request_adds_nothing() -> Result<()> {
    let (star, border) = controller(&[])?;
    border.announce("100.64.0.128/25", &path(PREFIXES[0], 2))?;
    star.finally("the longer prefix", || same(&star.neighbor(1)?["accepted"], 19))?;
    let rows = [
        ("100.64.0.200", 500),
        ("100.64.0.0/26", 100),
        ("100.64.0.0/24", 300),
        ("2001:db8:a000::7", 200),
        ("192.0.2.1", 9),
    ];
    let outbound = rows.map(|(prefix, bytes)| json!({"prefix": prefix, "bytes": bytes}));
    let inbound = |link| json!([{"source": 64501, "link": link, "bytes": 70}]);

    let refusal = Weir.post(star.weir(), "traffic", &json!({"outbound": outbound, "inbound": inbound("d")}));
    assert!(refusal.is_err_and(|error| error.to_string().contains("no link")));
    Weir.post(star.weir(), "traffic", &json!({"outbound": outbound, "inbound": inbound("b")}))?;

    let wanted = [("100.64.0.128/25", 500), (PREFIXES[0], 400), (PREFIXES[5], 200)];
    assert_eq!(traffic(&star)?, wanted.map(|(prefix, bytes)| (prefix.into(), bytes)));
    let shown = star.show("traffic")?;
    assert_eq!(column(&shown["prefixes"], "link"), ["b", "a", "a"]);
    let source = &shown["sources"][0];
    assert_eq!([&source["source"], &source["link"], &source["bytes"]], [&json!(64501), &json!("b"), &json!(70)]);
    assert!(shown["unrouted_bps"].as_f64() > Some(0.0));
    Ok(())
}

/// A NetFlow v5 datagram with one flow of 1,000 bytes from AS 64999, sampled at one in 100.
fn netflow_5(destination: [u8; 4], input: u8, output: u8) -> Vec<u8> {
    let header = [&[0, 5, 0, 1][..], &[0; 18], &[0x40, 100]].concat();
    let counts = [1_u32, 1000, 0, 0].map(u32::to_be_bytes).concat();
    let rest = [0, 9, 0, 9, 0, 0, 17, 0, 0xfd, 0xe7, 0, 0, 24, 24, 0, 0];
    [&header[..], &[192, 0, 2, 1], &destination, &[0; 4], &[0, input, 0, output], &counts, &rest].concat()
}

#[test]
fn exports_count_by_their_sampling_rate_and_interfaces_and_only_from_allowed_exporters() -> Result<()> {
    let links = basis("").replace("name = 'a'", "name = 'a'\nexporter = '10.0.1.2'\nif-index = 7");
    let star = Star::up(2, &[&links, FLOW])?;
    let _border = border(&star)?;
    udp(&star["peers"], "10.0.2.2")?.send_to(&netflow_5([100, 64, 3, 1], 1, 7), "10.0.2.1:2055")?;
    let exporter = udp(&star["peers"], "10.0.1.2")?;
    exporter.send_to(b"no export at all", "10.0.1.1:2055")?;
    // Between inner interfaces, out by the link, and in by it.
    for (destination, input, output) in [([100, 64, 2, 1], 1, 2), ([100, 64, 1, 1], 1, 7), ([203, 0, 113, 1], 7, 1)] {
        exporter.send_to(&netflow_5(destination, input, output), "10.0.1.1:2055")?;
    }
    star.wait("the flows", || {
        same(&star.show("exporters")?["ignored_datagrams"], 1)?;
        let sources = &star.show("traffic")?["sources"];
        same([column(sources, "source"), column(sources, "bytes")], [[64999], [100_000]])?;
        same(traffic(&star)?, [(PREFIXES[1].to_owned(), 100_000)])
    })
}

#[test]
fn softflowd_is_understood_in_each_of_its_protocols() -> Result<()> {
    for (version, prefixes) in [(5, &PREFIXES[4..5]), (9, &PREFIXES[4..]), (10, &PREFIXES[4..])] {
        let (star, _border) = controller(&[FLOW])?;
        let peers = &star["peers"];
        peers.run("ip route add default via 10.0.2.1")?;
        peers.run("ip route add default via 2001:db8:2::1")?;
        let exporter = format!("softflowd -d -i eth2 -n 10.0.1.1:2055 -v {version} -6 -t maxlife=1 -t expint=1 udp");
        peers.run(&format!("sh -c '{exporter} >/dev/null 2>&1 &'"))?;
        let sockets = [(udp(peers, "10.0.2.2")?, 28), (udp(peers, "2001:db8:2::2")?, 48)];
        let counted = star.wait(&format!("flows of version {version}"), || {
            for (prefix, (socket, headers)) in prefixes.iter().zip(&sockets) {
                (0..50).try_for_each(|_| {
                    socket.send_to(&[0; 1009][*headers..], host_in(prefix)?).map(drop).context("sending")
                })?;
            }
            let counted = traffic(&star)?;
            same(counted.len(), prefixes.len()).map(|()| counted)
        })?;
        for (prefix, bytes) in counted {
            assert!(prefixes.contains(&&*prefix) && bytes % 1009 == 0, "version {version}: {bytes} bytes to {prefix}");
        }
    }
    Ok(())
}

#[test]
fn a_weir_border_samples_its_own_links_and_steers_its_own_kernel() -> Result<()> {
    let link = |number| {
        let next_hops = format!("['10.0.{number}.2', '2001:db8:{number}::2']");
        format!(
            "[[link]]\nname = 'l{number}'\nnext-hops = {next_hops}\ninterface = 'eth{number}'\ncapacity = '100Gbps'"
        )
    };
    let neighbors: String = (1..=3).map(|number| ebgp(number, "")).collect();
    let star = Star::up(3, &[&neighbors, &link(1), &link(2), "[flow]\nsampling-rate = 1", APPLY])?;
    let [first, second, outsider] = star.externals()?;
    for (number, provider) in [(1, &first), (2, &second)] {
        for prefix in PREFIXES {
            let next_hop = if prefix.contains(':') { ip(&format!("2001:db8:{number}::2")) } else { provider.address };
            provider.announce(prefix, &Attributes::new(&vec![asn(number); number.into()], next_hop))?;
        }
    }
    star.forwards(&PREFIXES.map(|prefix| (prefix, &[1][..])))?;
    star.finally("all paths", || same(&star.show("status")?["paths"], 12))?;

    let sockets = [udp(star.weir(), "0.0.0.0")?, udp(star.weir(), "::")?];
    star.wait("samples of every prefix", || {
        for prefix in PREFIXES {
            sockets[usize::from(prefix.contains(':'))].send_to(&[0; 1400], host_in(prefix)?)?;
        }
        let counted = traffic(&star)?;
        ensure!(counted.len() == 6 && counted[5].1 > 20_000, "{counted:?}");
        Ok(())
    })?;
    let on_second_link = || -> Result<usize> {
        let route = |prefix| star.weir().run(&format!("ip route get {}", host_in(prefix)?.ip()));
        Ok(PREFIXES.into_iter().map(route).collect::<Result<String>>()?.matches("dev eth2").count())
    };
    star.weir().run("weir te run")?;
    star.finally("half of the prefixes to move", || same(on_second_link()?, 3))?;
    star.hears(&outsider, &PREFIXES)?;
    for prefix in PREFIXES {
        assert!(!is_steering(&star.hears_path(&outsider, prefix, &[LOCAL_AS, asn(1)])?));
    }

    drop(second);
    star.finally("the prefixes to return", || same(on_second_link()?, 0))
}

#[test]
fn the_demand_that_weir_saw_replays_offline() -> Result<()> {
    let (star, _border) = controller(&["[te.egress]\ninterval = '1s'"])?;
    let weir = star.weir();
    let mut csv = String::new();
    for round in 1..=3 {
        post_demand(weir)?;
        csv = star.wait("an interval to end", || {
            let csv = weir.run("weir show traffic --csv")?;
            same(csv.lines().count(), 1 + 6 * round).map(|()| csv)
        })?;
    }
    assert!(csv.starts_with("time,prefix,bytes\n") && csv.contains(",2001:db8:a000::/48,1000000\n"), "{csv}");

    weir.write("/run/traffic.csv", csv)?;
    weir.run("weir mrt dump /run/routes.mrt")?;
    let files = format!("--config {} --routes /run/routes.mrt --traffic /run/traffic.csv", Weir::CONFIG);
    let replay: Value = weir.json(&format!("weir --json te replay {files}"))?;
    let imbalances: Vec<_> = column(&replay["intervals"], "imbalance").iter().filter_map(Value::as_f64).collect();
    assert!(imbalances[0] > 2.99 && imbalances[imbalances.len() - 1] < 1.01, "{replay}");
    Ok(())
}
