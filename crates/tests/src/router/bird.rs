//! BIRD, through `birdc`.

use std::net::IpAddr;

use anyhow::{Context, Result, ensure};

use super::{Path, Router, numbers};
use crate::{Node, NodeSpec};

const CONFIG: &str = "/etc/bird/bird.conf";

/// The BIRD that is installed.
pub struct Bird;

impl Router for Bird {
    fn spec(&self, config: &str) -> NodeSpec {
        NodeSpec::host().file(CONFIG, config).cmd(&format!("bird -f -c {CONFIG}"))
    }

    fn reload(&self, node: &Node, config: &str) -> Result<()> {
        node.write(CONFIG, config)?;
        let answer = node.run("birdc configure")?;
        ensure!(answer.contains("Reconfigur"), "{answer}");
        Ok(())
    }

    fn established(&self, node: &Node) -> Result<Vec<IpAddr>> {
        let protocols = node.run("birdc show protocols all")?;
        let up = protocols.split("BGP state:").filter(|session| session.trim_start().starts_with("Established"));
        let neighbor = |session: &str| {
            session.split_once("Neighbor address:")?.1.trim_start().split(['\n', '%']).next()?.parse().ok()
        };
        up.map(|session| neighbor(session).context("a session has no neighbor")).collect()
    }

    fn paths(&self, node: &Node) -> Result<Vec<Path>> {
        let mut paths: Vec<Path> = Vec::new();
        for line in node.run("birdc show route all where source = RTS_BGP")?.lines() {
            if let Some(((name, value), path)) = line.trim_start().split_once(": ").zip(paths.last_mut()) {
                match name {
                    "BGP.next_hop" => path.next_hop = value.split(' ').next().and_then(|word| word.parse().ok()),
                    "BGP.as_path" => path.as_path = numbers(value),
                    "BGP.local_pref" => path.local_pref = value.parse().ok(),
                    "BGP.med" => path.med = value.parse().ok(),
                    _ => {}
                }
            } else if !line.starts_with('\t') && line.contains(" [") {
                // Only the first path of a prefix names it.
                let named = line.split(' ').next().and_then(|word| word.parse().ok());
                let prefix = named.or(paths.last().map(|path| path.prefix)).context("a path has no prefix")?;
                let best = line.contains("] * ");
                paths.push(Path { prefix, best, next_hop: None, as_path: Vec::new(), local_pref: None, med: None });
            }
        }
        Ok(paths)
    }
}
