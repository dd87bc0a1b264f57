//! Backups in the kernel, and failures that are hidden from iBGP.

use std::net::Ipv4Addr;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use weir_lab::Signal;
use weir_lab::failover::{Backup, Daemon, Detection, Provider, Setup, Testbed};
use weir_lab::peer::{Peer, withdraw};
use weir_lab::router::{Router, Weir};

use crate::star::{A, B, SIX, Star, asn, ebgp, ip, same, via};

const IN_A: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const IN_B: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 1);

/// The interfaces of a prefix's next hops in the kernel, each with whether it is the backup.
pub(crate) fn in_kernel(node: &weir_lab::Node, prefix: &str) -> Result<Value> {
    let explanation: Value = node.json(&format!("weir --json explain {prefix}"))?;
    let hops = explanation["kernel"]["next_hops"].as_array().into_iter().flatten();
    Ok(hops.map(|hop| json!([hop["interface"], hop["weight"] == 0])).collect())
}

#[test]
fn the_next_best_path_is_the_backup() -> Result<()> {
    let neighbors = [1, 2, 3].map(|link| ebgp(link, "")).concat();
    let star = Star::up(3, &[&neighbors])?;
    let peers = star.externals::<3>()?;
    let protects =
        |prefix, wanted: Value| star.finally("the backup", || same(in_kernel(star.weir(), prefix)?, wanted.clone()));
    for (link, path) in [(1, &[1][..]), (3, &[3, 2, 1]), (2, &[2, 1])] {
        let peer = &peers[usize::from(link) - 1];
        peer.announce(A, &via(link, path))?;
        peer.announce(
            SIX,
            &weir_lab::peer::Attributes::new(&[&[asn(link)], path].concat(), ip(&format!("2001:db8:{link}::2"))),
        )?;
    }
    protects(A, json!([["eth1", false], ["eth2", true]]))?;
    protects(SIX, json!([["eth1", false], ["eth2", true]]))?;
    let text = star.weir().run(&format!("weir explain {A}"))?;
    ensure!(text.contains("backup, ready in the kernel") && text.contains("via 10.0.2.2 dev eth2 as backup"), "{text}");

    peers[1].withdraw(A)?;
    protects(A, json!([["eth1", false], ["eth3", true]]))?;
    star.reload(&["[kernel]\nbackup = false", &neighbors])?;
    protects(A, json!([["eth1", false]]))?;
    star.reload(&[&neighbors])?;
    protects(A, json!([["eth1", false], ["eth3", true]]))?;
    star.weir().run("weir neighbor 10.0.1.2 down")?;
    protects(A, json!([["eth3", false]]))?;
    protects(SIX, json!([["eth2", false], ["eth3", true]]))?;
    same(&star.show("status")?["kernel"]["last_error"], &Value::Null)
}

/// Both providers announce `A`, and only the primary `B`.
fn protected(backup: Backup, detection: Detection, keys: &str) -> Result<(Testbed, [Peer; 2])> {
    let testbed =
        Testbed::up(Setup { border: Daemon::Weir, backup, detection, bfd_milliseconds: 300, bfd_multiplier: 3, keys })?;
    let peers = [testbed.connect(Provider::Primary)?, testbed.connect(Provider::Backup)?];
    peers[0].announce(A, &Provider::Primary.route(1))?;
    peers[0].announce(B, &Provider::Primary.route(1))?;
    peers[1].announce(A, &Provider::Backup.route(1))?;
    testbed.start_bfd()?;
    testbed.lab.wait("the backup", || {
        let held = in_kernel(&testbed.lab["border"], A)?;
        let is_tunnel = held[1][0].as_str().is_some_and(|name| name.starts_with("w179-"));
        same((&held[0], &held[1][1], is_tunnel), (&json!(["eth1", false]), &json!(true), backup == Backup::Tunnelled))
    })?;
    if backup == Backup::Tunnelled {
        other_hears(&testbed, &[A, B])?;
    }
    testbed.delivers(IN_A, Provider::Primary)?;
    testbed.delivers(IN_B, Provider::Primary)?;
    Ok((testbed, peers))
}

