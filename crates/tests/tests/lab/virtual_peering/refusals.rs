//! What a source refuses, asked by scripted requesters whose bytes are written out here.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Result, ensure};
use serde_json::json;
use socket2::Type;
use weir_lab::peer::{self, Attributes, Connection, Open, Peer, capability, code, kind};
use weir_lab::router::{Router, Weir};
use weir_lab::{Lab, NodeSpec, Topology};

use super::{edit, expect, is_tunnelled, udp};

const SOURCE: &str = r#"asn = 64601
router-id = "10.0.1.1"
[[neighbor]]
address = "10.0.1.2"
asn = 64500
import = "accept"
[tunnels]
types = ["vxlan-gpe"]
[te.virtual-peering]
mode = "apply"
address = "10.0.1.1"
[[te.virtual-peering.accept]]
asn = 64521
tail-ends = ["10.20.0.0/24", "10.21.0.0/16", "10.99.0.1"]
max-sessions = 1
max-tunnels = 2
"#;
const TAIL_END: [u8; 4] = [10, 20, 0, 1];
const VXLAN_GPE: u8 = 12;
pub(super) const TUNNEL_ENCAPSULATION: u8 = 23;

/// Offers only the tunnel SAFI, and needs no keepalives.
pub(super) fn open(asn: u32, id: Ipv4Addr) -> Open {
    let open = Open::new(asn, id).without(capability::MULTIPROTOCOL);
    Open {
        hold_seconds: 0,
        ..open.with(capability::MULTIPROTOCOL, [0, 1, 0, 64]).with(capability::MULTIPROTOCOL, [0, 2, 0, 64])
    }
}

fn session(lab: &Lab, asn: u32, from: [u8; 4]) -> Result<Connection> {
    let socket = lab["internet"].socket(Type::STREAM, (from, 0).into())?;
    let mut connection = Connection::dial(socket, ([10, 0, 1, 1], peer::PORT).into())?;
    connection.establish(&open(asn, from.into()))?;
    Ok(connection)
}

fn update(attributes: &Attributes) -> Vec<u8> {
    let attributes = attributes.encode();
    peer::message(kind::UPDATE, &[&[0, 0][..], &(attributes.len() as u16).to_be_bytes(), &attributes].concat())
}

/// A request for 10.NETWORK.0.0/16, with or without a key for its probes.
fn ask(network: u8, id: u8, tail_end: [u8; 4], kind: u8, keyed: bool) -> Vec<u8> {
    let terms = if keyed { [&[126, 17, 0][..], &[7; 16]].concat() } else { Vec::new() };
    let tunnel = [&[0, kind, 0, 12 + terms.len() as u8, 6, 10, 0, 0, 0, 0, 0, 1][..], &tail_end, &terms].concat();
    let reach = [&[0, 1, 64, 4][..], &tail_end, &[0, 32, 0, id, 10, network]].concat();
    let attributes = Attributes::new(&[64521], tail_end.into()).without(code::NEXT_HOP);
    update(&attributes.with(code::MP_REACH, reach).with(TUNNEL_ENCAPSULATION, tunnel))
}

fn up() -> Result<(Lab, Peer)> {
    let addresses = ["10.20.0.1", "10.21.0.1", "10.21.0.2", "10.22.0.1"];
    let internet =
        addresses.iter().fold(NodeSpec::host(), |spec, it| spec.exec(format!("ip address add {it}/32 dev lo")));
    let source = Weir.spec(SOURCE).exec("ip route add default via 10.0.1.2");
    let lab = Lab::up(
        Topology::new("refusals").node("source", source).node("internet", internet).link(1, "source", "internet"),
    )?;
    let provider =
        Peer::connect(&lab, &lab["internet"], "10.0.1.1:179".parse()?, &Open::new(64500, [10, 0, 1, 2].into()))?;
    for (network, origin) in [(20, 64500), (21, 64521), (22, 64522), (23, 64521), (24, 64521)] {
        provider.announce(&format!("10.{network}.0.0/16"), &Attributes::new(&[64500, origin], provider.address))?;
    }
    lab.wait("the routes", || {
        ensure!(Weir.paths(&lab["source"])?.len() == 5);
        Ok(())
    })?;
    Ok((lab, provider))
}

/// Becomes the source's RPKI cache, with one ROA: 10.NETWORK.0.0/16 for AS 64521 (RFC 8210 §5).
fn serve_roa(lab: &Lab, network: u8) -> Result<socket2::Socket> {
    let listener = lab["internet"].socket(Type::STREAM, ([10, 0, 1, 2], 3323).into())?;
    listener.listen(1)?;
    listener.set_read_timeout(Some(std::time::Duration::from_secs(60)))?;
    edit(&lab["source"], "", "[[rpki]]\nserver = \"10.0.1.2:3323\"\n")?;
    let (mut cache, mut query) = (listener.accept()?.0, [0; 8]);
    cache.read_exact(&mut query)?;
    let pdu = |kind: u8, words: &[u32]| {
        let body = words.iter().flat_map(|word| word.to_be_bytes());
        [query[0], kind, 0, 0, 0, 0, 0, 8 + 4 * words.len() as u8].into_iter().chain(body).collect::<Vec<u8>>()
    };
    let roa = [0x0110_1000, u32::from_be_bytes([10, network, 0, 0]), 64521];
    cache.write_all(&[pdu(3, &[]), pdu(4, &roa), pdu(7, &[1, 3600, 600, 7200])].concat())?;
    Ok(cache)
}

