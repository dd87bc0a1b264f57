//! One router with three links of 2 Mbit/s to scripted peers, of which BGP prefers the first.

use anyhow::{Result, ensure};
use serde_json::Value;
use weir_lab::load::Stream;
use weir_lab::peer::{Attributes, Peer};
use weir_lab::router::{Router, Weir};
use weir_lab::{NodeSpec, Signal, Topology};

use super::{carries_traffic, wishes};
use crate::star::{A, B, Star, asn, config, ebgp, ip, same};

const CAPACITY: f64 = 2e6;
const APPLY: &str = "[te.deflection]\nmode = 'apply'\nhold = '200ms'";
const STUB: [&str; 3] = ["export = 'reject'"; 3];

/// `keys` are those of the three neighbors. Link `c` is the further of the alternatives.
fn configuration(te: &str, keys: [&str; 3]) -> String {
    let link = |(number, name): (u8, &str)| {
        format!(
            "{}[[link]]\nname = '{name}'\nnext-hops = ['10.0.{number}.2', '2001:db8:{number}::2']\n\
             interface = 'eth{number}'\ncapacity = '2Mbps'\ndelay = '{}ms'\n",
            ebgp(number, keys[usize::from(number) - 1]),
            u32::from(number) * 500
        )
    };
    config(&[te, &(1..).zip(["a", "b", "c"]).map(link).collect::<String>()])
}

struct Border {
    star: Star,
    peers: [Peer; 3],
}

impl Border {
    fn up(te: &str, keys: [&str; 3]) -> Result<Self> {
        let shaper = |link| format!("tc qdisc add dev eth{link} root handle 1: tbf rate 2mbit burst 10kb limit 30kb");
        let weir = (1..=3).map(shaper).fold(Weir.spec(&configuration(te, keys)), NodeSpec::exec);
        let client =
            NodeSpec::host().exec("ip route add default via 10.0.9.1").exec("ip route add default via 2001:db8:9::1");
        let nodes = Topology::new("border").node("weir", weir).node("peers", NodeSpec::host()).node("client", client);
        let star =
            Star::of((1..=3).fold(nodes.link(9, "weir", "client"), |all, link| all.link(link, "weir", "peers")))?;
        Ok(Self { peers: star.externals()?, star })
    }

    fn announce(&self, prefix: &str, links: &[u8]) -> Result<()> {
        for &link in links {
            let hop = if prefix.contains(':') { format!("2001:db8:{link}::2") } else { format!("10.0.{link}.2") };
            self.peers[usize::from(link) - 1].announce(prefix, &Attributes::new(&[asn(link)], ip(&hop)))?;
        }
        self.star.finally("the paths", || {
            let paths = Weir.paths(self.star.weir())?;
            same(paths.iter().filter(|path| path.prefix.to_string() == prefix).count(), links.len())
        })
    }

    fn send(&self, to: &str, flows: usize, load: f64) -> Result<Stream> {
        Stream::start(&self.star["client"], ip(to), flows, load * CAPACITY)
    }

    fn wishes(&self, wanted: &[&str]) -> Result<()> {
        self.star.wait("the deflections", || same(wishes(self.star.weir())?, wanted))
    }

    /// The kernel's own answers: the interface for each of 64 flows to an address.
    fn interfaces(&self, to: &str) -> Result<Vec<String>> {
        let from = if to.contains(':') { "2001:db8:9::2" } else { "10.0.9.2" };
        let ask = |port| format!("route get {to} from {from} iif eth9 ipproto udp sport {port} dport 9\n");
        self.star.weir().write("/run/flows", (1000..1064).map(ask).collect::<String>())?;
        let answers = self.star.weir().run("ip -oneline -batch /run/flows")?;
        Ok(answers.lines().filter_map(|line| Some(line.split_once(" dev ")?.1.split(' ').next()?.to_owned())).collect())
    }

    fn leaves_by(&self, to: &str, wanted: &[&str]) -> Result<()> {
        self.star.wait(&format!("the way to {to}"), || {
            let mut interfaces = self.interfaces(to)?;
            interfaces.sort();
            interfaces.dedup();
            same(interfaces, wanted)
        })
    }

    fn explain(&self, target: &str) -> Result<String> {
        self.star.weir().run(&format!("weir explain {target}"))
    }

    fn congestion(&self) -> Result<Value> {
        Ok(self.star.show("links")?[0]["condition"]["congestion"].clone())
    }
}

#[test]
fn a_deflected_prefix_hides_no_more_specific_route_in_either_family() -> Result<()> {
    let border = Border::up(&format!("{APPLY}\nexcluded = ['{A}']"), STUB)?;
    border.announce(A, &[1, 2])?;
    let _fixed = border.send("192.0.2.1", 1, 1.1)?;
    for [covering, busy, early, late, by_hand, gateway, connected] in [
        ["10.0.0.0/8", "10.200.0.1", "10.1.0.0", "10.2.0.0", "10.3.0.0", "10.0.3.2", "10.0.3.7"],
        ["::/0", "2001:db8:f::1", "2001:db8:a::", "2001:db8:b::", "2001:db8:c::", "2001:db8:3::2", "2001:db8:3::7"],
    ] {
        let prefix = |address| format!("{address}/{}", if covering.contains(':') { 48 } else { 16 });
        border.announce(covering, &[1, 2])?;
        border.announce(&prefix(early), &[1])?;
        let stream = border.send(busy, 1, 0.3)?;
        border.wishes(&[&format!("{covering} applied b")])?;
        carries_traffic(&border.star, border.star.weir(), "eth2")?;
        border.announce(&prefix(late), &[3])?;
        border.star.ip(&format!("route add {} via {gateway}", prefix(by_hand)))?;
        for (to, interface) in [(busy, "eth2"), (early, "eth1"), (late, "eth3"), (by_hand, "eth3"), (connected, "eth3")]
        {
            border.leaves_by(to, &[interface])?;
        }
        border.peers[2].withdraw(&prefix(late))?;
        border.leaves_by(late, &["eth2"])?;

        drop(stream);
        border.peers[1].withdraw(covering)?;
        border.wishes(&[])?;
        border.leaves_by(busy, &["eth1"])?;
    }
    let leftovers = || anyhow::Ok(border.star.weir().run("ip route show table all")?.matches("table 179").count());
    border.star.wait("an empty auxiliary FIB", || same(leftovers()?, 0))?;
    assert!(border.explain(A)?.contains("excludes or pins it"));
    Ok(())
}

