//! Each feature against each of BIRD, FRR, GoBGP and OpenBGPD.
//!
//! ```text
//! near peer --1-- Weir --2-- other daemon --3-- far peer
//! ```
//!
//! Routes go the whole way in both directions. What the other daemon made of them is read from its own command line,
//! and from what it passes on.

mod configs;
mod exabgp;

use anyhow::{Context, Result, ensure};
use weir_lab::peer::{Attributes, Open, PORT, Peer, code};
use weir_lab::router::{Path, Router, Weir};
use weir_lab::{NodeSpec, Topology};

use self::configs::{Feature, Make, PASSWORD, Session};
use crate::star::{A, B, LOCAL_AS, SIX, Star, address, asn, community, config, inside, ip, neighbor, same, via};

const NEAR: u32 = 64601;
const OTHER: u32 = 64602;
const FAR: u32 = 64603;
const WIDE: u32 = 4_200_000_001;

/// How the four are set up.
#[derive(Clone)]
struct Plan {
    /// The AS of the near peer, the other daemon and the far peer.
    asns: [u32; 3],
    /// An address on link N is this, with `N` and the host `H` filled in.
    pattern: &'static str,
    /// Weir's keys for the near peer and the other daemon.
    keys: [String; 2],
    policies: &'static str,
    /// The other daemon's features towards Weir and the far peer.
    features: [Vec<Feature>; 2],
}

impl Plan {
    fn new(asns: [u32; 3]) -> Self {
        Self { asns, pattern: "10.0.N.H", keys: Default::default(), policies: "", features: Default::default() }
    }

    fn keys(self, near: &str, other: &str) -> Self {
        Self { keys: [near.into(), other.into()], ..self }
    }

    fn features(self, weir: &[Feature], far: &[Feature]) -> Self {
        Self { features: [weir.into(), far.into()], ..self }
    }

    fn address(&self, link: u8, host: u8) -> String {
        self.pattern.replace('N', &link.to_string()).replace('H', &host.to_string())
    }

    fn weir(&self) -> String {
        let keys = format!("passive = {}\nconnect-retry = '1s'\n", self.features[0].contains(&Feature::Dials));
        let near = neighbor(self.address(1, 2), self.asns[0], &self.keys[0]);
        config(&[&near, &neighbor(self.address(2, 2), self.asns[1], &(keys + &self.keys[1])), self.policies])
    }

    fn other(&self, make: Make) -> String {
        let weir = Session { address: ip(&self.address(2, 1)), asn: LOCAL_AS, features: self.features[0].clone() };
        let far = Session { address: ip(&self.address(3, 2)), asn: self.asns[2], features: self.features[1].clone() };
        make.config(self.asns[1], &[weir, far])
    }

    fn up(&self, make: Make) -> Result<Chain> {
        let other = make.router().spec(&self.other(make)).exec("ip route add 10.0.1.0/24 via 10.0.2.1");
        let topology = Topology::new("interop")
            .node("weir", Weir.spec(&self.weir()).exec("ip route add 10.0.3.0/24 via 10.0.2.2"))
            .node("other", other)
            .node("peers", NodeSpec::host());
        let star = Star::of(topology.link(1, "weir", "peers").link(2, "weir", "other").link(3, "other", "peers"))?;
        let peer = |link, asn| {
            let open = Open::new(asn, address(link));
            let open = if self.features[1].contains(&Feature::AddPaths) { open.with_add_path() } else { open };
            Peer::connect(&star, &star["peers"], (ip(&self.address(link, 1)), PORT).into(), &open)
        };
        Ok(Chain { near: peer(1, self.asns[0])?, far: peer(3, self.asns[2])?, star, make })
    }
}

struct Chain {
    near: Peer,
    far: Peer,
    star: Star,
    make: Make,
}

