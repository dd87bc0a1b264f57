//! Weir as a controller of outbound traffic.
//!
//! Most tests give it a scripted border on link 1, which has six prefixes over each of the links `a`, `b` and `c`.
//! BGP prefers `a` for all of them, so with equal demand two belong on each link.

mod advice;
mod backups;
mod borders;
mod demand;
mod operating;
mod steering;

use std::collections::BTreeMap;
use std::net::IpAddr;

use anyhow::{Result, ensure};
use ipnet::IpNet;
use serde_json::{Value, json};
use weir_lab::peer::{Attributes, Peer, code};
use weir_lab::router::{Router, Weir};
use weir_lab::{Node, NodeSpec, Topology};

use crate::star::{LOCAL_AS, Star, ibgp, inside, internal, ip, same, weir_on};

const PREFIXES: [&str; 6] =
    ["100.64.0.0/24", "100.64.1.0/24", "100.64.2.0/24", "100.64.3.0/24", "100.64.4.0/24", "2001:db8:a000::/48"];
const MARKER: [u32; 3] = [LOCAL_AS, 179, 1];
const APPLY: &str = "[te.egress]\nmode = 'apply'";

/// The links, and the border as a neighbor.
fn basis(border_keys: &str) -> String {
    let link = |(number, name)| {
        format!(
            "[[link]]\nname = '{name}'\nnext-hops = ['172.16.{number}.1', '2001:db8:f{number}::1']\ncapacity = '100Gbps'\n"
        )
    };
    let links: String = (1..).zip(["a", "b", "c"]).map(link).collect();
    format!("[kernel]\ninstall = false\n{links}{}", ibgp(1, &format!("add-path = {{ receive = true }}\n{border_keys}")))
}

/// The provider's address on exit 1, 2 or 3, which are the links `a`, `b` and `c`.
fn next_hop(prefix: &str, exit: u32) -> String {
    if prefix.contains(':') { format!("2001:db8:f{exit}::1") } else { format!("172.16.{exit}.1") }
}

/// The border's path over an exit. The MED makes BGP prefer the lower exits, and the paths are otherwise level.
fn path(prefix: &str, exit: u32) -> Attributes {
    inside(&next_hop(prefix, exit), &[64500, exit])
        .with_words(code::MED, &[10 * exit])
        .with_words(code::COMMUNITIES, &[exit])
}

fn offer_all(border: &Peer, path: impl Fn(&str, u32) -> Attributes) -> Result<()> {
    for prefix in PREFIXES {
        (1..=3).try_for_each(|exit| border.announce(&format!("{prefix}#{exit}"), &path(prefix, exit)))?;
    }
    Ok(())
}

/// Connects the border, and waits until Weir has its paths.
fn border(star: &Star) -> Result<Peer> {
    let border = star.join(1, &internal(1).with_add_path())?;
    offer_all(&border, path)?;
    star.finally("the border's paths", || same(&star.neighbor(1)?["accepted"], 18))?;
    Ok(border)
}

/// A controller with these further parts of configuration, and its border.
fn controller(parts: &[&str]) -> Result<(Star, Peer)> {
    let star = Star::up(3, &[&basis(""), &parts.join("\n")])?;
    let border = border(&star)?;
    Ok((star, border))
}

/// A standby, as `weir`, with the border on link 1, and the first controller with it on link 2. They meet on link 3.
fn pair(standby: &str, first: &str) -> Result<(Star, Peer, Peer)> {
    let nodes = Topology::new("standby")
        .node("weir", Weir.spec(standby))
        .node("first", Weir.spec(&first.replace("10.0.0.1", "10.0.0.2")))
        .node("peers", NodeSpec::host());
    let star = Star::of(nodes.link(1, "weir", "peers").link(2, "first", "peers").link(3, "weir", "first"))?;
    let of_standby = border(&star)?;
    let of_first = Peer::connect(&star, &star["peers"], weir_on(2), &internal(2).with_add_path())?;
    offer_all(&of_first, path)?;
    star.wait("the first one's paths", || same(&Weir.neighbor(&star["first"], "10.0.2.2")?["accepted"], 18))?;
    says(&star, "as a standby")?;
    Ok((star, of_standby, of_first))
}

/// Posts the same demand for each prefix.
fn post_demand(weir: &Node) -> Result<()> {
    let rows = PREFIXES.map(|prefix| json!({"prefix": prefix, "bytes": 1_000_000}));
    Weir.post(weir, "traffic", &json!({"outbound": rows})).map(drop)
}

/// Posts demand and decides on it, and returns the report.
fn decide(weir: &Node) -> Result<Value> {
    post_demand(weir)?;
    weir.json("weir --json te run")
}

fn is_steering(route: &Attributes) -> bool {
    route.words(code::LARGE_COMMUNITIES) == MARKER
}

/// The steering routes that a peer has, each with its exit.
type Steered = BTreeMap<IpNet, (u32, Attributes)>;

fn steered(peer: &Peer) -> Steered {
    let exit = |prefix: IpNet, hop: Option<IpAddr>| {
        (1..=3).find(|&exit| hop == Some(ip(&next_hop(&prefix.to_string(), exit)))).unwrap_or(0)
    };
    let heard = peer.heard();
    let marked = heard.routes.iter().filter(|(_, route)| is_steering(route));
    marked.map(|((prefix, _), route)| (*prefix, (exit(*prefix, route.next_hop()), route.clone()))).collect()
}

/// Waits until the steering routes of a peer lead to these exits, given in order, and returns them.
fn hears_steering(star: &Star, peer: &Peer, exits: &[u32]) -> Result<Steered> {
    star.finally("the steering", || {
        let mut found: Vec<_> = steered(peer).values().map(|(exit, _)| *exit).collect();
        found.sort_unstable();
        same(&peer.heard().end, &None)?;
        same(found, exits)
    })?;
    Ok(steered(peer))
}

/// Decides, and waits for the four moves that balance the links.
fn balance(star: &Star, border: &Peer) -> Result<Steered> {
    decide(star.weir())?;
    hears_steering(star, border, &[2, 2, 3, 3])
}

/// Waits until `weir show steering` has these words.
fn says(star: &Star, words: &str) -> Result<()> {
    star.wait(words, || {
        let report = star.weir().run("weir show steering")?;
        ensure!(report.contains(words), "{report}");
        Ok(())
    })
}

/// The members of a JSON array, by one of their fields.
fn column(rows: &Value, field: &str) -> Vec<Value> {
    rows.as_array().into_iter().flatten().map(|row| row[field].clone()).collect()
}
