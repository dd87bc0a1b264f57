//! Weir's tunnel routes as tshark and GoBGP read them, and GoBGP's as Weir does.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use socket2::Type;
use weir_lab::peer::{self, Attributes, Connection, Open, Peer, Update, code, kind};
use weir_lab::router::{GoBgp, Router, Weir};
use weir_lab::{Lab, NodeSpec, Topology};

use super::refusals::{TUNNEL_ENCAPSULATION, open};
use super::{edit, expect, is_tunnelled, request};

const WEIR: &str = r#"asn = 64512
router-id = "10.0.1.1"
networks = ["203.0.113.0/24", "2001:db8:77::/48"]
[[neighbor]]
address = "10.0.1.2"
asn = 64500
import = "accept"
[[neighbor]]
address = "10.0.2.2"
asn = 64502
import = "accept"
connect-retry = "300ms"
[[neighbor]]
address = "10.0.9.9"
asn = 64512
passive = true
[[link]]
name = "p1"
next-hops = ["10.0.1.2"]
capacity = "1Gbps"
[te.virtual-peering]
mode = "apply"
address = "10.0.1.1"
neighbors = ["10.0.9.9"]
tail-ends = { p1 = "192.0.2.1" }
"#;

fn up() -> Result<Lab> {
    let neighbor = |address: &str, asn: u32| {
        format!(
            "[[neighbors]]\nconfig = {{ neighbor-address = \"{address}\", peer-as = {asn} }}\ntransport.config.passive-mode = true\n"
        )
    };
    let global = "[global.config]\nas = 64502\nrouter-id = \"10.0.2.2\"\n".to_owned();
    let addresses = ["10.31.0.1", "10.31.0.2", "10.32.0.1"];
    let internet =
        addresses.iter().fold(NodeSpec::host(), |spec, it| spec.exec(format!("ip address add {it}/32 dev lo")));
    let nodes = Topology::new("wire")
        .node("weir", Weir.spec(&(WEIR.to_owned() + &request(64631, "p1") + &request(64632, "p1"))))
        .node("gobgp", GoBgp.spec(&(global + &neighbor("10.0.2.1", 64512) + &neighbor("10.0.3.1", 64500))));
    Lab::up(
        nodes
            .node("internet", internet)
            .link(1, "weir", "internet")
            .link(2, "weir", "gobgp")
            .link(3, "internet", "gobgp"),
    )
}

#[test]
fn tshark_and_gobgp_read_a_request() -> Result<()> {
    let lab = up()?;
    let (internet, ours) = (&lab["internet"], Open::new(64500, [10, 0, 1, 2].into()));
    // The first of its two controllers is down.
    let listener = internet.socket(Type::STREAM, ([10, 31, 0, 2], peer::PORT).into())?;
    listener.listen(1)?;
    let provider = Peer::connect(&lab, internet, "10.0.1.1:179".parse()?, &ours)?;
    let controllers = [[0x8f, 1, 10, 31, 0, 1, 0, 7], [0x8f, 1, 10, 31, 0, 2, 0, 7]].concat();
    for (prefix, origin) in [("10.31.0.0/16", 64631), ("10.32.0.0/16", 64632)] {
        let attributes = Attributes::new(&[64500, origin], provider.address);
        provider.announce(prefix, &attributes.with(code::EXTENDED_COMMUNITIES, controllers.clone()))?;
    }
    expect(&lab, "weir", 2, json!({"asn": 64632, "cause": "foreign_address"}))?;

    let mut session = Connection::accept(&listener)?;
    let theirs = session.establish(&open(64631, [10, 31, 0, 2].into()))?;
    let families: Vec<_> =
        theirs.capabilities.iter().filter(|each| each.0 == peer::capability::MULTIPROTOCOL).collect();
    ensure!(families.iter().map(|each| &each.1[..]).eq([[0, 1, 0, 64], [0, 2, 0, 64]]), "{families:?}");
    let mut updates = vec![session.expect(kind::UPDATE)?.to_vec(), session.expect(kind::UPDATE)?.to_vec()];
    lab["weir"].run("weir te clear")?;
    updates.push(session.expect(kind::UPDATE)?.to_vec());

    let line = |body: &Vec<u8>| {
        peer::message(kind::UPDATE, body).iter().fold("0".to_owned(), |line, octet| format!("{line} {octet:02x}"))
    };
    internet.write("/run/updates.txt", updates.iter().map(line).collect::<Vec<_>>().join("\n") + "\n")?;
    internet.run("text2pcap -q -T 50000,179 /run/updates.txt /run/updates.pcap")?;
    let read = internet.run("tshark -r /run/updates.pcap -O bgp")?;
    let wanted = [
        "(SAFI): Tunnel (Deprecated) (64)",
        "Tunnel Identifier=0x0 IPv4=203.0.113.0/24",
        "Tunnel Identifier=0x0 IPv6=2001:db8:77::/48",
        "MP_UNREACH_NLRI",
        "mGRE Tunnel",
        "IP in IP (7)",
        "VXLAN GPE Encapsulation (12)",
    ];
    ensure!(wanted.iter().all(|text| read.contains(text)) && !read.contains("Malformed"), "{read}");

    // GoBGP has no tunnel SAFI, so it gets the same attribute on an ordinary route.
    let mut attribute = Vec::new();
    Update::split(&updates[0])?
        .attributes(|_, code, value| attribute.extend(value.iter().filter(|_| code == TUNNEL_ENCAPSULATION)))?;
    let reader = Peer::connect(&lab, internet, "10.0.3.2:179".parse()?, &ours)?;
    reader
        .announce("203.0.113.0/24", &Attributes::new(&[64500], reader.address).with(TUNNEL_ENCAPSULATION, attribute))?;
    let tunnels = lab.wait("GoBGP's reading", || {
        let table: Value = lab["gobgp"].json("gobgp --json global rib")?;
        let attributes = table["203.0.113.0/24"][0]["attrs"].as_array().context("no route")?;
        Ok(attributes.iter().find(|each| each["type"] == TUNNEL_ENCAPSULATION).context("no attribute 23")?["value"]
            .clone())
    })?;
    println!("{tunnels}");
    for (at, kind) in [7, 2, 12].into_iter().enumerate() {
        let (tunnel, parts) = (&tunnels[at], &tunnels[at]["value"]);
        ensure!(tunnel["type"] == kind && parts[0]["address"] == "192.0.2.1" && parts[1]["type"] == 126, "{tunnels}");
    }
    Ok(())
}

