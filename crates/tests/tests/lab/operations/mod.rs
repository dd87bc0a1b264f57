//! What operators rely on beyond plain BGP, against the daemons that they run today.
//!
//! Most labs are a [`Star`] in which some links end at a real router, in a node of its own, and the rest at scripted
//! peers. Each feature is looked at from the other side and through Weir's commands, and then again after a reload.

mod lossless;
mod maintenance;
mod monitoring;
mod options;
mod restart;
mod rpki;
mod security;
mod topologies;

use std::fs;

use anyhow::{Result, ensure};
use weir_lab::router::{Bird, Frr, Router, Weir};
use weir_lab::{Node, NodeSpec, Topology};

use crate::star::{LOCAL_AS, Star, asn, config, same};

/// The node at the end of a link that has one to itself.
fn name(link: u8) -> String {
    format!("r{link}")
}

/// Weir with these nodes on its first links, and `scripted` more links to the node `peers`.
fn around(weir: NodeSpec, nodes: impl IntoIterator<Item = NodeSpec>, scripted: u8) -> Topology {
    let (mut topology, mut last) = (Topology::new("operations").node("weir", weir).node("peers", NodeSpec::host()), 0);
    for node in nodes {
        last += 1;
        topology = topology.node(&name(last), node).link(last, "weir", &name(last));
    }
    (last + 1..=last + scripted).fold(topology, |topology, link| topology.link(link, "weir", "peers"))
}

fn lab(parts: &[&str], nodes: impl IntoIterator<Item = NodeSpec>, scripted: u8) -> Result<Star> {
    Star::of(around(Weir.spec(&config(parts)), nodes, scripted))
}

/// A BIRD that dials Weir and exchanges all IPv4 routes with it, in a protocol named `weir`.
#[derive(Clone)]
struct BirdPeer {
    link: u8,
    asn: u32,
    /// What follows the word `neighbor`.
    neighbor: String,
    session: String,
    channel: String,
    rest: String,
    routes: String,
}

impl BirdPeer {
    fn on(link: u8) -> Self {
        let [session, channel, rest, routes] = Default::default();
        Self { link, asn: asn(link), neighbor: format!("10.0.{link}.1 as {LOCAL_AS}"), session, channel, rest, routes }
    }

    fn asn(self, asn: u32) -> Self {
        Self { asn, ..self }
    }

    fn neighbor(self, neighbor: &str) -> Self {
        Self { neighbor: neighbor.into(), ..self }
    }

    fn session(self, options: &str) -> Self {
        Self { session: self.session + options, ..self }
    }

    fn channel(self, options: &str) -> Self {
        Self { channel: self.channel + options, ..self }
    }

    /// Other protocols.
    fn rest(self, text: &str) -> Self {
        Self { rest: self.rest + text, ..self }
    }

    /// A route that it has as if by `path`.
    fn route(self, prefix: &str, path: &[u32]) -> Self {
        self.route_with(prefix, path, "")
    }

    fn route_with(self, prefix: &str, path: &[u32], commands: &str) -> Self {
        let path: String = path.iter().rev().map(|asn| format!("bgp_path.prepend({asn}); ")).collect();
        let route = format!("route {prefix} unreachable {{ bgp_origin = ORIGIN_IGP; {path}{commands} }};\n");
        Self { routes: self.routes + &route, ..self }
    }

    fn config(&self) -> String {
        let Self { link, asn, neighbor, session, channel, rest, routes } = self;
        format!(
            "router id 10.0.{link}.2; log stderr all; protocol device {{}}\n\
             protocol static own {{ ipv4; {routes} }}\n\
             protocol bgp weir {{ local as {asn}; neighbor {neighbor}; {session}\n\
             connect delay time 1; connect retry time 1; error wait time 1, 1;\n\
             ipv4 {{ import all; export all; {channel} }}; }}\n{rest}\n"
        )
    }

    fn spec(&self) -> NodeSpec {
        Bird.spec(&self.config())
    }
}

