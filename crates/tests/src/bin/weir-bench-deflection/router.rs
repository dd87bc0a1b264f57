//! A lab of `client`, `weir` and `far`, with parallel shaped links between the last two and a session on each.

use anyhow::{Result, ensure};
use weir_lab::peer::{Attributes, Nlri, Open, PORT, Peer};
use weir_lab::router::{Router, Weir};
use weir_lab::{Lab, NodeSpec, Topology};

/// The number of the client's link.
pub(crate) const ACCESS: u8 = 100;

pub(crate) struct Parallel {
    pub(crate) lab: Lab,
    _peers: Vec<Peer>,
}

impl Parallel {
    /// BGP prefers the first link. With one link there is nothing to deflect to, and Weir runs plain BGP.
    pub(crate) fn up(links: u8, mbps: u32, buffer_bytes: u32, prefixes: &[Nlri]) -> Result<Self> {
        let mut config = "asn = 64512\nrouter-id = '10.0.0.1'\n".to_owned();
        if links > 1 {
            config += "te.deflection.mode = 'apply'\n";
        }
        for link in 1..=links {
            config += &format!(
                "[[neighbor]]\naddress = '10.0.{link}.2'\nasn = 646{link:02}\npassive = true\nimport = 'accept'\n\
                 [[link]]\nname = '{link}'\nnext-hops = '10.0.{link}.2'\ninterface = 'eth{link}'\ncapacity = '{mbps}Mbps'\n"
            );
        }
        // A burst of four milliseconds, since a busy host may be that late.
        let shaper = format!("tbf rate {mbps}mbit burst {} limit {buffer_bytes}", mbps * 500);
        let weir = (1..=links)
            .fold(Weir.spec(&config), |node, link| node.exec(format!("tc qdisc add dev eth{link} root {shaper}")));
        let far =
            NodeSpec::host().exec("ip route add default via 10.0.1.1").exec("ip route add local 198.18.0.0/15 dev lo");
        let client = NodeSpec::host().exec(format!("ip route add default via 10.0.{ACCESS}.1"));
        let nodes = Topology::new("parallel").node("weir", weir).node("far", far).node("client", client);
        let lab =
            Lab::up((1..=links).fold(nodes.link(ACCESS, "weir", "client"), |all, link| all.link(link, "weir", "far")))?;

        let mut peers = Vec::new();
        for link in 1..=links {
            let (asn, address) = (64600 + u32::from(link), [10, 0, link, 2]);
            let peer =
                Peer::connect(&lab, &lab["far"], ([10, 0, link, 1], PORT).into(), &Open::new(asn, address.into()))?;
            let attributes = Attributes::new(&[asn], address.into());
            prefixes.chunks(800).try_for_each(|some| peer.send(&attributes.announce(some)))?;
            peers.push(peer);
        }
        lab.wait("the table to be installed", || {
            let neighbors = Weir.show(&lab["weir"], "neighbors")?;
            ensure!((0..peers.len()).all(|index| neighbors[index]["accepted"] == prefixes.len()), "it is on its way");
            ensure!(Weir.show(&lab["weir"], "status")?["idle"] == true, "Weir is busy");
            Ok(())
        })?;
        Ok(Self { lab, _peers: peers })
    }
}