#[test]
fn an_ordinary_route_gets_its_tunnel_only_from_a_neighbor_configured_for_it() -> Result<()> {
    let lab = up()?;
    let (weir, gobgp) = (&lab["weir"], &lab["gobgp"]);
    let provider =
        Peer::connect(&lab, &lab["internet"], "10.0.1.1:179".parse()?, &Open::new(64500, [10, 0, 1, 2].into()))?;
    let to = |endpoint: [u8; 4]| {
        let tunnel = [&[0, 12, 0, 12, 6, 10, 0, 0, 0, 0, 0, 1][..], &endpoint].concat();
        Attributes::new(&[64500], [10, 0, 1, 2].into()).with(TUNNEL_ENCAPSULATION, tunnel)
    };
    provider.announce("10.31.0.0/16", &to([10, 31, 0, 1]))?;
    // That is how GoBGP spells VXLAN-GPE.
    lab.wait("GoBGP's API", || gobgp.run("gobgp global rib add 10.40.0.0/16 encap vxlan-gre"))?;
    lab.wait("both routes", || weir.run("sh -c 'ip route get 10.31.9.9 && ip route get 10.40.9.9'"))?;
    ensure!(!is_tunnelled(weir, "10.31.9.9")? && !is_tunnelled(weir, "10.40.9.9")?);

    drop(provider);
    edit(weir, "import = \"accept\"", "import = \"accept\"\ntunnel-endpoints = [\"10.0.2.2\", \"10.31.0.0/24\"]")?;
    let provider =
        Peer::connect(&lab, &lab["internet"], "10.0.1.1:179".parse()?, &Open::new(64500, [10, 0, 1, 2].into()))?;
    provider.announce("10.31.0.0/16", &to([10, 31, 0, 1]))?;
    provider.announce("10.32.0.0/16", &to([10, 32, 0, 1]))?;
    expect(&lab, "weir", 2, json!({"role": "route", "state": "carrying"}))?;
    expect(&lab, "weir", 1, json!({"prefix": "10.32.0.0/16", "reason": "the endpoint is outside `tunnel-endpoints`"}))?;
    let outer = super::udp(&lab["internet"], ([10, 31, 0, 1], 4790).into())?;
    lab.wait("a packet in the tunnel", || {
        super::udp(weir, ([0; 4], 0).into())?.send_to(b"inside", ("10.31.9.9", super::PORT))?;
        let mut packet = [0; 128];
        let len = outer.recv(&mut packet)?;
        ensure!(packet[..len].ends_with(b"inside") && is_tunnelled(weir, "10.40.9.9")?);
        Ok(())
    })?;
    provider.announce("10.31.0.0/16", &Attributes::new(&[64500], provider.address))?;
    lab.wait("the plain route", || {
        ensure!(!is_tunnelled(weir, "10.31.9.9")?);
        Ok(())
    })
}
