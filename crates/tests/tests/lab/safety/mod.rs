//! What Weir does with strangers, with too much of anything, and when the machine under it fails.

mod access;
mod faults;
mod limits;

use std::fs;

use anyhow::{Context, Result, ensure};
use weir_lab::router::{Router, Weir};
use weir_lab::{Node, NodeSpec, Topology};

use crate::star::{Star, config};

/// A star whose daemon is started by `wrapper`, on a node that `prepare` has added to.
fn wrapped(links: u8, wrapper: &str, parts: &[&str], prepare: impl Fn(NodeSpec) -> NodeSpec) -> Result<Star> {
    let weir = prepare(Weir.spec(&config(parts)).cmd(&format!("{wrapper} weir run")));
    let nodes = Topology::new("star").node("weir", weir).node("peers", NodeSpec::host());
    Star::of((1..=links).fold(nodes, |topology, link| topology.link(link, "weir", "peers")))
}

/// What a command says as it fails.
fn complaint(node: &Node, line: &str) -> Result<String> {
    let output = node.output(line)?;
    ensure!(output.status.code() == Some(1), "`{line}` gave {output:?}");
    Ok(String::from_utf8(output.stderr)?)
}

fn logs(star: &Star, words: &str) -> Result<()> {
    star.wait(words, || star.weir().log().contains(words).then_some(()).context("it is not in the log"))
}

fn state_file(star: &Star) -> Result<serde_json::Value> {
    Ok(serde_json::from_slice(&fs::read(star.weir().path("/var/lib/weir/te.json")?)?)?)
}
