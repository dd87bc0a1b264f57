//! FRR, through `vtysh`.

use std::net::IpAddr;

use anyhow::Result;
use serde_json::Value;

use super::{Path, Router, address, items, number, numbers};
use crate::{Node, NodeSpec};

const CONFIG: &str = "/etc/frr/bgpd.conf";
/// The zebra of FRR 8.4 can miss, for good, an address that arrives while it starts, so it waits for them.
const ZEBRA: &str = "until [ -e /run/addressed ]; do sleep 0.1; done; /usr/lib/frr/zebra -d -f /dev/null";
const BGPD: &str = "/usr/lib/frr/bgpd --log stdout --log-level informational";

/// The FRR that is installed.
pub struct Frr;

impl Frr {
    /// A node that runs `bgpd` without `zebra`: it forwards nothing and takes every next hop as reachable.
    pub fn without_zebra(&self, config: &str) -> NodeSpec {
        self.spec(config).cmd(&format!("{BGPD} --no_zebra"))
    }

    /// A node that also runs `bfdd`, whose profile `weir` has this interval.
    pub fn with_bfd(&self, config: &str, milliseconds: u32, multiplier: u8) -> NodeSpec {
        let profile =
            format!("bfd\n profile weir\n  receive-interval {milliseconds}\n  transmit-interval {milliseconds}\n")
                + &format!("  detect-multiplier {multiplier}\n");
        let start = format!("sh -c '{ZEBRA} && /usr/lib/frr/bfdd -d && exec {BGPD}'");
        self.spec(config).file("/etc/frr/bfdd.conf", profile).cmd(&start)
    }
}

impl Router for Frr {
    fn spec(&self, config: &str) -> NodeSpec {
        let start = format!("sh -c '{ZEBRA} && exec {BGPD}'");
        NodeSpec::host().file(CONFIG, config).cmd(&start).exec("touch /run/addressed")
    }

    /// FRR adds these lines to what it has: to remove one, give it with `no`.
    fn reload(&self, node: &Node, config: &str) -> Result<()> {
        node.write("/run/frr/change.conf", config)?;
        node.run("vtysh -f /run/frr/change.conf").map(drop)
    }

    fn established(&self, node: &Node) -> Result<Vec<IpAddr>> {
        let neighbors: Value = node.json("vtysh -d bgpd -c 'show bgp neighbors json'")?;
        let up = members(&neighbors).filter(|(_, neighbor)| neighbor["bgpState"] == "Established");
        Ok(up.filter_map(|(address, _)| address.parse().ok()).collect())
    }

    fn paths(&self, node: &Node) -> Result<Vec<Path>> {
        let mut paths = Vec::new();
        for family in ["ipv4", "ipv6"] {
            let table: Value = node.json(&format!("vtysh -d bgpd -c 'show bgp {family} unicast json'"))?;
            for (prefix, entries) in members(&table["routes"]) {
                let prefix = prefix.parse()?;
                paths.extend(items(entries).map(|path| Path {
                    prefix,
                    best: path["bestpath"] == true,
                    next_hop: address(&path["nexthops"][0]["ip"]),
                    as_path: numbers(path["path"].as_str().unwrap_or_default()),
                    local_pref: number(&path["locPrf"]),
                    med: number(&path["metric"]),
                }));
            }
        }
        Ok(paths)
    }
}

fn members(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}
