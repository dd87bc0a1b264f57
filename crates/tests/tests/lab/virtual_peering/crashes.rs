//! Virtual peerings across the death of either end.

use anyhow::Result;
use serde_json::json;
use weir_lab::router::kernel;
use weir_lab::{Node, Signal};

use super::figure_one::{SERVER, balanced, by_hand};
use super::{arrives, carried, edit, expect, lab, request};
use crate::star::same;

/// Weir's routes, rules and devices, and the number of nexthop objects. Their numbers and names may differ.
fn kernel_state(node: &Node) -> Result<(kernel::Table, [usize; 3])> {
    let mut routes = kernel::routes(node, "table all proto 179")?;
    routes.values_mut().flatten().for_each(|hop| hop.truncate(hop.find("w179-").unwrap_or(hop.len())));
    let count = |command: &str| node.run(command).map(|text| text.lines().count());
    Ok((routes, [count("sh -c 'ip rule; ip -6 rule'")?, count("ip -oneline link")?, count("ip nexthop")?]))
}

#[test]
fn a_head_end_that_is_killed_at_random_ends_with_exactly_its_rules_and_tunnels() -> Result<()> {
    let (lab, mut rng) = (lab("figure-1")?, fastrand::Rng::with_seed(3));
    let (requester, source) = (&lab["requester"], &lab["source1"]);
    lab.wait("the API", || requester.run("weir te pause"))?;
    arrives(&lab, &["host1"], SERVER, 1)?;
    arrives(&lab, &["host1"], super::figure_one::SERVER6, 1)?;
    requester.run("weir te resume")?;
    by_hand(&lab)?;
    arrives(&lab, &["host1"], SERVER, 2)?;
    let tunnelled = kernel_state(source)?;
    for _ in 0..5 {
        source.stop(Signal::KILL)?;
        source.start()?;
        // Each question takes some milliseconds of the daemon's start.
        (0..rng.u8(..20)).try_for_each(|_| source.output("weir show status").map(drop))?;
    }
    arrives(&lab, &["host1"], SERVER, 2)?;
    lab.wait("the kernel as it was", || same(&kernel_state(source)?, &tunnelled))?;

    source.stop(Signal::KILL)?;
    edit(requester, &request(64601, "p2"), "")?;
    source.start()?;
    lab.wait("the tunnel to go", || same(source.run("ip link")?.contains("w179-"), false))?;
    lab.wait("its routes to go", || same(kernel::routes(source, "table 179").unwrap_or_default().len(), 0))?;
    arrives(&lab, &["host1"], SERVER, 1)
}

#[test]
fn a_requester_asks_again_for_what_it_had_planned() -> Result<()> {
    let lab = lab("figure-1")?;
    let (requester, moved) = (&lab["requester"], balanced(&lab)?);
    edit(requester, "interval = \"2s\"", "interval = \"1h\"")?;
    carried(&lab, "p2")?;
    requester.stop(Signal::KILL)?;
    requester.start()?;
    expect(&lab, "requester", 2, json!({"role": "requester", "asn": 64600 + moved, "link": "p2"}))?;
    arrives(&lab, &[&format!("host{moved}")], SERVER, 2)
}
