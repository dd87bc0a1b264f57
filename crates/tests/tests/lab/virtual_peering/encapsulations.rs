//! Each kind of tunnel in both families, and the requester's side of the protocol, on the least that it takes.
//!
//! ```text
//! host -4- source -3- transit =1,2= requester -5- server
//! ```

use anyhow::{Result, ensure};
use serde_json::json;
use weir_lab::router::{Bird, Router, Weir};
use weir_lab::{Lab, NodeSpec, TUNNEL_DRIVERS, Topology, kernel_with};

use super::{PORT, arrives, carried, edit, expect, is_tunnelled, request, transfer, udp};

const SERVERS: [&str; 2] = ["10.0.5.2", "2001:db8:5::2"];

const TRANSIT: &str = r#"router id 10.0.3.2; log stderr all;
protocol device {}
protocol direct { ipv4; ipv6; }
protocol kernel { ipv4 { export where source = RTS_BGP; }; }
protocol kernel { ipv6 { export where source = RTS_BGP; }; }
template bgp all_of { local as 64500; passive; error wait time 1, 1; ipv4 { import all; export all; }; ipv6 { import all; export all; }; }
protocol bgp source_as from all_of { neighbor 10.0.3.1 as 64601; }
protocol bgp requester from all_of { neighbor 10.0.1.2 as 64512; }
"#;

fn weir(asn: u32, network: u8, provider: &str, rest: &str) -> NodeSpec {
    Weir.spec(&format!(
        r#"asn = {asn}
router-id = "10.0.{network}.1"
networks = ["10.0.{network}.0/24", "2001:db8:{network}::/64"]
[[neighbor]]
address = "{provider}"
asn = 64500
families = ["ipv4", "ipv6"]
import = "accept"
export = "accept"
connect-retry = "300ms"
[te.virtual-peering]
mode = "apply"
address = "10.0.{network}.1"
idle-time = "1s"
{rest}"#
    ))
}

/// What a requester's controller adds to `[te.virtual-peering]`.
fn asks() -> String {
    let link = |number: u8| {
        format!("[[link]]\nname = \"p{number}\"\nnext-hops = [\"10.0.{number}.1\"]\ncapacity = \"1Gbps\"\n")
    };
    let table = "tail-ends = { p1 = \"10.0.1.2\", p2 = \"10.0.2.2\" }\nobjectives = []\n";
    [table, &link(1), &link(2), &request(64601, "p2")].concat()
}

fn up() -> Result<Lab> {
    up_with(&asks(), NodeSpec::host())
}

fn up_with(requester: &str, server: NodeSpec) -> Result<Lab> {
    let host = |spec: NodeSpec, number: u8| {
        let spec = spec.exec(format!("ip link set eth{number} mtu 1500"));
        spec.exec(format!("ip route add default via 10.0.{number}.1"))
            .exec(format!("ip route add default via 2001:db8:{number}::1"))
    };
    let accepts = "[tunnels]\ntypes = [\"vxlan-gpe\"]\n[[te.virtual-peering.accept]]\nasn = 64512\ntail-ends = [\"10.0.0.0/22\", \"2001:db8:2::2\"]\n";
    // BIRD looks for IPv6 next hops only once, when a session starts.
    let transit = Bird.spec(TRANSIT).exec("ip link set eth3 mtu 1500").after_links();
    let nodes = Topology::new("encapsulations")
        .node("host", host(NodeSpec::host(), 4))
        .node("source", weir(64601, 4, "10.0.3.2", accepts).exec("ip link set eth3 mtu 1500"))
        .node("transit", transit)
        .node("requester", weir(64512, 5, "10.0.1.1", requester))
        .node("server", host(server, 5));
    let outside = nodes.link(1, "transit", "requester").link(2, "transit", "requester").link(3, "source", "transit");
    Lab::up(outside.link(4, "source", "host").link(5, "requester", "server"))
}

