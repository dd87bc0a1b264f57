//! GoBGP, through `gobgp`.

use std::collections::BTreeMap;
use std::net::IpAddr;

use anyhow::Result;
use ipnet::IpNet;
use serde_json::Value;

use super::{Path, Router, address, items, number};
use crate::peer::code;
use crate::{Node, NodeSpec, Signal};

const CONFIG: &str = "/etc/gobgpd.conf";
/// The state's number in GoBGP's API.
const ESTABLISHED: u8 = 6;

/// The GoBGP that is installed.
pub struct GoBgp;

impl Router for GoBgp {
    fn spec(&self, config: &str) -> NodeSpec {
        NodeSpec::host().file(CONFIG, config).cmd(&format!("gobgpd --log-plain --pprof-disable -f {CONFIG}"))
    }

    fn reload(&self, node: &Node, config: &str) -> Result<()> {
        node.write(CONFIG, config)?;
        node.signal(Signal::HUP)
    }

    fn established(&self, node: &Node) -> Result<Vec<IpAddr>> {
        let neighbors: Value = node.json("gobgp --json neighbor")?;
        let up = items(&neighbors).filter(|neighbor| neighbor["state"]["session_state"] == ESTABLISHED);
        Ok(up.filter_map(|neighbor| address(&neighbor["state"]["neighbor_address"])).collect())
    }

    fn paths(&self, node: &Node) -> Result<Vec<Path>> {
        let mut paths = Vec::new();
        for family in ["ipv4", "ipv6"] {
            let table: BTreeMap<IpNet, Vec<Value>> = node.json(&format!("gobgp --json global rib -a {family}"))?;
            for (prefix, entries) in table {
                paths.extend(entries.iter().map(|path| {
                    let attribute =
                        |code: u8| items(&path["attrs"]).find(|entry| entry["type"] == code).unwrap_or(&Value::Null);
                    let next_hop = |code| address(&attribute(code)["nexthop"]);
                    let segments = items(&attribute(code::AS_PATH)["as_paths"]);
                    Path {
                        prefix,
                        best: path["best"] == true,
                        next_hop: next_hop(code::NEXT_HOP).or(next_hop(code::MP_REACH)),
                        as_path: segments.flat_map(|segment| items(&segment["asns"])).filter_map(number).collect(),
                        local_pref: number(&attribute(code::LOCAL_PREF)["value"]),
                        med: number(&attribute(code::MED)["metric"]),
                    }
                }));
            }
        }
        Ok(paths)
    }
}
