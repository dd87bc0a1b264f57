//! Weir, through its command line.

use std::net::IpAddr;

use anyhow::{Context, Result};
use serde_json::Value;

use super::{Path, Router, address, items, number, numbers};
use crate::{Node, NodeSpec};

/// The `weir` of this build.
pub struct Weir;

impl Weir {
    /// Where a node keeps the configuration.
    pub const CONFIG: &str = "/etc/weir/weir.toml";

    /// The answer of `weir show WHAT`.
    pub fn show(&self, node: &Node, what: &str) -> Result<Value> {
        node.json(&format!("weir --json show {what}"))
    }

    /// One entry of `weir show neighbors`.
    pub fn neighbor(&self, node: &Node, address: &str) -> Result<Value> {
        let neighbors = self.show(node, "neighbors")?;
        let found = items(&neighbors).find(|neighbor| neighbor["address"] == address);
        found.cloned().with_context(|| format!("no neighbor {address} in {neighbors}"))
    }
}

impl Router for Weir {
    fn spec(&self, config: &str) -> NodeSpec {
        NodeSpec::host().file(Self::CONFIG, config).cmd(&format!("weir run --config {}", Self::CONFIG))
    }

    fn reload(&self, node: &Node, config: &str) -> Result<()> {
        node.write(Self::CONFIG, config)?;
        node.run("weir reload").map(drop)
    }

    fn established(&self, node: &Node) -> Result<Vec<IpAddr>> {
        let neighbors = self.show(node, "neighbors")?;
        let up = items(&neighbors).filter(|neighbor| neighbor["state"] == "established");
        Ok(up.filter_map(|neighbor| address(&neighbor["address"])).collect())
    }

    fn paths(&self, node: &Node) -> Result<Vec<Path>> {
        let mut paths = Vec::new();
        for route in items(&self.show(node, "routes")?) {
            let prefix = route["prefix"].as_str().context("a route has no prefix")?.parse()?;
            paths.extend(items(&route["paths"]).map(|path| Path {
                prefix,
                best: path["best"] == true,
                next_hop: address(&path["next_hop"]),
                as_path: numbers(&path["as_path"].to_string()),
                local_pref: number(&path["local_pref"]),
                med: number(&path["med"]),
            }));
        }
        Ok(paths)
    }
}
