//! Routers a, b and c. Link 1 joins a and b, link 2 b and c, and link 3 a and c.

use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use weir_lab::hop_by_hop::{Flows, converge, direct_share};
use weir_lab::router::{Router, Weir};
use weir_lab::{Lab, Node, Topology};

use crate::data::text;

const APPLY: &str = "[te.hop-by-hop]\nmode = \"apply\"\nkey = \"shared\"\nprobe-interval = \"100ms\"\n";
const LINKS: [(u8, u8, u8); 3] = [(1, 1, 2), (2, 2, 3), (3, 1, 3)];

fn config(router: u8, table: &str) -> String {
    let mut text = format!(
        "asn = 64512\nrouter-id = \"172.16.{router}.1\"\nnetworks = [\"172.16.{router}.0/24\", \"2001:db8:a{router}::/48\"]\n"
    );
    for (link, first, _) in LINKS.into_iter().filter(|(_, first, second)| [*first, *second].contains(&router)) {
        let address = format!("10.0.{link}.{}", if first == router { 2 } else { 1 });
        text += &format!(
            "[[neighbor]]\naddress = \"{address}\"\nasn = 64512\nconnect-retry = \"1s\"\nfamilies = [\"ipv4\", \"ipv6\"]\n\
             [[link]]\nname = \"link-{link}\"\ninterface = \"eth{link}\"\nnext-hops = [\"{address}\"]\n\
             capacity = \"10Mbps\"\ndelay = \"1{link}00us\"\n"
        );
    }
    text + table
}

fn triangle(tables: [&str; 3]) -> Result<Lab> {
    let mut topology = Topology::new("triangle");
    for ((router, name), table) in (1..).zip(["a", "b", "c"]).zip(tables) {
        let spec = Weir.spec(&config(router, table)).exec(format!("ip address add 172.16.{router}.1/32 dev lo"));
        topology = topology.node(name, spec);
    }
    let lab = Lab::up(topology.link(1, "a", "b").link(2, "b", "c").link(3, "a", "c"))?;
    converge(&lab, 3)?;
    Ok(lab)
}

/// Waits until a command's output has one text, if `wanted`, or lacks it.
fn wait_for(lab: &Lab, node: &Node, command: &str, (wanted, text): (bool, &str)) -> Result<()> {
    lab.wait(&format!("`{command}` to have {text:?}: {wanted}"), || {
        let output = node.output(command)?;
        let output = String::from_utf8([output.stdout, output.stderr].concat())?;
        ensure!(output.contains(text) == wanted, "{output}");
        Ok(())
    })
}

#[test]
fn it_advises_then_applies_never_sends_a_packet_back_and_cleans_up() -> Result<()> {
    let lab = triangle([APPLY, APPLY, "[te.hop-by-hop]\n"])?;
    let (a, c) = (&lab["a"], &lab["c"]);
    ensure!(c.run("weir explain 172.16.1.1")?.contains("Hop by hop (advised): it leaves the network by a"));
    ensure!(!c.run("ip rule")?.contains("iif") && !c.run("ip nexthop")?.contains("resilient"));
    ensure!(a.run("weir show hop-by-hop")?.contains("Left out because they only advise: c."));

    Weir.reload(c, &config(3, APPLY))?;
    let way = |to: &str, from: &str, by: u8| format!("ip route get {to} from {from} iif eth{by}");
    for (to, from) in [("172.16.3.1", "172.16.2.1"), ("2001:db8:a3::1", "2001:db8:a2::1")] {
        wait_for(&lab, a, &way(to, from, 1), (true, "dev eth3"))?;
        wait_for(&lab, a, &way(to, from, 3), (true, "dev eth1"))?;
    }
    // A more specific route of somebody else is not hidden.
    a.run("ip route add 172.16.3.128/25 via 10.0.3.2")?;
    wait_for(&lab, a, &way("172.16.3.129", "172.16.2.1", 3), (true, "dev eth3"))?;
    let seed = |node: &Node| node.run("cat /proc/sys/net/ipv4/fib_multipath_hash_seed");
    ensure!(seed(a)? != seed(c)?);

    // With only the way back left, the packet is dropped.
    c.run("ip link set eth3 down")?;
    wait_for(&lab, a, "ip route get 172.16.3.1", (true, "dev eth1"))?;
    wait_for(&lab, a, &way("172.16.3.1", "172.16.2.1", 1), (true, "No route to host"))?;
    c.run("ip link set eth3 up")?;
    wait_for(&lab, a, &way("172.16.3.1", "172.16.2.1", 1), (true, "dev eth3"))?;

    Weir.reload(a, &config(1, ""))?;
    wait_for(&lab, a, "ip rule", (false, "iif"))?;
    wait_for(&lab, a, "ip route show table all proto 179", (false, "table"))?;
    wait_for(&lab, a, "ip nexthop", (false, "resilient"))?;
    ensure!(seed(a)? == "0\n" && !a.output("weir show hop-by-hop")?.status.success());
    Ok(())
}

