//! The lab in `labs/te-reflector`: unmodified borders, real packets and a real exporter.

use std::fs;
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use weir_lab::router::{Bird, Router, Weir, kernel};
use weir_lab::{Lab, Signal, Topology};

use super::column;
use crate::data::repository;
use crate::star::same;

const PROVIDERS: [&str; 3] = ["transit-a", "transit-b", "transit-c"];
/// Forty of the rounds in which the client sends to every prefix, so that a part of one hardly counts.
const SAMPLE_BYTES: u64 = 960_000;

pub(super) fn file(name: &str) -> Result<String> {
    Ok(fs::read_to_string(repository("labs/te-reflector").join(name))?)
}

/// The bytes that have reached each provider, by its kernel's count.
fn counters(lab: &Lab) -> Result<Vec<u64>> {
    let received = |provider: &&str| {
        let links: Value = lab[*provider].json("ip -json -statistics link show eth1")?;
        links[0]["stats64"]["rx"]["bytes"].as_u64().context("no counter")
    };
    PROVIDERS.iter().map(received).collect()
}

/// Waits until the imbalance of the next megabyte is in a range.
pub(super) fn imbalance(lab: &Lab, wanted: Range<f64>) -> Result<f64> {
    lab.wait(&format!("an imbalance in {wanted:?}"), || {
        let before = counters(lab)?;
        let carried = lab.wait("traffic", || {
            let carried: Vec<_> = counters(lab)?.iter().zip(&before).map(|(now, before)| now - before).collect();
            ensure!(carried.iter().sum::<u64>() > SAMPLE_BYTES, "only {carried:?} bytes");
            Ok(carried)
        })?;
        let imbalance = 3.0 * *carried.iter().max().unwrap_or(&0) as f64 / carried.iter().sum::<u64>() as f64;
        ensure!(wanted.contains(&imbalance), "it is {imbalance:.3}, from {carried:?} bytes");
        Ok(imbalance)
    })
}

/// The providers' prefixes that the customer hears, from both borders together.
fn customer_hears(lab: &Lab, count: usize) -> Result<()> {
    lab.wait("the customer's routes", || {
        let paths = Bird.paths(&lab["customer"])?;
        same(paths.iter().filter(|path| path.as_path.last() == Some(&64496)).count(), count)
    })
}

#[test]
fn weir_balances_three_providers_through_bird_and_frr_and_leaves_plain_bgp_behind() -> Result<()> {
    let lab = Lab::up(Topology::load(repository("labs/te-reflector/te-reflector.clab.yml"))?)?;
    let weir = &lab["weir"];
    lab.wait("every path", || same(Weir.paths(weir)?.iter().filter(|path| path.as_path.len() > 1).count(), 90))?;
    let before = imbalance(&lab, 1.85..1.95)?;
    customer_hears(&lab, 60)?;
    let forwarding = || {
        let of = |border: &str, owner| kernel::routes(&lab[border], owner);
        anyhow::Ok([of("bird", "proto bird")?, of("frr", "proto bgp")?])
    };
    let plain = forwarding()?;

    let applying = file("weir.toml")?.replace("\"advise\"", "\"apply\"");
    Weir.reload(weir, &applying)?;
    let after = imbalance(&lab, 1.0..1.1)?;
    println!("The imbalance went from {before:.3} to {after:.3}.");
    weir.run("weir te pause")?;
    let report = Weir.show(weir, "steering")?;
    assert_eq!(report["advice"], serde_json::json!([]));

    // The customer keeps every prefix and sees no marker, and the providers hear only what is ours.
    customer_hears(&lab, 60)?;
    assert!(!lab["customer"].run("birdc show route all")?.contains("64512, 179, 1"));
    for provider in PROVIDERS {
        let heard: Vec<_> = Bird.paths(&lab[provider])?.iter().map(|path| path.prefix.to_string()).collect();
        assert!(heard.len() == 2 && heard.iter().all(|prefix| !prefix.starts_with("100.64.")), "{provider}: {heard:?}");
    }

    // This is why `transit` exists: with NO_EXPORT, both borders take each steered prefix from the customer.
    Weir.reload(weir, &applying.replace("transit = true", "transit = false"))?;
    customer_hears(&lab, 60 - 2 * column(&report["prefixes"], "prefix").len())?;

    weir.stop(Signal::KILL)?;
    lab.wait("plain BGP in both kernels", || same(&forwarding()?, &plain))?;
    customer_hears(&lab, 60)?;
    imbalance(&lab, 1.85..1.95).map(drop)
}

#[test]
fn the_border_configuration_in_the_manual_is_what_the_lab_runs() -> Result<()> {
    let manual = fs::read_to_string(repository("docs/egress.md"))?;
    for (language, name) in [("bird", "bird.conf"), ("frr", "frr.conf")] {
        let config = file(name)?;
        let fence = format!("```{language}\n");
        let blocks = manual.split(&fence).skip(1).filter_map(|rest| rest.split("```").next());
        let lines: Vec<_> = blocks.flat_map(str::lines).collect();
        assert!(lines.len() > 5, "the manual has no lines for {language}");
        for line in lines {
            assert!(config.lines().any(|ours| ours == line), "{name} lacks `{line}`");
        }
    }
    Ok(())
}