impl Chain {
    /// Waits until the other daemon has this many paths for a prefix, and returns them.
    fn other_has(&self, prefix: &str, count: usize) -> Result<Vec<Path>> {
        self.star.wait(&format!("{count} paths for {prefix} at the other daemon"), || {
            let mut paths = self.make.router().paths(&self.star["other"])?;
            paths.retain(|path| path.prefix.to_string() == prefix);
            ensure!(paths.len() == count, "it has {paths:?}");
            Ok(paths)
        })
    }

    /// Sends A from the near peer and B from the far one, and returns them as they arrive at the other end.
    fn exchange(&self, near: &Attributes, far: &Attributes) -> Result<[Attributes; 2]> {
        self.near.announce(A, near)?;
        self.far.announce(B, far)?;
        Ok([self.star.hears_that(&self.far, A, |_| Ok(()))?, self.star.hears_that(&self.near, B, |_| Ok(()))?])
    }

    /// Withdraws both, and waits until they are gone everywhere.
    fn withdraw(&self) -> Result<()> {
        self.near.withdraw(A)?;
        self.far.withdraw(B)?;
        self.other_has(A, 0)?;
        self.star.hears(&self.near, &[])?;
        self.star.hears_many(&self.far, 0)?;
        self.star.forwards(&[])
    }

    /// The ports of the connection between the daemons, which change when it is made again.
    fn ports(&self) -> Result<Vec<String>> {
        let sockets = self.star.weir().run("ss --no-header --tcp --numeric state established dst 10.0.2.2")?;
        Ok(sockets.split_whitespace().filter(|word| word.contains(':')).map(str::to_owned).collect())
    }
}

fn ebgp(make: Make) -> Result<()> {
    let chain = Plan::new([NEAR, OTHER, FAR]).up(make)?;
    let tagged = |route: Attributes| {
        route
            .with_words(code::MED, &[50])
            .with_words(code::COMMUNITIES, &[community(64601, 1)])
            .with_words(code::EXTENDED_COMMUNITIES, &[0x0002_fc59, 2])
            .with_words(code::LARGE_COMMUNITIES, &[WIDE, 3, 4])
    };
    let sent = tagged(via(1, &[WIDE]));
    let [out, back] = chain.exchange(&sent, &tagged(via(3, &[WIDE])))?;
    assert_eq!(out.as_path()?, [OTHER, LOCAL_AS, NEAR, WIDE]);
    assert_eq!(back.as_path()?, [LOCAL_AS, OTHER, FAR, WIDE]);
    for code in [code::COMMUNITIES, code::EXTENDED_COMMUNITIES, code::LARGE_COMMUNITIES] {
        assert_eq!([out.value(code), back.value(code)], [sent.value(code); 2], "attribute {code}");
    }
    let seen = &chain.other_has(A, 1)?[0];
    assert_eq!(
        (seen.best, seen.next_hop, &seen.as_path[..]),
        (true, Some(ip("10.0.2.1")), &[LOCAL_AS, NEAR, WIDE][..])
    );
    assert_eq!(seen.med.unwrap_or(0), 0, "a MED crossed two AS borders");
    assert!(make.router().established(&chain.star["other"])?.contains(&ip("10.0.2.1")));
    chain.star.forwards(&[(A, &[1]), (B, &[2])])?;
    chain.withdraw()
}

fn ibgp(make: Make) -> Result<()> {
    let policies = "[[policy.prefer]]\nset = { local-pref = 250 }\naction = 'accept'";
    let chain = Plan { policies, ..Plan::new([NEAR, LOCAL_AS, FAR]) }.keys("import = 'prefer'", "").up(make)?;
    let [out, back] = chain.exchange(&via(1, &[]).with_words(code::MED, &[50]), &via(3, &[]))?;
    assert_eq!([out.as_path()?, back.as_path()?], [[LOCAL_AS, NEAR], [LOCAL_AS, FAR]]);
    let seen = &chain.other_has(A, 1)?[0];
    assert_eq!(seen.as_path, [NEAR]);
    assert_eq!((seen.next_hop, seen.local_pref, seen.med), (Some(ip("10.0.1.2")), Some(250), Some(50)));
    chain.star.forwards(&[(A, &[1]), (B, &[2])])?;
    chain.withdraw()
}