#[test]
fn it_splits_only_with_the_right_key_and_obeys_pause_and_clear() -> Result<()> {
    let lab = triangle([APPLY, &APPLY.replace("shared", "other"), APPLY])?;
    let (a, b, c) = (&lab["a"], &lab["b"], &lab["c"]);
    a.run("tc qdisc replace dev eth3 root tbf rate 10mbit burst 32kb latency 20ms")?;
    b.run("tc qdisc replace dev eth2 root tbf rate 10mbit burst 32kb latency 20ms")?;
    let flows = Flows::connect((a, [172, 16, 1, 1].into()), (c, [172, 16, 3, 1].into()), 30)?;
    let probes = |node: &Node, counter: &str| anyhow::Ok(Weir.show(node, "hop-by-hop")?["links"][0][counter].as_u64());
    ensure!(probes(a, "probes_sent")? == Some(0));
    flows.demand(f64::INFINITY);
    let more = |node: &Node, counter: &str, count: u64| {
        let goal = probes(node, counter)?.map(|before| before + count);
        lab.wait(counter, || {
            ensure!(probes(node, counter)? >= goal, "too few");
            Ok(())
        })
    };
    more(b, "probes_refused", 2)?;
    assert_eq!((direct_share(a, "c")?, probes(b, "probes_received")?), (1.0, Some(0)));

    Weir.reload(b, &config(2, APPLY))?;
    lab.wait("a split", || {
        ensure!(direct_share(a, "c")? < 0.9, "there is none");
        Ok(())
    })?;
    a.run("weir te pause")?;
    let paused = direct_share(a, "c")?;
    more(a, "probes_received", 10)?;
    ensure!((direct_share(a, "c")? - paused).abs() < 1e-9);
    let weight = (paused * 120.0).round();
    wait_for(&lab, a, "ip route show 172.16.3.0/24", (true, &format!("dev eth3 weight {weight}")))?;

    a.run("weir te clear")?;
    wait_for(&lab, a, "ip route show 172.16.3.0/24", (true, "dev eth3 weight 240"))?;
    a.run("weir te resume")?;
    wait_for(&lab, a, "ip route show 172.16.3.0/24", (false, "weight 240"))
}

#[test]
fn settings_that_cannot_work_are_refused() -> Result<()> {
    let lab = Lab::up(Topology::new("check").node("a", Weir.spec(&config(1, APPLY))))?;
    let cases = [
        (config(1, APPLY).replace("delay = \"1300us\"", ""), "needs this link's `delay`"),
        (config(1, APPLY).replace("eth3", "eth1"), "an interface for each neighbor"),
        (config(1, APPLY) + "step = 0.1", "expected \"adaptive\""),
        (config(1, APPLY) + "headroom = \"100%\"", "from \"1%\" to \"90%\""),
        (config(1, APPLY) + "price-window = \"1ms\"", "1 to 1000 times"),
        (config(1, APPLY) + "[kernel]\ninstall = false", "must install routes"),
    ];
    for (text, complaint) in cases {
        lab["a"].write("/run/bad.toml", text)?;
        let said = String::from_utf8(lab["a"].output("weir check --config /run/bad.toml")?.stderr)?;
        ensure!(said.contains(complaint), "no {complaint:?} in {said}");
    }
    Ok(())
}

#[test]
fn tshark_decodes_the_updates() -> Result<()> {
    let lab = triangle([APPLY; 3])?;
    let (a, capture) = (&lab["a"], "/run/updates.pcapng");
    let mut dumpcap =
        a.command(&format!("sh -c 'echo $$ > {capture}.pid; exec dumpcap -q -i eth1 -a duration:300 -w {capture}'"))?;
    let mut dumpcap = dumpcap.stderr(Stdio::null()).spawn()?;
    // That is several answers to a refresh, so at least one is there whole.
    lab.wait("the updates to be captured", || {
        a.run("weir neighbor 10.0.1.2 refresh")?;
        ensure!(a.path(capture)?.metadata()?.len() > 20_000, "too few are");
        Ok(())
    })?;
    // A file that is still written to may end in half a packet.
    a.run(&format!("sh -c 'kill $(cat {capture}.pid)'"))?;
    dumpcap.wait()?;
    let decoded =
        text(Command::new("tshark").args(["-V", "-Y", "bgp && ip.src == 10.0.1.1", "-r"]).arg(a.path(capture)?))?;
    let node = ["Node NLRI", "Direct (4)", "AS ID: 64512", "Node name: c", "IPv4 Router-ID: 172.16.3.1"];
    let link = ["Link NLRI", "IPv4 Neighbor Address: 10.0.2.2", "bandwidth: 10.00 Mbps", "Delay: 1200"];
    let missing: Vec<_> = node.into_iter().chain(link).filter(|field| !decoded.contains(field)).collect();
    ensure!(missing.is_empty(), "no {missing:?} in {decoded}");
    for message in decoded.split("Border Gateway Protocol - ") {
        // tshark looks for an NLRI in the empty MP_UNREACH_NLRI that is BGP-LS's End-of-RIB (RFC 4724).
        let is_end_of_rib = message.contains("MP_UNREACH_NLRI (15)") && message.contains("Attribute Length: 7\n");
        ensure!(
            is_end_of_rib || !(message.contains("Malformed") || message.contains("Expert Info (Error")),
            "{message}"
        );
    }
    Ok(())
}
