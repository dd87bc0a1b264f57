//! A tour of the demo lab. It checks each thing that it shows.

use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use weir_lab::load::Transfer;
use weir_lab::router::kernel::PROTOCOL;
use weir_lab::router::{Router, Weir};
use weir_lab::{Lab, Node, Topology};

const BIRD: &str = "10.0.1.2";
const FRR: &str = "10.0.2.2";
const BEHIND_BIRD: &str = "198.51.100.1";
const BEHIND_FRR: &str = "192.0.2.1";
const FLOWS: usize = 16;
const SECONDS: u32 = 3;

pub(crate) fn run(file: &Path) -> Result<()> {
    println!("Starting Weir (AS 64512) between two providers: BIRD (AS 64500) and FRR (AS 64501).\n");
    println!("    client --- weir --+-- bird   198.51.100.0/24");
    println!("                      |    |");
    println!("                      +-- frr    192.0.2.0/24");
    let lab = Lab::up(Topology::load(file)?)?;
    let (weir, client) = (&lab["weir"], &lab["client"]);
    lab.wait("both providers' routes", || {
        let learned = Weir.paths(weir)?.iter().filter(|path| !path.as_path.is_empty()).count();
        ensure!(learned == 4, "Weir has {learned} of 4 paths");
        Ok(())
    })?;
    wait_for_packets(&lab, BEHIND_BIRD, BIRD)?;
    wait_for_packets(&lab, BEHIND_FRR, FRR)?;

    println!("\nEach provider offers its own prefix and the other's. Weir gives the kernel the shorter path.");
    show(weir, "weir show neighbors")?;
    show(weir, "weir show routes")?;
    show(weir, &format!("ip route show proto {PROTOCOL}"))?;

    println!("\nThe client's packets pass through Weir to both.");
    show(client, &ping(BEHIND_BIRD))?;
    show(client, &ping(BEHIND_FRR))?;

    congest(&lab)?;

    println!("\nWith the session to BIRD shut down, its prefix is reached through FRR.");
    show(weir, &format!("weir neighbor {BIRD} down maintenance"))?;
    wait_for_packets(&lab, BEHIND_BIRD, FRR)?;
    show(weir, &format!("weir explain {BEHIND_BIRD}"))?;
    show(client, &ping(BEHIND_BIRD))?;

    println!("\nThe lab is removed. To keep one and look around: scripts/lab up {}", file.display());
    Ok(())
}

fn congest(lab: &Lab) -> Result<()> {
    let weir = &lab["weir"];
    let transfer = [Transfer { client: &lab["client"], server: &lab["bird"], address: BEHIND_BIRD, flows: FLOWS }];
    let throughput = || Transfer::run(lab, &transfer, SECONDS).map(|bps| bps / 1e6);
    println!("\nEach provider's link has 100 Mbit/s, and the client sends {FLOWS} TCP flows to {BEHIND_BIRD}.");
    weir.run("weir te clear")?;
    let plain = throughput()?;
    println!("\n    Plain BGP, which congests BIRD's link:  {plain:.0} Mbit/s");
    weir.run("weir te resume")?;
    let (deflected, explained) = thread::scope(|scope| {
        let transfer = scope.spawn(throughput);
        let explained = lab.wait("a deflection", || {
            ensure!(Weir.show(weir, "steering")?["prefixes"][0]["status"] == "applied", "there is none");
            thread::sleep(Duration::from_secs(1));
            weir.run(&format!("weir explain {BEHIND_BIRD}"))
        });
        (transfer.join(), explained)
    });
    let deflected = deflected.ok().context("the transfer panicked")??;
    println!(
        "    With deflection:                        {deflected:.0} Mbit/s, {:.1} times as much",
        deflected / plain
    );
    print!("\nWeir said why while the flows ran.\n\nweir# weir explain {BEHIND_BIRD}\n{}", explained?);

    println!("\nOnce the link has room, the prefix returns to it.");
    lab.wait("the prefix to return", || {
        ensure!(Weir.show(weir, "steering")?["prefixes"][0].is_null(), "it is still deflected");
        Ok(())
    })?;
    show(weir, "weir show steering")
}

fn ping(address: &str) -> String {
    format!("ping -c 3 -i 0.2 -w 10 {address}")
}

fn wait_for_packets(lab: &Lab, address: &str, gateway: &str) -> Result<()> {
    lab.wait(&format!("packets to {address} through {gateway}"), || {
        let route = lab["weir"].run(&format!("ip route get {address}"))?;
        ensure!(route.contains(&format!("via {gateway} ")), "the kernel has {route}");
        lab["client"].run(&format!("ping -c 1 -W 1 {address}")).map(drop)
    })
}

fn show(node: &Node, command: &str) -> Result<()> {
    print!("\n{}# {command}\n{}", node.name(), node.run(command)?);
    Ok(())
}
