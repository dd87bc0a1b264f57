//! Deflection through another border router, as tcpdump sees it.

use std::fs;

use anyhow::{Result, ensure};
use serde_json::json;
use weir_lab::load::{Stream, sent_bytes};
use weir_lab::router::{Router, Weir};
use weir_lab::{Lab, Topology};

use super::wishes;
use crate::data::repository;
use crate::star::{ip, same};

const DESTINATIONS: [&str; 2] = ["198.51.100.1", "2001:db8:a000::1"];
const IPV4_ENDS: [&str; 2] = ["10.0.3.1", "10.0.3.2"];
const IPV6_ENDS: [&str; 2] = ["2001:db8:3::1", "2001:db8:3::2"];

struct Borders {
    lab: Lab,
    _streams: Vec<Stream>,
}

impl Borders {
    /// Either family alone is too much for the head-end's own link.
    fn up() -> Result<Self> {
        let lab = Lab::up(Topology::load(repository("labs/deflection/borders.clab.yml"))?)?;
        lab.wait("a path through each border", || {
            same(Weir.paths(&lab["head"])?.iter().filter(|path| !path.as_path.is_empty()).count(), 4)
        })?;
        let streams = DESTINATIONS.iter().map(|to| Stream::start(&lab["client"], ip(to), 16, 2.4e6));
        Ok(Self { _streams: streams.collect::<Result<_>>()?, lab })
    }

    /// Replaces the keys of the tail-end's `[tunnels]`.
    fn configure_tail(&self, keys: &str) -> Result<()> {
        let config = fs::read_to_string(repository("labs/deflection/tail.toml"))?;
        Weir.reload(&self.lab["tail"], &config.replace(r#"address = ["10.0.3.2", "2001:db8:3::2"]"#, keys))
    }

    /// Waits for a packet at the tail-end that passes a filter, and that tcpdump describes with all these words.
    fn sees(&self, interface: &str, filter: &str, words: &[&str]) -> Result<()> {
        self.lab.wait(&format!("`{filter}` on {interface}"), || {
            let line = format!("timeout 10 tcpdump -Z root --immediate-mode -nt -c 40 -i {interface} {filter}");
            let seen = self.lab["tail"].run(&line)?.replace("\n\t", " ").replace("\n    ", " ");
            ensure!(
                seen.lines().any(|packet| words.iter().all(|word| packet.contains(word))),
                "{words:?} is not in {seen}"
            );
            Ok(())
        })
    }

    /// Both families travel in a tunnel of this kind, and leave by the tail-end's provider.
    fn tunnels_by(&self, kind: &str, [head, tail]: [&str; 2], filter: &str) -> Result<()> {
        self.lab.wait("the tunnel to be in use", || {
            let tunnel = &Weir.show(&self.lab["head"], "tunnels")?[0];
            same(
                json!([tunnel["type"], tunnel["remote"], tunnel["prefixes"], tunnel["links"]]),
                json!([kind, tail, 2, ["wide"]]),
            )
        })?;
        for to in DESTINATIONS {
            let inner = format!("> {to}.9: UDP");
            self.sees("eth3", &format!("src {head} and dst {tail} and {filter}"), &[&inner])?;
            self.sees("eth2", &format!("dst {to}"), &[&inner])?;
        }
        Ok(())
    }
}

#[test]
fn vxlan_gpe_carries_both_families_to_the_other_provider_and_never_back() -> Result<()> {
    let borders = Borders::up()?;
    let (lab, head, tail) = (&borders.lab, &borders.lab["head"], &borders.lab["tail"]);
    borders.configure_tail("address = '10.0.3.2'\ntypes = 'vxlan-gpe'")?;
    borders.tunnels_by("vxlan-gpe", IPV4_ENDS, "udp port 4790")?;
    assert!(tail.run("ip route get 198.51.100.1")?.contains("via 10.0.3.1"), "its own choice leads back");
    assert!(head.run("weir explain 198.51.100.1")?.contains("through vxlan-gpe to 10.0.3.2"));
    assert!(head.run("weir show tunnels")?.contains("vxlan-gpe"));

    // Unaware of either, the head-end goes on sending when it is not admitted, and when the exit is gone.
    let drops_all = |why: &str| {
        lab.wait(why, || {
            let sent = || anyhow::Ok(sent_bytes(tail, "eth2")? + sent_bytes(tail, "eth3")?);
            let before = sent()?;
            tail.run("timeout 10 tcpdump -Z root --immediate-mode -n -c 50 -i eth3 udp port 4790")?;
            ensure!(sent()? < before + 1000, "packets leave the tail-end");
            Ok(())
        })
    };
    borders.configure_tail("address = '10.0.3.2'\ntypes = 'vxlan-gpe'\nhead-ends = '10.0.3.99'")?;
    drops_all("a stranger's packets to be dropped")?;
    borders.configure_tail("address = '10.0.3.2'\ntypes = 'vxlan-gpe'")?;
    borders.tunnels_by("vxlan-gpe", IPV4_ENDS, "udp port 4790")?;
    head.signal(weir_lab::Signal::STOP)?;
    tail.run("weir neighbor 10.0.2.2 down")?;
    drops_all("packets without an exit to be dropped")?;
    head.signal(weir_lab::Signal::CONT)?;
    lab.wait("the deflection to end with its path", || same(wishes(head)?.len(), 0))
}

#[test]
fn ip_in_ip_and_gre_carry_both_families_over_both() -> Result<()> {
    if !weir_lab::kernel_with(weir_lab::TUNNEL_DRIVERS)? {
        return Ok(());
    }
    let borders = Borders::up()?;
    borders.tunnels_by("ip-in-ip", IPV4_ENDS, "( ip proto 4 or ip proto 41 )")?;
    borders.configure_tail("address = '10.0.3.2'\ntypes = ['vxlan-gpe', 'gre']")?;
    borders.tunnels_by("gre", IPV4_ENDS, "ip proto 47")?;
    borders.configure_tail("address = '2001:db8:3::2'")?;
    borders.tunnels_by("ip-in-ip", IPV6_ENDS, "( ip6 protochain 4 or ip6 protochain 41 )")?;
    borders.configure_tail("address = '2001:db8:3::2'\ntypes = 'gre'")?;
    borders.tunnels_by("gre", IPV6_ENDS, "ip6 protochain 47")
}
