//! The routing daemons of a lab, and the kernel, as data.

mod bird;
mod frr;
mod gobgp;
pub mod kernel;
mod openbgpd;
mod weir;

use std::net::IpAddr;

use anyhow::Result;
use ipnet::IpNet;

pub use bird::Bird;
pub use frr::Frr;
pub use gobgp::GoBgp;
pub use openbgpd::OpenBgpd;
pub use weir::Weir;

use crate::{Node, NodeSpec};

/// A BGP path, in the terms that every daemon can show.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Path {
    pub prefix: IpNet,
    pub best: bool,
    /// The global one, where there are two.
    pub next_hop: Option<IpAddr>,
    /// The AS numbers in order, those of sets included.
    pub as_path: Vec<u32>,
    pub local_pref: Option<u32>,
    pub med: Option<u32>,
}

/// What every daemon can be asked, given the node that runs it.
pub trait Router {
    /// A node that runs the daemon with this configuration.
    fn spec(&self, config: &str) -> NodeSpec;

    /// Replaces the configuration of the running daemon.
    fn reload(&self, node: &Node, config: &str) -> Result<()>;

    /// The neighbors whose sessions are established.
    fn established(&self, node: &Node) -> Result<Vec<IpAddr>>;

    /// Every BGP path of both families.
    fn paths(&self, node: &Node) -> Result<Vec<Path>>;
}

/// The numbers in a text, whatever stands between them.
fn numbers(text: &str) -> Vec<u32> {
    text.split(|letter: char| !letter.is_ascii_digit()).filter_map(|word| word.parse().ok()).collect()
}

fn number(value: &serde_json::Value) -> Option<u32> {
    value.as_u64()?.try_into().ok()
}

fn address(value: &serde_json::Value) -> Option<IpAddr> {
    value.as_str()?.parse().ok()
}

/// The members of a JSON array, and none of anything else.
fn items(value: &serde_json::Value) -> impl Iterator<Item = &serde_json::Value> {
    value.as_array().into_iter().flatten()
}