/// Both families inside both families.
fn carries_everything(lab: &Lab, kind: &str) -> Result<()> {
    for (tail_end, next) in [("10.0.2.2", "2001:db8:2::2"), ("2001:db8:2::2", "10.0.2.2")] {
        lab.wait(&format!("{kind} to {tail_end}"), || {
            let rows = carried(lab, "p2")?;
            ensure!(
                rows.iter().all(|row| row["tail_end"] == tail_end && row["head_ends"][0]["type"] == kind),
                "{rows:?}"
            );
            Ok(())
        })?;
        for server in SERVERS {
            arrives(lab, &["host"], server, 2)?;
            transfer(lab, "host", server)?;
        }
        edit(&lab["requester"], &format!("p2 = \"{tail_end}\""), &format!("p2 = \"{next}\""))?;
    }
    Ok(())
}

#[test]
fn ip_in_ip_and_gre_carry_full_size_tcp() -> Result<()> {
    if !kernel_with(TUNNEL_DRIVERS)? {
        return Ok(());
    }
    let lab = up()?;
    for (before, kind) in [("vxlan-gpe", "ip-in-ip"), ("ip-in-ip", "gre")] {
        lab.wait("the API", || lab["source"].run("weir show status"))?;
        edit(&lab["source"], before, kind)?;
        carries_everything(&lab, kind)?;
    }
    Ok(())
}

/// A datagram from the host, behind a VXLAN-GPE header.
fn encapsulated(to: [u8; 4], text: &str) -> Vec<u8> {
    let mut ip = [&[0x45, 0, 0, 28 + text.len() as u8, 0, 0, 0, 0, 64, 17, 0, 0, 10, 0, 4, 2][..], &to].concat();
    let sum: u16 = ip.chunks(2).map(|word| u16::from_be_bytes([word[0], word[1]])).sum();
    ip[10..12].copy_from_slice(&(!sum).to_be_bytes());
    let udp = [PORT, PORT, 8 + text.len() as u16, 0].map(u16::to_be_bytes).concat();
    [&[0x0c, 0, 0, 1, 0, 0, 0, 0][..], &ip, &udp, text.as_bytes()].concat()
}

#[test]
fn vxlan_gpe_carries_full_size_tcp_and_the_tail_end_is_no_relay() -> Result<()> {
    let lab = up()?;
    carries_everything(&lab, "vxlan-gpe")?;
    expect(&lab, "requester", 2, json!({"state": "carrying", "tail_end": "10.0.2.2"}))?;

    // One path keeps their order, so had either of the first two got through, it would be read before the last.
    let (source, server) = (&lab["source"], &lab["server"]);
    server.run("ip address add 10.0.6.2/32 dev eth5")?;
    lab["requester"].run("ip route add 10.0.6.2 via 10.0.5.2")?;
    let sink = udp(server, ([0; 4], PORT).into())?;
    for (head_end, subnet, name) in
        [([10, 0, 3, 1], 6, "relayed"), ([10, 0, 4, 1], 5, "strange"), ([10, 0, 3, 1], 5, "allowed")]
    {
        udp(source, (head_end, 0).into())?.send_to(&encapsulated([10, 0, subnet, 2], name), ("10.0.2.2", 4790))?;
    }
    let mut first = [0; 16];
    let len = lab.wait("a datagram", || Ok(sink.recv(&mut first)?))?;
    ensure!(&first[..len] == b"allowed", "{} got through", String::from_utf8_lossy(&first[..len]));
    // A more specific route is not hidden, even if it is another program's.
    source.run("ip route replace 10.0.5.2 via 10.0.3.2")?;
    arrives(&lab, &["host"], SERVERS[0], 1)?;
    ensure!(is_tunnelled(source, "10.0.5.3")? && !is_tunnelled(source, "10.0.2.2")?);
    Ok(())
}

