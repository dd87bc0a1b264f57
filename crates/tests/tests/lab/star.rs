//! The lab that most tests use: Weir in AS 64512, with a scripted peer at the end of each link.
//!
//! On link N, Weir is 10.0.N.1 and the peer 10.0.N.2. An external peer is in AS 64600 + N.

use std::fmt::Debug;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::Deref;

use anyhow::{Context, Result, ensure};
use ipnet::{IpNet, Ipv4Net};
use serde_json::Value;
use weir_lab::peer::{Attributes, Connection, Nlri, Open, PORT, Peer, code};
use weir_lab::router::kernel::{self, PROTOCOL};
use weir_lab::router::{Router, Weir};
use weir_lab::{Lab, Node, NodeSpec, Topology};

pub(crate) const LOCAL_AS: u32 = 64512;
/// Prefixes to announce.
pub(crate) const A: &str = "192.0.2.0/24";
pub(crate) const B: &str = "198.51.100.0/24";
pub(crate) const C: &str = "203.0.113.0/24";
pub(crate) const SIX: &str = "2001:db8:a000::/48";

pub(crate) fn asn(link: u8) -> u32 {
    64600 + u32::from(link)
}

pub(crate) fn address(link: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, 0, link, 2)
}

pub(crate) fn ip(text: &str) -> IpAddr {
    text.parse().expect("the test gives an address")
}

/// Where the peer on a link finds Weir.
pub(crate) fn weir_on(link: u8) -> SocketAddr {
    ([10, 0, link, 1], PORT).into()
}

/// A whole configuration. Top-level keys go in the first part.
pub(crate) fn config(parts: &[&str]) -> String {
    format!(
        "asn = {LOCAL_AS}\nrouter-id = '10.0.0.1'\n{}\n\
         [group.lab]\npassive = true\nimport = 'accept'\nexport = 'accept'\nfamilies = ['ipv4', 'ipv6']\n",
        parts.join("\n")
    )
}

/// A neighbor that Weir waits for and exchanges everything with, unless `keys` say otherwise.
pub(crate) fn neighbor(address: impl ToString, asn: u32, keys: &str) -> String {
    format!("[[neighbor]]\naddress = '{}'\nasn = {asn}\ngroup = 'lab'\n{keys}\n", address.to_string())
}

pub(crate) fn ebgp(link: u8, keys: &str) -> String {
    neighbor(address(link), asn(link), keys)
}

pub(crate) fn ibgp(link: u8, keys: &str) -> String {
    neighbor(address(link), LOCAL_AS, keys)
}

/// The OPEN of the external peer on a link.
pub(crate) fn external(link: u8) -> Open {
    Open::new(asn(link), address(link))
}

pub(crate) fn internal(link: u8) -> Open {
    Open::new(LOCAL_AS, address(link))
}

/// A route from the external peer on a link, which it learned along `path`.
pub(crate) fn via(link: u8, path: &[u32]) -> Attributes {
    Attributes::new(&[&[asn(link)], path].concat(), address(link).into())
}

/// A route from an internal peer.
pub(crate) fn inside(next_hop: &str, path: &[u32]) -> Attributes {
    Attributes::new(path, ip(next_hop)).with_words(code::LOCAL_PREF, &[100])
}

pub(crate) fn community(high: u32, low: u32) -> u32 {
    high << 16 | low
}

/// The host route with this number, in 100.64.0.0/10.
pub(crate) fn host(number: u32) -> Nlri {
    (Ipv4Net::new_assert((0x6440_0000 + number).into(), 32).into(), None)
}

/// Fails with both values unless they are equal. Unlike an assertion, it can be waited on.
pub(crate) fn same<T: PartialEq<U> + Debug, U: Debug>(found: T, wanted: U) -> Result<()> {
    ensure!(found == wanted, "found {found:?}, wanted {wanted:?}");
    Ok(())
}

fn sorted(prefixes: &[&str]) -> Result<Vec<IpNet>> {
    let mut prefixes = prefixes.iter().map(|prefix| prefix.parse()).collect::<Result<Vec<_>, _>>()?;
    prefixes.sort();
    Ok(prefixes)
}

/// A lab with the nodes `weir` and `peers`.
pub(crate) struct Star(pub(crate) Lab);

impl Deref for Star {
    type Target = Lab;

    fn deref(&self) -> &Lab {
        &self.0
    }
}

impl Star {
    pub(crate) fn up(links: u8, parts: &[&str]) -> Result<Self> {
        let nodes = Topology::new("star").node("weir", Weir.spec(&config(parts))).node("peers", NodeSpec::host());
        Self::of((1..=links).fold(nodes, |topology, link| topology.link(link, "weir", "peers")))
    }

    pub(crate) fn of(topology: Topology) -> Result<Self> {
        let star = Self(Lab::up(topology)?);
        star.settle()?;
        Ok(star)
    }

    pub(crate) fn weir(&self) -> &Node {
        &self["weir"]
    }

    /// Runs commands of `ip`, one on each line, where Weir runs.
    pub(crate) fn ip(&self, commands: &str) -> Result<()> {
        self.weir().write("/run/batch", format!("{commands}\n"))?;
        self.weir().run("ip -batch /run/batch").map(drop)
    }

    pub(crate) fn reload(&self, parts: &[&str]) -> Result<()> {
        Weir.reload(self.weir(), &config(parts))
    }

    pub(crate) fn show(&self, what: &str) -> Result<Value> {
        Weir.show(self.weir(), what)
    }

    /// What Weir says of the neighbor on a link.
    pub(crate) fn neighbor(&self, link: u8) -> Result<Value> {
        Weir.neighbor(self.weir(), &address(link).to_string())
    }

