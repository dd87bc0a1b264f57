//! The paper's section VI: two links of 1 Gbit/s, without deflection and with it.

use anyhow::{Result, ensure};
use weir_lab::load::Transfer;
use weir_lab::router::{Router, Weir};
use weir_lab::{Lab, Topology};

const LAB: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../labs/deflection/deflection.clab.yml");
const SECONDS: u32 = 10;

pub(crate) fn run() -> Result<()> {
    let lab = Lab::up(Topology::load(LAB)?)?;
    let (weir, client, server) = (&lab["weir"], &lab["client"], &lab["far"]);
    lab.wait("both providers' routes", || {
        ensure!(Weir.paths(weir)?.iter().filter(|path| path.as_path.len() == 2).count() == 4, "some are missing");
        client.run("ping -c 1 -W 1 198.51.100.1").map(drop)
    })?;
    let to = |address, flows| Transfer { client, server, address, flows };
    println!("{:<34}{:>14}{:>14}{:>8}", format!("Testbed, {SECONDS} s"), "Plain BGP", "Deflection", "Ratio");
    for (name, transfers) in [
        ("One flow to each of two prefixes", vec![to("198.51.100.1", 1), to("192.0.2.1", 1)]),
        ("16 flows to one prefix", vec![to("198.51.100.1", 16)]),
    ] {
        let after =
            |action| weir.run(action).and_then(|_| Transfer::run(&lab, &transfers, SECONDS)).map(|bps| bps / 1e6);
        let (plain, deflected) = (after("weir te clear")?, after("weir te resume")?);
        println!("{name:<34}{plain:>7.0} Mbit/s{deflected:>7.0} Mbit/s{:>8.2}", deflected / plain);
    }
    Ok(())
}
