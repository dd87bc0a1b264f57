//! Crashes, a full disk and a clock that jumps.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use weir_lab::Signal;
use weir_lab::peer::Peer;
use weir_lab::router::{Weir, kernel};

use super::{logs, state_file, wrapped};
use crate::star::{A, B, Star, ebgp, host, same, via};

const ROUTES: u32 = 4000;
/// A link for each of the first two peers, and decisions every second.
const EGRESS: &str = "[[link]]\nname = 'a'\nnext-hops = '10.0.1.2'\ncapacity = '1Gbps'\n\
    [[link]]\nname = 'b'\nnext-hops = '10.0.2.2'\ncapacity = '1Gbps'\n[te.egress]\nmode = 'apply'\ninterval = '1s'";

/// Each peer announces a random half of the host routes, with paths of random lengths. Returns where they must lead.
fn announce_at_random(peers: &[Peer], rng: &mut fastrand::Rng) -> Result<kernel::Table> {
    let mut wanted = kernel::Table::new();
    for first in (0..ROUTES).step_by(20) {
        let routes: Vec<_> = (first..first + 20).map(host).collect();
        let offers: Vec<(usize, u8)> = (1..=3).map(|link| (rng.usize(..6), link)).filter(|it| it.0 < 3).collect();
        for &(length, link) in &offers {
            peers[usize::from(link) - 1].send(&via(link, &[7; 2][..length]).announce(&routes))?;
        }
        let best = offers.iter().min().map(|(_, link)| vec![format!("10.0.{link}.2 eth{link}")]);
        wanted.extend(routes.iter().filter_map(|(prefix, _)| Some((*prefix, best.clone()?))));
    }
    Ok(wanted)
}

/// The nexthop objects that no route leads to, directly or through a group.
fn orphans(star: &Star) -> Result<Vec<Value>> {
    let (routes, objects): (Vec<Value>, Vec<Value>) =
        (star.weir().json("ip -json route")?, star.weir().json("ip -json nexthop")?);
    let mut used: BTreeSet<_> = routes.iter().filter_map(|route| route["nhid"].as_u64()).collect();
    let groups: Vec<_> = objects.iter().filter(|object| used.contains(&object["id"].as_u64().unwrap_or(0))).collect();
    used.extend(groups.iter().filter_map(|it| it["group"].as_array()).flatten().filter_map(|it| it["id"].as_u64()));
    Ok(objects.iter().filter(|object| !used.contains(&object["id"].as_u64().unwrap_or(0))).cloned().collect())
}

#[test]
fn after_kills_at_random_moments_the_kernel_has_exactly_the_right_routes_and_nexthops() -> Result<()> {
    let (star, mut rng) = (Star::up(3, &[&ebgp(1, ""), &ebgp(2, ""), &ebgp(3, "")])?, fastrand::Rng::with_seed(9));
    for _ in 0..3 {
        for _ in 0..3 {
            let peers = star.externals::<3>()?;
            announce_at_random(&peers, &mut rng)?;
            // Each question takes some milliseconds of the daemon's work.
            (0..rng.u8(..4)).try_for_each(|_| star.show("status").map(drop))?;
            star.weir().stop(Signal::KILL)?;
            star.weir().start()?;
        }
        let peers = star.externals::<3>()?;
        let wanted = announce_at_random(&peers, &mut rng)?;
        let ends_of_rib =
            [weir_lab::peer::withdraw(&[]), weir_lab::peer::message(2, &[0, 0, 0, 6, 0x80, 15, 3, 0, 2, 1])];
        peers.iter().try_for_each(|peer| peer.send(&ends_of_rib.concat()))?;
        star.finally("the kernel", || {
            ensure!(star.kernel()? == wanted, "its routes differ");
            same(orphans(&star)?, Vec::<Value>::new())
        })?;
    }
    Ok(())
}

#[test]
fn a_full_disk_stops_no_routing_and_the_state_is_saved_once_there_is_room() -> Result<()> {
    let mount = "sh -c 'grep -q /var/lib/weir /proc/mounts || mount -m -t tmpfs -o size=64k disk /var/lib/weir; exec \"$@\"' sh";
    let archive = "[mrt]\ndirectory = '/var/lib/weir/mrt'\nupdates = '1s'\ntables = '1s'";
    let star = wrapped(2, mount, &[EGRESS, archive, &ebgp(1, ""), &ebgp(2, "")], |node| node)?;
    let weir = star.weir();
    weir.run("weir te pause")?;
    let saved = star.wait("the state", || state_file(&star))?;
    weir.output("dd if=/dev/zero of=/var/lib/weir/ballast bs=1k")?;
    weir.run("weir te resume")?;
    logs(&star, "a restart would lose this state")?;
    let [first, second] = star.externals()?;
    first.announce(A, &via(1, &[]))?;
    star.forwards(&[(A, &[1])])?;
    star.hears(&second, &[A])?;
    assert_eq!(state_file(&star)?, saved);

    weir.run("rm /var/lib/weir/ballast")?;
    logs(&star, "is saved again")?;
    weir.stop(Signal::KILL)?;
    weir.start()?;
    star.wait("the state to be read", || same(&star.show("steering")?["paused"], false))
}

#[test]
fn a_clock_that_jumps_ends_no_session_and_stops_no_decision() -> Result<()> {
    let library = format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
    let faked = format!(
        "env LD_PRELOAD={library} FAKETIME_TIMESTAMP_FILE=/run/clock FAKETIME_NO_CACHE=1 FAKETIME_DONT_FAKE_MONOTONIC=1"
    );
    let neighbors = [1, 2].map(|link| ebgp(link, "hold-time = '30s'")).concat();
    let star = wrapped(2, &faked, &[EGRESS, &neighbors], |node| node.file("/run/clock", "+0d"))?;
    let (peers, weir) = (star.externals::<2>()?, star.weir());
    for (link, peer) in (1..).zip(&peers) {
        [A, B].iter().try_for_each(|prefix| peer.announce(prefix, &via(link, &[])))?;
    }
    let demand = json!({"outbound": [{"prefix": A, "bytes": 1_000_000}, {"prefix": B, "bytes": 1_000_000}]});
    for days in [0, 400, -400, 0] {
        weir.write("/run/next", format!("{days:+}d"))?;
        weir.run("mv /run/next /run/clock")?;
        star.wait(&format!("a decision {days} days from now"), || {
            Weir.post(weir, "traffic", &demand)?;
            let report = star.show("steering")?;
            let time = report["egress"]["decision"]["time"].as_f64().context("there is none")?;
            let off = (time - std::time::UNIX_EPOCH.elapsed()?.as_secs_f64()) / 86_400.0;
            ensure!((off - f64::from(days)).abs() < 1.0, "the last is {off} days from now");
            same(report["prefixes"].as_array().map(Vec::len), Some(1))
        })?;
    }
    peers.iter().try_for_each(|peer| same(&peer.heard().end, &None))
}