#[test]
fn a_requester_advises_measures_and_closes_an_idle_session() -> Result<()> {
    let lab = up()?;
    let (requester, source) = (&lab["requester"], &lab["source"]);
    carried(&lab, "p2")?;
    edit(source, "\"apply\"", "\"advise\"")?;
    expect(&lab, "requester", 2, json!({"role": "requester", "cause": "advising"}))?;
    arrives(&lab, &["host"], SERVERS[0], 1)?;
    edit(source, "\"advise\"", "\"apply\"")?;
    edit(requester, "link = \"p2\"", "link = \"p1\"")?;
    carried(&lab, "p1")?;

    edit(requester, "\"apply\"", "\"advise\"")?;
    expect(&lab, "requester", 2, json!({"state": "advised"}))?;
    lab.wait("the end of the session", || {
        ensure!(Weir.show(requester, "neighbors")?[1].is_null() && Weir.show(source, "neighbors")?[1].is_null());
        ensure!(!is_tunnelled(source, SERVERS[0])?);
        Ok(())
    })?;

    edit(requester, &request(64601, "p1"), &request(64699, "p1"))?;
    expect(&lab, "requester", 2, json!({"asn": 64699, "cause": "no_controller"}))?;
    edit(requester, "objectives = []", "objectives = [\"latency\"]")?;
    edit(requester, "\"advise\"", "\"apply\"")?;
    Weir.post(requester, "traffic", &json!({"inbound": [{"source": 64601, "link": "p1", "bytes": 1000}]}))?;
    // Each packet on the first link waits behind the others that the test keeps queued there, for some 50 ms.
    lab["transit"].run("tc qdisc add dev eth1 root tbf rate 1mbit burst 2000 limit 100000")?;
    let mut load = lab["transit"]
        .command("ping -q -f -l 6 -s 1000 -w 120 10.0.1.2")?
        .stdout(std::process::Stdio::null())
        .spawn()?;
    requester.run("weir te run")?;
    let measuring = expect(&lab, "requester", 2, json!({"measuring": true, "state": "ready"}))?;
    ensure!(measuring.iter().all(|row| row["head_ends"][0]["round_trip_seconds"].is_f64()), "{measuring:?}");
    ensure!(!is_tunnelled(source, SERVERS[0])?);
    lab.wait("a move to the faster link", || {
        requester.run("weir te run")?;
        ensure!(is_tunnelled(source, SERVERS[0])?, "{}", requester.run("weir show peerings")?);
        Ok(())
    })?;
    drop(lab);
    Ok(load.wait().map(drop)?)
}

#[test]
fn a_requesters_controller_directs_a_tail_end_on_another_router() -> Result<()> {
    let inside = |other: u8| {
        let neighbor = format!("[[neighbor]]\naddress = \"10.0.5.{other}\"\nasn = 64512\nconnect-retry = \"300ms\"\n");
        (format!("neighbors = [\"10.0.5.{other}\"]\n"), neighbor)
    };
    let (takes_part, neighbor) = inside(1);
    let controller = format!(
        "asn = 64512\nrouter-id = \"10.0.5.2\"\nkernel.install = false\n{neighbor}[te.virtual-peering]\nmode = \"apply\"\n\
         address = \"10.0.5.2\"\nprefixes = [\"10.0.5.0/24\"]\n{takes_part}{}",
        asks()
    );
    let (takes_part, neighbor) = inside(2);
    let lab = up_with(&(takes_part + &neighbor), Weir.spec(&controller))?;
    lab["server"].run("ip address add 10.0.5.3/24 dev eth5")?;
    expect(&lab, "server", 1, json!({"role": "requester", "state": "carrying"}))?;
    expect(&lab, "requester", 1, json!({"role": "tail_end", "state": "admitted"}))?;
    arrives(&lab, &["host"], "10.0.5.3", 2)?;
    ensure!(!is_tunnelled(&lab["source"], "10.0.5.2")?, "the session runs through the tunnel");
    lab["server"].stop(weir_lab::Signal::KILL)?;
    arrives(&lab, &["host"], "10.0.5.3", 1)
}