#[test]
fn sessions_are_refused_to_unlisted_networks_and_beyond_the_limit() -> Result<()> {
    let (lab, provider) = up()?;
    let refused =
        |peer: &str, cause: &str| expect(&lab, "source", 1, json!({"role": "session", "peer": peer, "cause": cause}));
    // The address says which AS it is, whatever the OPEN claims.
    ensure!(session(&lab, 64521, [10, 22, 0, 1]).is_err());
    refused("10.22.0.1", "not_listed")?;
    let mut first = session(&lab, 64521, [10, 21, 0, 1])?;
    ensure!(session(&lab, 64521, [10, 21, 0, 2]).is_err());
    refused("10.21.0.2", "too_many_sessions")?;

    provider.announce("10.21.0.0/24", &Attributes::new(&[64500, 64522], provider.address))?;
    ensure!(String::from_utf8_lossy(&first.notification()?).contains("no prefix that its AS originates"));
    refused("10.21.0.1", "foreign_address")?;
    provider.withdraw("10.21.0.0/24")?;

    let mut flood = lab.wait("a session", || session(&lab, 64521, [10, 21, 0, 2]))?;
    let requests =
        (0..=255).flat_map(|id| [ask(21, id, TAIL_END, VXLAN_GPE, true), ask(23, id, TAIL_END, VXLAN_GPE, true)]);
    flood.send(&requests.flatten().collect::<Vec<u8>>())?;
    flood.notification()?;
    refused("10.21.0.2", "too_many_tunnels").map(drop)
}

#[test]
fn each_bad_request_is_refused_with_its_reason() -> Result<()> {
    let (lab, provider) = up()?;
    let (source, mut session) = (&lab["source"], session(&lab, 64521, [10, 21, 0, 1])?);
    let state = |network: u8, key: &str, value: &str| {
        expect(&lab, "source", 1, json!({"role": "controller", "prefix": format!("10.{network}.0.0/16"), key: value}))
    };
    session.send(&ask(22, 0, TAIL_END, VXLAN_GPE, true))?;
    state(22, "cause", "not_origin")?;
    ensure!(source.run("weir explain 10.22.0.0/16")?.contains("another AS is the origin of the prefix"));
    // The requester is told as well: refused (0) for reason 7, by 10.0.1.1.
    let told = [127, 11, 0, 7, 0, 0, 0, 0, 0, 10, 0, 1, 1];
    while !session.receive()?.1.windows(told.len()).any(|window| window == told) {}

    for (network, tail_end, kind, keyed, cause) in [
        (25, TAIL_END, VXLAN_GPE, true, "no_native_route"),
        (21, [10, 22, 0, 1], VXLAN_GPE, true, "tail_end_not_allowed"),
        (21, [10, 21, 0, 1], VXLAN_GPE, true, "tail_end_in_prefix"),
        (21, [10, 99, 0, 1], VXLAN_GPE, true, "no_external_route"),
        (21, TAIL_END, 2, true, "no_shared_tunnel"),
        (21, TAIL_END, VXLAN_GPE, false, "no_probe_key"),
    ] {
        session.send(&ask(network, 0, tail_end, kind, keyed))?;
        state(network, "cause", cause)?;
    }

    let outer = udp(&lab["internet"], (TAIL_END, 4790).into())?;
    session.send(&ask(21, 0, TAIL_END, VXLAN_GPE, true))?;
    session.send(&ask(21, 1, TAIL_END, VXLAN_GPE, true))?;
    state(21, "cause", "conflict")?;
    // Whoever is on the path sees the probes, but without the key can neither echo one nor turn it into an answer.
    for round in 0..8 {
        let mut packet = [0; 128];
        let len = lab.wait("a probe", || Ok(outer.recv(&mut packet)?))?;
        let probe = &mut packet[8 + 20 + 8..len];
        probe[0] += round % 2;
        outer.send_to(probe, "10.0.1.1:4179".parse::<SocketAddr>()?)?;
        ensure!(!is_tunnelled(source, "10.21.9.9")?);
    }
    state(21, "state", "silent")?;

    session.send(&ask(23, 0, TAIL_END, VXLAN_GPE, true))?;
    session.send(&ask(24, 0, TAIL_END, VXLAN_GPE, true))?;
    state(24, "cause", "too_many_tunnels")?;
    session.send(&update(&Attributes::default().with(code::MP_UNREACH, [0, 1, 64, 32, 0, 0, 10, 23])))?;
    state(24, "state", "silent")?;
    provider.announce("10.24.0.0/16", &Attributes::new(&[64500, 64522], provider.address))?;
    state(24, "cause", "not_origin")?;
    ensure!(Weir.paths(source)?.len() == 5, "a tunnel route has entered the RIB");

    // Once there is a cache, a prefix without a ROA is refused as well.
    session.send(&ask(23, 0, TAIL_END, VXLAN_GPE, true))?;
    let _cache = serve_roa(&lab, 21)?;
    state(23, "cause", "not_rpki_valid")?;
    state(21, "state", "silent")?;

    edit(source, "asn = 64521", "asn = 64529")?;
    expect(&lab, "source", 1, json!({"role": "session", "cause": "not_listed"}))?;
    expect(&lab, "source", 0, json!({"role": "controller"})).map(drop)
}
