//! Hop-by-hop splitting: the paper's network, a triangle for the details, and the simulation.

mod simulate;
mod triangle;

use anyhow::{Result, ensure};
use weir_lab::hop_by_hop::{Abilene, converge, expired_packets};
use weir_lab::load::sent_bytes;

/// At a quarter of the paper's rates, so that a busy machine can fill the links too.
#[test]
fn abilene_spills_onto_longer_paths_survives_a_failure_and_returns() -> Result<()> {
    let abilene = Abilene::up(200)?;
    let (lab, flows) = (&abilene.lab, &abilene.flows);
    let bottlenecks = [("kansas-city", "eth12", 25), ("atlanta", "eth13", 50), ("chicago", "eth14", 25)];
    for (router, interface, mbps) in bottlenecks {
        lab[router]
            .run(&format!("tc qdisc replace dev {interface} root tbf rate {mbps}mbit burst 32kb latency 150ms"))?;
    }
    // Each bottleneck's share of the next bits to arrive.
    let carried = |bits: f64| -> Result<Vec<f64>> {
        let sent = || {
            bottlenecks
                .iter()
                .map(|(router, interface, _)| sent_bytes(&lab[router], interface))
                .collect::<Result<Vec<_>>>()
        };
        let (before, goal) = (sent()?, flows.received_bits() + bits);
        lab.wait("traffic to arrive", || {
            ensure!(flows.received_bits() >= goal, "it has not");
            Ok(())
        })?;
        let grown: Vec<f64> = sent()?.iter().zip(before).map(|(now, before)| (now - before) as f64).collect();
        Ok(grown.iter().map(|bytes| bytes / grown.iter().sum::<f64>()).collect())
    };
    // The flows are hashed, so the shares of 200 of them are that far from the shares of the buckets.
    let near = |found: &[f64], wanted: &[f64], margin: f64| {
        ensure!(found.iter().zip(wanted).all(|(found, wanted)| (found - wanted).abs() <= margin), "{found:?}");
        Ok(())
    };

    flows.demand(5e6);
    near(&carried(1e7)?, &[1.0, 0.0, 0.0], 0.01)?;
    ensure!(!lab["kansas-city"].run("weir --json show hop-by-hop")?.contains("\"congested\":true"));

    flows.demand(f64::INFINITY);
    lab.wait("the paper's splits", || near(&abilene.direct_shares()?, &[0.25, 0.67], 0.12))?;
    lab.wait("all three bottlenecks to be full", || near(&carried(1e8)?, &[0.25, 0.5, 0.25], 0.03))?;

    abilene.fail()?;
    converge(lab, 13)?;
    lab.wait("an even split", || near(&abilene.direct_shares()?, &[0.5, 0.0], 0.12))?;
    lab.wait("the other two to be full", || near(&carried(5e7)?, &[0.5, 0.0, 0.5], 0.03))?;

    flows.demand(5e6);
    lab.wait("the traffic to return", || near(&abilene.direct_shares()?, &[1.0, 0.0], 0.001))?;
    lab.wait("the detour to empty", || near(&carried(5e6)?, &[1.0, 0.0, 0.0], 0.01))?;
    assert_eq!(expired_packets(lab)?, 0);
    Ok(())
}
