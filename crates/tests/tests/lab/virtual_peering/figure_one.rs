//! The paper's Figure 1, with BIRD and FRR as transit.

use std::time::Instant;

use anyhow::{Result, ensure};
use serde_json::json;
use weir_lab::router::{Bird, Router, Weir};
use weir_lab::{Lab, Signal};

use super::{arrives, carried, deliver, edit, expect, is_tunnelled, lab, request, rows, transfer};

pub(super) const SERVER: &str = "10.1.128.10";
pub(super) const SERVER6: &str = "2001:db8:1:8000::10";
const HOSTS: [&str; 2] = ["host1", "host2"];

/// Keeps the traffic going until Weir has evened out the links, and returns the number of the source that it moved.
pub(super) fn balanced(lab: &Lab) -> Result<u64> {
    lab.wait("even links", || {
        let (bytes, moved) =
            (deliver(lab, &HOSTS, SERVER, 1000)?, rows(&lab["requester"], &json!({"role": "requester"}))?);
        let imbalance = 2.0 * bytes[0].max(bytes[1]) / (bytes[0] + bytes[1]);
        ensure!(imbalance <= 1.05 && moved.len() == 2, "the links received {bytes:?} bytes, with {moved:?}");
        println!("the links received {bytes:?} bytes: an imbalance of {imbalance:.3}");
        Ok(moved[0]["asn"].as_u64().unwrap_or_default() - 64600)
    })
}

fn native(lab: &Lab) -> Result<()> {
    arrives(lab, &HOSTS, SERVER, 1)?;
    ensure!(!is_tunnelled(&lab["source1"], SERVER)? && !is_tunnelled(&lab["source2"], SERVER)?);
    Ok(())
}

/// Leaves only what the operator asks for: the first source on the second link.
pub(super) fn by_hand(lab: &Lab) -> Result<()> {
    edit(&lab["requester"], "tolerance", "objectives = []\ntolerance")?;
    edit(&lab["requester"], "", &request(64601, "p2"))?;
    carried(lab, "p2").map(drop)
}

#[test]
fn the_links_even_out_unprompted_and_every_failure_restores_native_routing() -> Result<()> {
    let lab = lab("figure-1")?;
    let requester = &lab["requester"];
    lab.wait("the API", || requester.run("weir te pause"))?;
    native(&lab)?;
    requester.run("weir te resume")?;
    let moved = balanced(&lab)?;
    // What follows comes from one host, which the loop would take for a change of the traffic.
    requester.run("weir te pause")?;
    let (host, source) = (format!("host{moved}"), &lab[&format!("source{moved}")]);

    carried(&lab, "p2")?;
    arrives(&lab, &[&host], SERVER6, 2)?;
    [SERVER, SERVER6].into_iter().try_for_each(|server| transfer(&lab, &host, server))?;
    let explained = source.run(&format!("weir explain {SERVER}"))?;
    ensure!(explained.contains("AS 64512 asked for a tunnel to 10.2.0.2"), "{explained}");
    ensure!(source.run("weir show tunnels")?.contains("virtual peering"));
    let leaked = Bird.paths(&lab["p3"])?.into_iter().find(|path| path.as_path.len() > 1 && path.as_path[0] > 64600);
    ensure!(leaked.is_none(), "a source announces {leaked:?}");
    // Tunnelled traffic is put down to its source, and not to the provider whose address the head-end has.
    lab.wait("the source's traffic", || {
        deliver(&lab, &[&host], SERVER, 100)?;
        let traffic = Weir.show(requester, "traffic")?;
        let heaviest = traffic["sources"].as_array().into_iter().flatten().find(|row| row["link"] == "p2");
        ensure!(heaviest.is_some_and(|row| row["source"] == 64600 + moved), "{traffic}");
        Ok(())
    })?;

    requester.run("weir te clear")?;
    native(&lab)?;
    requester.run("weir te resume")?;
    by_hand(&lab)?;

    // The link falls silent, and no session notices.
    lab["p2"].run("ip route add blackhole 10.2.0.2/32")?;
    expect(&lab, "requester", 2, json!({"role": "requester", "state": "silent"}))?;
    native(&lab)?;
    lab["p2"].run("ip route del blackhole 10.2.0.2/32")?;
    arrives(&lab, &["host1"], SERVER, 2)?;
    lab["p2"].run("ip link set eth1 down")?;
    expect(&lab, "requester", 2, json!({"role": "requester", "cause": "link_down"}))?;
    native(&lab)?;
    lab["p2"].run("ip link set eth1 up")?;
    arrives(&lab, &["host1"], SERVER, 2)?;

    requester.stop(Signal::KILL)?;
    native(&lab)
}

#[test]
#[ignore = "a measurement, for --ignored --nocapture"]
fn time_to_native_routing() -> Result<()> {
    let lab = lab("figure-1")?;
    lab.wait("the API", || lab["requester"].run("weir show status"))?;
    by_hand(&lab)?;
    let (p2, p3, requester) = (&lab["p2"], &lab["p3"], &lab["requester"]);
    let time = |name: &str, fail: &dyn Fn() -> Result<()>, mend: &dyn Fn() -> Result<()>| {
        let mut times = Vec::new();
        for _ in 0..5 {
            arrives(&lab, &["host1"], SERVER, 2)?;
            let start = Instant::now();
            fail()?;
            while lab["source1"].output(&format!("ip route get {SERVER}"))?.stdout.windows(5).any(|it| it == b"w179-") {
                ensure!(start.elapsed().as_secs() < 10, "{name}: the tunnel is still in use");
            }
            times.push(start.elapsed().as_millis());
            mend()?;
        }
        println!("{name}: {times:?} ms");
        anyhow::Ok(())
    };
    let run = |node: &weir_lab::Node, line: &str| node.run(line).map(drop);
    time("removal", &|| run(requester, "weir te clear"), &|| run(requester, "weir te resume"))?;
    let hole = |verb: &str| run(p2, &format!("ip route {verb} blackhole 10.2.0.2/32"));
    time("silent loss", &|| hole("add"), &|| hole("del"))?;
    time("route to the tail-end", &|| run(p3, "birdc disable p2_4"), &|| run(p3, "birdc enable p2_4"))?;
    time("killed controller", &|| requester.stop(Signal::KILL).map(drop), &|| requester.start())
}
