//! `weir te inbound`, and the faults that `weir check` finds in `[te.virtual-peering]`.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use weir_lab::{Lab, NodeSpec, Topology};

use super::request;

const COMMAND: &str = "weir te inbound --config /etc/weir.toml --traffic /etc/traffic.csv";

fn config(capacities: &[u32], table: &str) -> String {
    let link =
        |(at, gbps)| format!("[[link]]\nname = \"p{at}\"\nnext-hops = [\"10.0.{at}.1\"]\ncapacity = \"{gbps}Gbps\"\n");
    let links: String = capacities.iter().enumerate().map(link).collect();
    format!(
        "asn = 64512\nrouter-id = \"192.0.2.1\"\nnetworks = [\"203.0.113.0/24\"]\n{links}[te.virtual-peering]\n{table}"
    )
}

fn machine() -> Result<Lab> {
    Lab::up(Topology::new("inbound").node("host", NodeSpec::host()))
}

#[test]
fn inbound_balances_unequal_links() -> Result<()> {
    let (lab, capacities) = (machine()?, [10, 10, 20, 40]);
    let host = &lab["host"];
    let mut sources: BTreeMap<u64, (usize, u64)> =
        (1..=17_000).map(|rank| (rank, (rank as usize % 5 % 3, 1_000_000_000 / rank))).collect();
    let rows: String = sources.iter().map(|(asn, (link, bytes))| format!("AS{asn},p{link},{bytes}\n")).collect();
    host.write("/etc/traffic.csv", format!("source,link,bytes\n{rows}"))?;
    host.write("/etc/weir.toml", config(&capacities, "tolerance = 0.01"))?;
    let answer: Value = host.json(&format!("{COMMAND} --json --report /run/report.html"))?;
    ensure!(answer == host.json::<Value>(&format!("{COMMAND} --json"))?, "a second run differs");

    let tunnels = answer["tunnels"].as_array().context("no tunnels")?;
    for tunnel in tunnels {
        let source = tunnel["source"].as_u64().and_then(|asn| sources.get_mut(&asn)).context("an unknown source")?;
        source.0 = tunnel["link"].as_str().context("no link")?[1..].parse()?;
    }
    let mut loads = [0.0; 4];
    sources.values().for_each(|&(link, bytes)| loads[link] += bytes as f64);
    let highest = loads.iter().zip(capacities).map(|(load, gbps)| load / f64::from(gbps)).fold(0.0, f64::max);
    let imbalance = highest * 80.0 / loads.iter().sum::<f64>();
    ensure!(imbalance <= 1.01 && answer["imbalance"].as_f64().is_some_and(|said| (said - imbalance).abs() < 1e-9));
    ensure!(answer["lower_bound"].as_u64().is_some_and(|bound| tunnels.len() as u64 <= bound + 1), "{answer}");
    ensure!(std::fs::read_to_string(host.path("/run/report.html")?)?.matches("<svg").count() == 2);
    ensure!(host.run(COMMAND)?.contains(&format!("{} tunnels take the imbalance from", tunnels.len())));
    Ok(())
}

#[test]
fn bad_traffic_and_bad_settings_are_named() -> Result<()> {
    let lab = machine()?;
    let host = &lab["host"];
    let fails = |command: &str, complaint: &str| {
        let output = host.output(command)?;
        let said = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.code() == Some(1) && said.contains(complaint), "no {complaint:?} in {said}");
        Ok(())
    };
    host.write("/etc/weir.toml", config(&[1, 1], ""))?;
    for (row, complaint) in
        [("x,p0,1", "is not an AS number"), ("1,p7,1", "whose links are p0, p1"), ("1,p0,-1", "line 3")]
    {
        host.write("/etc/traffic.csv", format!("source,link,bytes\n2,p1,5\n{row}\n"))?;
        fails(COMMAND, complaint)?;
    }
    fails(&format!("{COMMAND} --report /etc/traffic.csv"), "would replace the input")?;

    let asks = "address = \"203.0.113.1\"\ntail-ends = { p0 = \"10.0.0.2\" }\n";
    for (table, complaint) in [
        ("tail-ends = { p0 = \"10.0.0.2\" }".to_owned(), "needs an `address`"),
        (asks.replace("p0", "p9"), "there is no link named `p9`"),
        (asks.replace("10.0.0.2", "127.0.0.1"), "cannot reach this address"),
        (asks.to_owned() + &request(64601, "p1"), "has no address for this link"),
        (asks.to_owned() + &request(64601, "p0").repeat(2), "one of the same prefixes"),
        ("address = \"203.0.113.1\"\n[[te.virtual-peering.accept]]\nasn = 1".to_owned(), "`tail-ends` is missing"),
        ("neighbors = [\"10.0.0.9\"]".to_owned(), "not one of our iBGP neighbors"),
        ("community-type = 2".to_owned(), "from 0x8000 to 0x8fff"),
        ("tolerance = nan".to_owned(), "between 0 and 10"),
    ] {
        host.write("/etc/weir.toml", config(&[1, 1], &table))?;
        fails("weir check --config /etc/weir.toml", complaint)?;
    }
    Ok(())
}