/// Both daemons reflect, so each writes the attributes of reflection and each adds to the other's.
fn reflection(make: Make) -> Result<()> {
    let plan = Plan::new([LOCAL_AS; 3]).keys("route-reflector-client = true", "");
    let chain = plan.features(&[Feature::ReflectorClient], &[Feature::ReflectorClient]).up(make)?;
    let [out, back] = chain.exchange(&inside("10.0.1.2", &[NEAR]), &inside("10.0.3.2", &[FAR]))?;
    let (weir, other) = (0x0a00_0001, 0x0a00_0202);
    for (route, link, clusters) in [(out, 1, [other, weir]), (back, 3, [weir, other])] {
        assert_eq!(route.value(code::ORIGINATOR_ID), address(link).octets());
        assert_eq!((route.next_hop(), route.as_path()?), (Some(address(link).into()), vec![asn(link)]));
        assert_eq!(route.words(code::CLUSTER_LIST), clusters);
    }
    chain.withdraw()
}

fn add_paths(make: Make) -> Result<()> {
    let keys = "add-path = { receive = true, send = 'all' }";
    let plan = Plan::new([NEAR, LOCAL_AS, FAR]).keys(keys, keys);
    let chain = plan.features(&[Feature::AddPaths], &[Feature::AddPaths]).up(make)?;
    for id in 1..=3 {
        chain.near.announce(&format!("{A}#{id}"), &via(1, &[id]))?;
        chain.far.announce(&format!("{B}#{id}"), &via(3, &[id]))?;
    }
    chain.other_has(A, 3)?;
    chain.star.holds(&[A, A, A, B, B, B])?;

    chain.near.withdraw(&format!("{A}#2"))?;
    chain.far.withdraw(&format!("{B}#2"))?;
    chain.star.holds(&[A, A, B, B])?;
    let origins = |paths: Vec<Path>, prefix: &str| {
        let paths = paths.into_iter().filter(|path| path.prefix.to_string() == prefix);
        paths.map(|path| path.as_path[1]).collect::<std::collections::BTreeSet<_>>()
    };
    assert_eq!(origins(chain.other_has(A, 2)?, A), [1, 3].into());
    assert_eq!(origins(Weir.paths(chain.star.weir())?, B), [1, 3].into());

    chain.near.withdraw(&format!("{A}#3"))?;
    chain.far.withdraw(&format!("{B}#3"))?;
    chain.withdraw()
}

fn ipv6(make: Make) -> Result<()> {
    const BACK: &str = "2001:db8:b000::/48";
    let chain = Plan { pattern: "2001:db8:N::H", ..Plan::new([NEAR, OTHER, FAR]) }.up(make)?;
    let Chain { star, near, far, .. } = &chain;
    near.announce(SIX, &Attributes::new(&[NEAR], near.address))?;
    far.announce(BACK, &Attributes::new(&[FAR], far.address))?;
    star.hears_path(far, SIX, &[OTHER, LOCAL_AS, NEAR])?;
    assert_eq!(star.hears_path(near, BACK, &[LOCAL_AS, OTHER, FAR])?.next_hop(), Some(ip("2001:db8:1::1")));
    assert_eq!(chain.other_has(SIX, 1)?[0].next_hop, Some(ip("2001:db8:2::1")));
    star.wait("the kernel's route", || {
        let hops = star.kernel()?.remove(&BACK.parse()?).context("there is none")?;
        // Either of the neighbor's addresses will do.
        ensure!(matches!(&hops[..], [hop] if hop.ends_with("eth2")), "{hops:?}");
        Ok(())
    })?;

    near.withdraw(SIX)?;
    far.withdraw(BACK)?;
    chain.other_has(SIX, 0)?;
    star.hears(near, &[])?;
    star.forwards(&[])
}

