//! OpenBGPD, through `bgpctl`.

use std::net::IpAddr;

use anyhow::{Context, Result};
use serde_json::Value;

use super::{Path, Router, address, items, number, numbers};
use crate::{Node, NodeSpec};

const CONFIG: &str = "/etc/bgpd.conf";

/// The OpenBGPD that is installed.
pub struct OpenBgpd;

impl Router for OpenBgpd {
    /// It insists on changing its groups, which a user namespace forbids and `fakeroot` pretends to do.
    fn spec(&self, config: &str) -> NodeSpec {
        NodeSpec::host()
            .file(CONFIG, config)
            .file("/etc/passwd", "root:x:0:0::/run:/bin/sh\n_openbgpd:x:0:0::/run/openbgpd:/bin/sh\n")
            .file("/run/openbgpd/empty", "")
            .cmd(&format!("fakeroot /usr/sbin/bgpd -d -v -f {CONFIG}"))
    }

    fn reload(&self, node: &Node, config: &str) -> Result<()> {
        node.write(CONFIG, config)?;
        node.run("bgpctl reload").map(drop)
    }

    fn established(&self, node: &Node) -> Result<Vec<IpAddr>> {
        let answer: Value = node.json("bgpctl -j show neighbor")?;
        let up = items(&answer["neighbors"]).filter(|neighbor| neighbor["state"] == "Established");
        Ok(up.filter_map(|neighbor| address(&neighbor["remote_addr"])).collect())
    }

    fn paths(&self, node: &Node) -> Result<Vec<Path>> {
        let answer: Value = node.json("bgpctl -j show rib")?;
        let path = |path: &Value| {
            Ok(Path {
                prefix: path["prefix"].as_str().context("a path has no prefix")?.parse()?,
                best: path["best"] == true,
                next_hop: address(&path["exit_nexthop"]),
                as_path: numbers(path["aspath"].as_str().unwrap_or_default()),
                local_pref: number(&path["localpref"]),
                med: number(&path["metric"]),
            })
        };
        items(&answer["rib"]).map(path).collect()
    }
}