    pub(crate) fn join(&self, link: u8, open: &Open) -> Result<Peer> {
        Peer::connect(self, &self["peers"], weir_on(link), open)
    }

    /// Connects the external peers of links 1 to N.
    pub(crate) fn externals<const N: usize>(&self) -> Result<[Peer; N]> {
        let peers = (1..=N as u8).map(|link| self.join(link, &external(link))).collect::<Result<Vec<_>>>()?;
        peers.try_into().ok().context("one peer for each link")
    }

    /// A TCP connection to Weir on which nothing is said yet.
    pub(crate) fn dial(&self, link: u8) -> Result<Connection> {
        Connection::dial(Connection::socket(&self["peers"], weir_on(link))?, weir_on(link))
    }

    fn idle(&self) -> Result<()> {
        same(&self.show("status")?["idle"], true)
    }

    /// Waits until Weir answers and has no work left.
    pub(crate) fn settle(&self) -> Result<()> {
        self.wait("Weir to be idle", || self.idle())
    }

    /// Waits until something holds both before and after Weir is seen to be idle, and so is no passing state.
    pub(crate) fn finally(&self, what: &str, check: impl Fn() -> Result<()>) -> Result<()> {
        self.wait(what, || check().and_then(|()| self.idle()).and_then(|()| check()))
    }

    /// Waits until Weir's accepted paths are for exactly these prefixes.
    pub(crate) fn holds(&self, prefixes: &[&str]) -> Result<()> {
        let wanted = sorted(prefixes)?;
        self.finally("Weir's routes", || {
            let mut found: Vec<_> = Weir.paths(self.weir())?.iter().map(|path| path.prefix).collect();
            found.sort();
            same(&found, &wanted)
        })
    }

    /// Waits until a peer has paths for exactly these prefixes, and Weir has sent it no others that are on their way.
    pub(crate) fn hears(&self, peer: &Peer, prefixes: &[&str]) -> Result<()> {
        let wanted = sorted(prefixes)?;
        self.finally(&format!("the routes of {}", peer.address), || {
            same(&peer.heard().end, &None)?;
            same(&peer.heard().routes.keys().map(|nlri| nlri.0).collect::<Vec<_>>(), &wanted)?;
            same(&Weir.neighbor(self.weir(), &peer.address.to_string())?["advertised"], wanted.len())
        })
    }

    /// Waits until a peer has this many paths.
    pub(crate) fn hears_many(&self, peer: &Peer, count: usize) -> Result<()> {
        self.finally(&format!("the routes of {}", peer.address), || {
            let heard = peer.heard();
            same((heard.routes.len(), &heard.end), (count, &None))
        })
    }

    /// Waits until a peer has a path for `prefix` that passes `check`, and returns it.
    pub(crate) fn hears_that(
        &self,
        peer: &Peer,
        prefix: &str,
        check: impl Fn(&Attributes) -> Result<()>,
    ) -> Result<Attributes> {
        let wanted: IpNet = prefix.parse()?;
        self.wait(&format!("{prefix} at {}", peer.address), || {
            let heard = peer.heard();
            let found = heard.routes.range((wanted, None)..=(wanted, Some(u32::MAX))).next();
            let (_, attributes) =
                found.with_context(|| format!("it has not come; the session's end: {:?}", heard.end))?;
            check(attributes).map(|()| attributes.clone())
        })
    }

    /// Waits until a peer has a route with this AS path, and returns it.
    pub(crate) fn hears_path(&self, peer: &Peer, prefix: &str, path: &[u32]) -> Result<Attributes> {
        self.hears_that(peer, prefix, |route| same(route.as_path()?, path))
    }

    /// Waits until a peer's session has ended, and returns the NOTIFICATIONs that it got.
    pub(crate) fn ends(&self, peer: &Peer) -> Result<Vec<Vec<u8>>> {
        self.wait(&format!("the end of the session of {}", peer.address), || {
            let heard = peer.heard();
            heard.end.as_ref().map(|_| heard.notifications.clone()).context("it is still up")
        })
    }

    /// Waits until the last error of the neighbor on a link has these words, in any case, and sees that the log does.
    pub(crate) fn blames(&self, link: u8, words: &str) -> Result<()> {
        self.wait("the reason that a session fell", || {
            let said = self.neighbor(link)?["last_error"].to_string();
            ensure!(said.to_lowercase().contains(words), "{said} lacks `{words}`");
            ensure!(self.weir().log().to_lowercase().contains(words), "the log lacks `{words}`");
            Ok(())
        })
    }

    /// Waits until Weir's routes in the kernel are exactly these, each with the links whose peers it leads to.
    pub(crate) fn forwards(&self, routes: &[(&str, &[u8])]) -> Result<()> {
        let mut wanted = kernel::Table::new();
        for (prefix, links) in routes {
            let hop = |link: &u8| match prefix.contains(':') {
                true => format!("2001:db8:{link}::2 eth{link}"),
                false => format!("10.0.{link}.2 eth{link}"),
            };
            wanted.insert(prefix.parse()?, links.iter().map(hop).collect());
        }
        self.finally("the kernel's routes", || same(&self.kernel()?, &wanted))
    }

    /// Weir's routes in the kernel's main table.
    pub(crate) fn kernel(&self) -> Result<kernel::Table> {
        kernel::routes(self.weir(), &format!("proto {PROTOCOL}"))
    }

    /// Waits until a network counter of a node, named as by `nstat`, is above zero.
    pub(crate) fn counts(&self, node: &str, counter: &str) -> Result<()> {
        self.wait(counter, || {
            ensure!(self[node].run(&format!("nstat --ignore --noupdate {counter}"))?.contains(counter), "it is zero");
            Ok(())
        })
    }
}
