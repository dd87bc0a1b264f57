//! Weir, through its command line.

use std::io::{self, Write};
use std::net::IpAddr;
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, ensure};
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

    /// Posts JSON to `/v1/ROUTE` of the API, and returns the answer. A refusal is an error.
    pub fn post(&self, node: &Node, route: &str, body: &Value) -> Result<Value> {
        let (mut socket, body) = (UnixStream::connect(node.path("/run/weir/weir.sock")?)?, body.to_string());
        write!(socket, "POST /v1/{route} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len())?;
        let response = io::read_to_string(socket)?;
        let (head, answer) = response.split_once("\r\n\r\n").context("the answer is not HTTP")?;
        ensure!(head.split(' ').nth(1) == Some("200"), "{answer}");
        Ok(serde_json::from_str(answer)?)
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
