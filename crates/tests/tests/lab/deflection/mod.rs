//! Deflection between real processes, with real packets. Links are slow, so that congesting them costs little.

mod borders;
mod one_router;

use anyhow::{Result, ensure};
use serde_json::Value;
use weir_lab::load::{Transfer, sent_bytes};
use weir_lab::router::{Router, Weir};
use weir_lab::{Lab, Node, Topology};

use crate::data::repository;
use crate::star::same;

/// The wishes of deflection, each as `PREFIX STATUS LINK...`.
fn wishes(weir: &Node) -> Result<Vec<String>> {
    let list = |value: &Value| value.as_array().cloned().unwrap_or_default();
    let line = |wish: &Value| {
        let links = list(&wish["shares"]).into_iter().map(|share| share["link"].clone());
        let words = [wish["prefix"].clone(), wish["status"].clone()].into_iter().chain(links);
        words.filter_map(|word| word.as_str().map(str::to_owned)).collect::<Vec<_>>().join(" ")
    };
    let all = list(&Weir.show(weir, "steering")?["prefixes"]);
    Ok(all.iter().filter(|wish| wish["module"] == "deflection").map(line).collect())
}

/// Waits until an interface has sent more than BGP would in a long while.
fn carries_traffic(lab: &Lab, node: &Node, interface: &str) -> Result<()> {
    let before = sent_bytes(node, interface)?;
    lab.wait(&format!("traffic on {interface}"), || {
        ensure!(sent_bytes(node, interface)? > before + 20_000, "there is none");
        Ok(())
    })
}

#[test]
fn tcp_takes_both_of_bird_and_frr_and_returns() -> Result<()> {
    let lab = Lab::up(Topology::load(repository("labs/deflection/deflection.clab.yml"))?)?;
    let (weir, client, server) = (&lab["weir"], &lab["client"], &lab["far"]);
    lab.wait("both providers' routes", || {
        same(Weir.paths(weir)?.iter().filter(|path| path.as_path.len() == 2).count(), 4)?;
        client.run("ping -c 1 -W 1 198.51.100.1")
    })?;
    Weir.reload(weir, &std::fs::read_to_string(weir.path(Weir::CONFIG)?)?.replace("1Gbps", "20Mbps"))?;
    for link in ["eth1", "eth2"] {
        weir.run(&format!("tc qdisc replace dev {link} root tbf rate 20mbit burst 20kb limit 100kb"))?;
    }
    let to = |address, flows| Transfer { client, server, address, flows };
    for transfers in [vec![to("198.51.100.1", 1), to("192.0.2.1", 1)], vec![to("198.51.100.1", 16)]] {
        let before = sent_bytes(weir, "eth2")?;
        lab.wait("a megabyte to go through FRR", || {
            Transfer::run(&lab, &transfers, 1)?;
            ensure!(sent_bytes(weir, "eth2")? > before + 1_000_000, "{:?}", wishes(weir));
            Ok(())
        })?;
        lab.wait("the traffic to return", || same(wishes(weir)?.len(), 0))?;
    }
    lab.wait("an empty auxiliary FIB", || same(weir.run("ip route show table 179")?, ""))
}