fn two_octet_peer(make: Make) -> Result<()> {
    let plan = Plan::new([NEAR, OTHER, FAR]);
    let plan = match make {
        Make::Bird => plan.features(&[Feature::TwoOctet], &[]),
        Make::Frr | Make::GoBgp | Make::OpenBgpd => plan.keys("", "four-octet-as = false"),
    };
    let chain = plan.up(make)?;
    let [out, back] = chain.exchange(&via(1, &[WIDE, 7, WIDE + 1]), &via(3, &[WIDE, 7, WIDE + 1]))?;
    assert_eq!(out.as_path()?, [OTHER, LOCAL_AS, NEAR, WIDE, 7, WIDE + 1]);
    assert_eq!(back.as_path()?, [LOCAL_AS, OTHER, FAR, WIDE, 7, WIDE + 1]);
    assert_eq!(back.flags(code::AS4_PATH), None);
    chain.withdraw()
}

/// Begins with the wrong password, which the listening side's kernel must refuse.
fn md5(make: Make, features: &[Feature], listener: &str) -> Result<()> {
    let plan = Plan::new([NEAR, OTHER, FAR]).keys("", "password = 'wrong'").features(features, &[]);
    let chain = plan.up(make)?;
    chain.star.counts(listener, "TcpExtTCPMD5Failure")?;
    assert_ne!(chain.star.neighbor(2)?["state"], "established");

    Weir.reload(chain.star.weir(), &plan.keys("", &format!("password = '{PASSWORD}'")).weir())?;
    chain.exchange(&via(1, &[]), &via(3, &[]))?;
    chain.withdraw()
}

fn md5_when_weir_dials(make: Make) -> Result<()> {
    md5(make, &[Feature::Password], "other")
}

fn md5_when_weir_listens(make: Make) -> Result<()> {
    md5(make, &[Feature::Password, Feature::Dials], "weir")
}

fn reload(make: Make) -> Result<()> {
    let policies = "[[policy.longer]]\nset = { prepend = [64512, 64512] }\naction = 'accept'";
    let plan = Plan { policies, ..Plan::new([NEAR, OTHER, FAR]) };
    let chain = plan.clone().features(&[Feature::RejectsAll], &[]).up(make)?;
    let Chain { star, near, far, .. } = &chain;
    near.announce(A, &via(1, &[]))?;
    star.finally("the route to be sent", || same(&star.neighbor(2)?["advertised"], 1))?;
    let ports = chain.ports()?;
    assert_eq!(ports.len(), 2);

    // The other daemon opens its filter. BIRD and FRR kept nothing, and have to ask for the route again.
    make.router().reload(&star["other"], &plan.other(make))?;
    chain.other_has(A, 1)?;
    chain.exchange(&via(1, &[]), &via(3, &[]))?;

    let change = |keys| Weir.reload(star.weir(), &plan.clone().keys("", keys).weir());
    change("import = 'reject'\nexport = 'longer'")?;
    star.hears_path(far, A, &[OTHER, LOCAL_AS, LOCAL_AS, LOCAL_AS, NEAR])?;
    star.hears(near, &[])?;
    change("export = 'reject'")?;
    chain.other_has(A, 0)?;
    star.hears(near, &[B])?;
    assert_eq!(chain.ports()?, ports, "the session was reset");
    Ok(())
}

macro_rules! against_each {
    ($($feature:ident),*) => {$(
        mod $feature {
            use super::{Make, Result};

            #[test]
            fn bird() -> Result<()> {
                super::$feature(Make::Bird)
            }

            #[test]
            fn frr() -> Result<()> {
                super::$feature(Make::Frr)
            }

            #[test]
            fn gobgp() -> Result<()> {
                super::$feature(Make::GoBgp)
            }

            #[test]
            fn openbgpd() -> Result<()> {
                super::$feature(Make::OpenBgpd)
            }
        }
    )*};
}

against_each!(
    ebgp,
    ibgp,
    reflection,
    add_paths,
    ipv6,
    two_octet_peer,
    md5_when_weir_dials,
    md5_when_weir_listens,
    reload
);