/// The configuration of an FRR that waits for Weir. `router` and `family` are lines for those two sections.
fn frr_config(link: u8, asn: u32, router: &str, family: &str) -> String {
    format!(
        "router bgp {asn}\nbgp router-id 10.0.{link}.2\nbgp log-neighbor-changes\ncoalesce-time 10\n\
         no bgp ebgp-requires-policy\nno bgp network import-check\n\
         neighbor 10.0.{link}.1 remote-as {LOCAL_AS}\nneighbor 10.0.{link}.1 passive\n{router}\n\
         address-family ipv4 unicast\n{family}\nexit-address-family\nexit\n"
    )
}

fn frr(link: u8, router: &str, family: &str) -> NodeSpec {
    Frr.without_zebra(&frr_config(link, asn(link), router, family))
}

/// Weir's keys for a neighbor that waits for it.
const DIALS: &str = "passive = false\nconnect-retry = '200ms'\n";

/// Fails unless the text has each phrase, or lacks it if it starts with `!`. Any run of white space counts as a space.
fn has(text: &str, phrases: &[&str]) -> Result<()> {
    let flat = text.split_whitespace().collect::<Vec<_>>().join(" ");
    for phrase in phrases {
        let holds = phrase.strip_prefix('!').map_or(flat.contains(phrase), |absent| !flat.contains(absent));
        ensure!(holds, "wanted `{phrase}` of:\n{text}");
    }
    Ok(())
}

impl Star {
    fn router(&self, link: u8) -> &Node {
        &self[&name(link)]
    }

    /// Waits until what a command prints [`has`] the phrases.
    fn prints(&self, node: &Node, command: &str, phrases: &[&str]) -> Result<()> {
        self.wait(&format!("`{command}` in {}", node.name()), || {
            has(&String::from_utf8(node.output(command)?.stdout)?, phrases)
        })
    }

    fn says(&self, command: &str, phrases: &[&str]) -> Result<()> {
        self.prints(self.weir(), &format!("weir {command}"), phrases)
    }

    /// Waits for what BIRD has from Weir for a prefix.
    fn bird_has(&self, link: u8, prefix: &str, phrases: &[&str]) -> Result<()> {
        let command = format!("birdc show route all protocol weir where net = {prefix}");
        self.prints(self.router(link), &command, &[&[prefix], phrases].concat())
    }

    /// Waits until BIRD has exactly these prefixes from Weir.
    fn bird_holds(&self, link: u8, prefixes: &[&str]) -> Result<()> {
        let mut wanted = prefixes.to_vec();
        wanted.sort();
        self.finally(&format!("the routes of {}", name(link)), || {
            let mut found: Vec<_> = Bird.paths(self.router(link))?.iter().map(|it| it.prefix.to_string()).collect();
            found.sort();
            same(found, &wanted[..])
        })
    }

    fn frr_shows(&self, link: u8, what: &str, phrases: &[&str]) -> Result<()> {
        self.prints(self.router(link), &format!("vtysh -d bgpd -c 'show bgp {what}'"), phrases)
    }

    fn sessions(&self, count: usize) -> Result<()> {
        self.wait("the sessions", || same(Weir.established(self.weir())?.len(), count))
    }

    /// The ends of the connections that Weir has, which differ once one is made again.
    fn connections(&self) -> Result<Vec<String>> {
        let sockets = self.weir().run("ss --no-header --tcp --numeric state established")?;
        let mut ends: Vec<_> = sockets.split_whitespace().filter(|word| word.contains(':')).map(Into::into).collect();
        ends.sort();
        Ok(ends)
    }

    /// Sees that `check` passes before and after a reload that changes something else, and that no connection ends.
    fn across_a_reload(&self, check: impl Fn() -> Result<()>) -> Result<()> {
        const OTHER: &str = "\n[[neighbor]]\naddress = '172.31.0.1'\nasn = 65000\npassword = 'x'\nenabled = false\n";
        check()?;
        let (before, file) = (self.connections()?, fs::read_to_string(self.weir().path(Weir::CONFIG)?)?);
        self.weir().write(Weir::CONFIG, file.strip_suffix(OTHER).map_or(file.clone() + OTHER, Into::into))?;
        let said = self.weir().run("weir reload")?;
        ensure!(said.lines().count() == 1 && said.contains("172.31.0.1"), "the reload saw other changes: {said}");
        self.settle()?;
        check()?;
        let after = self.connections()?;
        ensure!(before.iter().all(|end| after.contains(end)), "the reload turned {before:?} into {after:?}");
        Ok(())
    }
}