/// Waits until the other border prefers the first one's path for exactly these prefixes, and returns how many UPDATEs
/// it has had.
fn other_hears(testbed: &Testbed, prefixes: &[&str]) -> Result<Value> {
    let other = &testbed.lab["other"];
    testbed.lab.wait("the other border's routes", || {
        let paths = Weir.paths(other)?.into_iter().filter(|path| path.best && path.next_hop == Some(ip("10.0.3.1")));
        same(paths.map(|path| path.prefix.to_string()).collect::<Vec<_>>(), prefixes)?;
        same(&Weir.show(&testbed.lab["border"], "status")?["idle"], true)?;
        let received = Weir.neighbor(other, "10.0.3.1")?["session"]["updates_received"].clone();
        same(&Weir.neighbor(&testbed.lab["border"], "10.0.3.2")?["session"]["updates_sent"], &received)?;
        Ok(received)
    })
}

#[test]
fn carrier_loss_needs_nothing_of_the_daemon() -> Result<()> {
    for backup in [Backup::Local, Backup::Tunnelled] {
        let (testbed, _peers) = protected(backup, Detection::Carrier, "")?;
        testbed.lab["border"].signal(Signal::STOP)?;
        testbed.cut()?;
        testbed.delivers(IN_A, Provider::Backup)?;
        testbed.lab["border"].signal(Signal::CONT)?;
        testbed.repair()?;
        testbed.delivers(IN_A, Provider::Primary)?;
    }
    Ok(())
}

#[test]
fn a_brief_failure_is_hidden_where_a_backup_covers_it() -> Result<()> {
    for detection in [Detection::Carrier, Detection::Bfd] {
        let (testbed, _peers) = protected(Backup::Tunnelled, detection, "hide-failure = '1h'")?;
        let before = other_hears(&testbed, &[A, B])?.as_u64();
        testbed.cut()?;
        testbed.delivers(IN_A, Provider::Backup)?;
        same(other_hears(&testbed, &[A])?.as_u64(), before.map(|updates| updates + 1))?;
        let text = testbed.lab["border"].run(&format!("weir explain {A}"))?;
        ensure!(text.contains("its neighbor has failed"), "{text}");

        testbed.repair()?;
        let primary = testbed.connect(Provider::Primary)?;
        primary.announce(A, &Provider::Primary.route(1))?;
        primary.send(&withdraw(&[]))?;
        testbed.delivers(IN_A, Provider::Primary)?;
        same(other_hears(&testbed, &[A])?.as_u64(), before.map(|updates| updates + 1))?;
    }
    Ok(())
}

#[test]
fn a_failure_is_told_when_its_time_is_up_or_its_backup_goes() -> Result<()> {
    for time in ["1s", "1h"] {
        let (testbed, [_primary, backup]) =
            protected(Backup::Tunnelled, Detection::Carrier, &format!("hide-failure = '{time}'"))?;
        testbed.cut()?;
        testbed.delivers(IN_A, Provider::Backup)?;
        if time == "1h" {
            other_hears(&testbed, &[A])?;
            backup.withdraw(A)?;
        }
        other_hears(&testbed, &[])?;
    }
    Ok(())
}

#[test]
fn a_prefix_stays_in_the_tunnel_while_the_other_border_may_still_send_it_back() -> Result<()> {
    let (testbed, _peers) = protected(Backup::Tunnelled, Detection::Carrier, "")?;
    let [border, other] = ["border", "other"].map(|name| &testbed.lab[name]);
    other.signal(Signal::STOP)?;
    testbed.cut()?;
    testbed.lab.wait("the border to converge", || {
        same(in_kernel(border, B)?, json!([]))?;
        same(&Weir.show(border, "status")?["idle"], true)
    })?;
    testbed.delivers(IN_A, Provider::Backup)?;
    other.signal(Signal::CONT)
}
