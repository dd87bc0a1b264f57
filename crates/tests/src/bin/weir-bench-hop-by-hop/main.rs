//! Runs the Abilene scenario of the hop-by-hop paper with real TCP flows, and measures it.

mod plot;

use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Parser;
use weir_lab::hop_by_hop::{Abilene, expired_packets, split};

const LOW_DEMAND: f64 = 30e6;
const BOTTLENECKS_MBPS: f64 = 400.0;
/// The seconds at which demand becomes unbounded, the link fails, demand falls, and the run ends.
const EVENTS: [u32; 4] = [10, 70, 110, 135];
/// The seconds after an event from which the splits count as settled.
const SETTLING: u32 = 30;

/// Runs the paper's Abilene scenario in labs/hop-by-hop, which takes two and a half minutes
#[derive(Parser)]
struct Options {
    /// TCP flows from Sunnyvale to Indianapolis
    #[arg(long, default_value_t = 400, value_parser = clap::value_parser!(u16).range(1..=480))]
    flows: u16,
    /// Also draw the run
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
}

/// The state at the end of a second.
struct Second {
    /// Of TCP's payload.
    mbps: f64,
    /// The percentage that Kansas City and Atlanta send straight to Indianapolis.
    direct: [f64; 2],
}

fn main() -> Result<()> {
    let options = Options::parse();
    let abilene = Abilene::up(options.flows.into())?;
    let [unbounded, failure, fall, end] = EVENTS;
    let (start, mut seconds, mut before) = (Instant::now(), Vec::new(), (Instant::now(), 0.0));
    for second in 0..end {
        abilene.flows.demand(if (unbounded..fall).contains(&second) { f64::INFINITY } else { LOW_DEMAND });
        if second == failure {
            print!("{}", abilene.lab["kansas-city"].run("weir explain 172.16.11.1")?);
            for node in abilene.lab.nodes().filter(|node| node.name() != Abilene::DESTINATION) {
                println!("{:<12} {:.3?}", node.name(), split(node, Abilene::DESTINATION)?);
            }
            abilene.fail()?;
        }
        thread::sleep((start + Duration::from_secs((second + 1).into())).saturating_duration_since(Instant::now()));
        let (then, bits) = std::mem::replace(&mut before, (Instant::now(), abilene.flows.received_bits()));
        let mbps = (before.1 - bits) / (before.0 - then).as_secs_f64() / 1e6;
        let direct = abilene.direct_shares()?.map(|share| share * 100.0);
        eprintln!(
            "{:>3} s {mbps:>4.0} Mbit/s, direct from Kansas City {:>5.1}%, Atlanta {:>5.1}%",
            second + 1,
            direct[0],
            direct[1]
        );
        seconds.push(Second { mbps, direct });
    }
    summarise(&seconds);
    println!("Packets whose TTL expired: {}", expired_packets(&abilene.lab)?);
    Ok(options.plot.iter().try_for_each(|path| std::fs::write(path, plot::draw(&seconds)))?)
}

fn summarise(seconds: &[Second]) {
    let [unbounded, failure, fall, end] = EVENTS;
    let between = |from: u32, to: u32| &seconds[from as usize..to as usize];
    let phases = [
        ("30 Mbit/s", 0, unbounded),
        ("Unbounded", unbounded + SETTLING, failure),
        ("Link failed", failure + SETTLING / 2, fall),
    ];
    for (name, from, to) in phases {
        let spread = |figure: &dyn Fn(&Second) -> f64| {
            let values = || between(from, to).iter().map(figure);
            let (lowest, highest) = (values().fold(f64::INFINITY, f64::min), values().fold(0.0, f64::max));
            format!("{:.1} ({lowest:.1} to {highest:.1})", values().sum::<f64>() / f64::from(to - from))
        };
        let [kansas_city, atlanta] = [0, 1].map(|router| spread(&|second| second.direct[router]));
        println!("{name}, {from} to {to} s: {} Mbit/s", spread(&|second| second.mbps));
        println!("  direct from Kansas City {kansas_city}%, from Atlanta {atlanta}%");
    }
    let until = |phase: &[Second], reached: &dyn Fn(&Second) -> bool| {
        phase.iter().position(reached).map_or("never".into(), |index| format!("after {} s", index + 1))
    };
    println!("90% of the bottlenecks: {}", until(between(unbounded, failure), &|it| it.mbps >= 0.9 * BOTTLENECKS_MBPS));
    println!("All back on the shortest path: {}", until(between(fall, end), &|it| it.direct[0] > 99.9));
}