#[test]
fn a_share_of_the_flows_moves_and_those_stay_put_when_it_grows() -> Result<()> {
    let border = Border::up("[te.deflection]\nmode = 'apply'\nhold = '1h'", STUB)?;
    border.announce(A, &[1, 2])?;
    let _first = border.send("192.0.2.1", 64, 1.05)?;
    border.leaves_by("192.0.2.1", &["eth1", "eth2"])?;
    border.star.weir().run("weir te pause")?;
    border.star.settle()?;
    let before = border.interfaces("192.0.2.1")?;
    let explained = border.explain(A)?;
    for words in ["Steering by deflection (applied)", "off a because", "an alternative", "table 179"] {
        assert!(explained.contains(words), "{explained}");
    }
    border.announce(A, &[1, 2, 3])?;
    let _second = border.send("192.0.2.1", 64, 1.0)?;
    border.star.weir().run("weir te resume")?;
    border.leaves_by("192.0.2.1", &["eth1", "eth2", "eth3"])?;
    let after = border.interfaces("192.0.2.1")?;
    let stayed = |(was, is): (&String, &String)| was == "eth1" || was == is;
    assert!(before.iter().zip(&after).all(stayed), "{before:?}\n{after:?}");
    Ok(())
}

#[test]
fn advice_pause_clear_and_a_stop_are_honoured() -> Result<()> {
    let fixed = format!("excluded = ['{B}']");
    let border = Border::up(&format!("[te.deflection]\n{fixed}"), STUB)?;
    let (weir, [_, b, _]) = (border.star.weir(), &border.peers);
    border.announce(A, &[1, 2, 3])?;
    border.announce(B, &[1, 2, 3])?;
    let (_movable, fixed_load) = (border.send("192.0.2.1", 1, 0.3)?, border.send("198.51.100.1", 1, 1.1)?);
    border.wishes(&["192.0.2.0/24 advised b"])?;
    assert!(!weir.run("ip rule")?.contains("lookup 179"));

    Weir.reload(weir, &configuration(&format!("{APPLY}\n{fixed}"), STUB))?;
    border.leaves_by("192.0.2.1", &["eth2"])?;
    weir.run("weir te clear")?;
    border.leaves_by("192.0.2.1", &["eth1"])?;
    border.wishes(&[])?;
    weir.run("weir te resume")?;
    border.leaves_by("192.0.2.1", &["eth2"])?;

    weir.run("weir te pause")?;
    drop(fixed_load);
    border.star.wait("the link to clear", || same(border.congestion()?, Value::Null))?;
    border.wishes(&["192.0.2.0/24 applied b"])?;
    b.withdraw(A)?;
    border.leaves_by("192.0.2.1", &["eth1"])?;

    let _again = border.send("198.51.100.1", 1, 1.1)?;
    weir.run("weir te resume")?;
    border.leaves_by("192.0.2.1", &["eth3"])?;
    assert!(weir.stop(Signal::TERM)?.success());
    assert!(!(weir.run("ip rule")? + &weir.run("ip route show table all")?).contains(" 179"));
    Ok(())
}

#[test]
fn a_prefix_that_a_provider_hears_of_goes_only_to_a_customer() -> Result<()> {
    let border = Border::up(APPLY, ["role = 'customer'", "role = 'provider'", "role = 'customer'"])?;
    border.announce(A, &[1, 2])?;
    let _stream = border.send("192.0.2.1", 32, 1.3)?;
    border.star.wait("congestion", || same(border.congestion()?.is_string(), true))?;
    assert!(border.explain(A)?.contains("not known to be a customer"));
    border.wishes(&[])?;
    border.announce(A, &[1, 2, 3])?;
    border.wishes(&["192.0.2.0/24 applied a c"])
}

#[test]
fn fq_codel_shows_congestion_by_drops_while_its_queue_stays_low() -> Result<()> {
    if !weir_lab::kernel_with(&["sch_fq_codel"])? {
        return Ok(());
    }
    let border = Border::up(APPLY, STUB)?;
    // The link has half of its stated capacity, so utilisation says nothing either.
    border.star.weir().run("tc qdisc change dev eth1 root handle 1: tbf rate 1mbit burst 3kb limit 30kb")?;
    border.star.weir().run("tc qdisc add dev eth1 parent 1:1 fq_codel")?;
    border.announce(A, &[1, 2])?;
    let _stream = border.send("192.0.2.1", 8, 0.8)?;
    border.star.wait("a deflection for drops", || {
        let cause = border.star.show("steering")?["prefixes"][0]["cause"].clone();
        ensure!(cause["signal"] == "drops" && cause["queue_fill"].as_f64() < Some(0.1), "{cause}");
        Ok(())
    })?;
    carries_traffic(&border.star, border.star.weir(), "eth2")
}
