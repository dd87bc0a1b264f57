//! Measures for how long packets are lost when a border's primary provider fails under a full table.

mod silence;
mod stream;

use std::net::Ipv4Addr;
use std::process::ExitCode;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{Parser, value_parser};
use ipnet::Ipv4Net;
use weir_lab::failover::{Backup, Daemon, Detection, Provider, Setup, Testbed};
use weir_lab::peer::{Nlri, Peer};

const PATIENCE: Duration = Duration::from_secs(900);
/// As in a real table.
const PREFIXES_PER_ORIGIN: usize = 6;
/// A prime above any table's size, which scatters the order of the prefixes.
const SCATTER: u64 = 2_654_435_761;
/// How many prefixes packets are sent to, spread evenly over the feed.
const WATCHED: u32 = 8;

/// Measures the packets lost when the primary provider fails, with a full table in the kernel
#[derive(Parser)]
struct Options {
    /// Prefixes that each provider announces
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u32).range(8..=7_000_000))]
    prefixes: u32,
    /// The border router. Only Weir has a tunnelled backup
    #[arg(long, value_delimiter = ',', default_value = "weir,bird,frr")]
    daemons: Vec<Daemon>,
    #[arg(long, value_delimiter = ',', default_value = "local,tunnelled")]
    backups: Vec<Backup>,
    #[arg(long, value_delimiter = ',', default_value = "carrier,bfd")]
    detections: Vec<Detection>,
    /// BFD's interval in milliseconds. Its multiplier is 3
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u32).range(10..1000))]
    bfd_interval: u32,
    /// Instead, measures the longest gap in each end's BFD while the border takes in the tables
    #[arg(long, conflicts_with_all = ["backups", "detections"])]
    silence: bool,
}

fn main() -> ExitCode {
    let options = Options::parse();
    if options.silence {
        return silence::report(&options);
    }
    println!("{} prefixes, of which {WATCHED} get a packet every millisecond.\n", options.prefixes);
    println!(
        "{:<8}{:<11}{:<11}{:>13}{:>13}{:>14}",
        "Border", "Backup", "Detection", "First table", "Second", "Longest loss"
    );
    let mut code = ExitCode::SUCCESS;
    for &border in &options.daemons {
        for &backup in options.backups.iter().filter(|backup| border == Daemon::Weir || **backup == Backup::Local) {
            for &detection in &options.detections {
                let [first, second, third] =
                    [&border as &dyn std::fmt::Debug, &backup, &detection].map(|it| format!("{it:?}"));
                let setup = Setup {
                    border,
                    backup,
                    detection,
                    bfd_milliseconds: options.bfd_interval,
                    bfd_multiplier: 3,
                    keys: "",
                };
                match measure(setup, options.prefixes).map(|times| times.map(|time| time.as_secs_f64())) {
                    Ok([one, two, loss]) => {
                        println!("{first:<8}{second:<11}{third:<11}{one:>11.1} s{two:>11.1} s{:>11.0} ms", loss * 1e3);
                    }
                    Err(error) => {
                        eprintln!("weir-bench-failover: {first}, {second}, {third}: {error:#}");
                        code = ExitCode::FAILURE;
                    }
                }
            }
        }
    }
    code
}

/// An address in the `n`th prefix of the feed.
fn address(n: u32, prefixes: u32) -> Ipv4Addr {
    let block = (u64::from(n) * SCATTER % u64::from(prefixes)) as u32;
    Ipv4Addr::from_bits((11 << 24) + (block << 8) + 1)
}

fn watched(prefixes: u32) -> Vec<Ipv4Addr> {
    (0..WATCHED).map(|n| address(n * ((prefixes - 1) / (WATCHED - 1)), prefixes)).collect()
}

fn feed(provider: Provider, prefixes: u32) -> Vec<u8> {
    let all: Vec<Nlri> =
        (0..prefixes).map(|n| (Ipv4Net::new_assert(address(n, prefixes), 24).trunc().into(), None)).collect();
    let origins = all.chunks(PREFIXES_PER_ORIGIN).zip(131_072..);
    origins.flat_map(|(some, origin)| provider.route(origin).announce(some)).collect()
}

/// Waits until the border's kernel has the table and the routers are quiet, and returns when they were last busy.
fn settle(testbed: &Testbed, prefixes: u32) -> Result<Instant> {
    const WINDOW: Duration = Duration::from_millis(500);
    let routers: Vec<_> = testbed.lab.nodes().filter(|node| ["border", "other"].contains(&node.name())).collect();
    let busy = || {
        routers.iter().map(|node| Ok(node.usage_of(&["weir", "bird", "bgpd", "zebra"])?.cpu)).sum::<Result<Duration>>()
    };
    testbed.lab.wait_for(PATIENCE, "the table", || {
        let mut last = (Instant::now(), busy()?);
        loop {
            thread::sleep(WINDOW);
            let (since, before) = std::mem::replace(&mut last, (Instant::now(), busy()?));
            if last.1 - before <= WINDOW / 10 {
                for to in watched(prefixes) {
                    testbed.lab["border"].run(&format!("ip route get {to}"))?;
                }
                return Ok(since);
            }
        }
    })
}

/// The testbed, with a session from each provider.
fn connected(setup: Setup<'_>) -> Result<(Testbed, [Peer; 2])> {
    let testbed = Testbed::up(setup)?;
    let peers = [testbed.connect(Provider::Primary)?, testbed.connect(Provider::Backup)?];
    // On a machine of its own, the primary's BFD would not wait behind the border's work. This needs privileges.
    let _ = testbed.lab["primary"].run("sh -c 'chrt --all-tasks --rr --pid 1 $(pidof bird)'");
    Ok((testbed, peers))
}

/// Sends each provider's table in turn, and returns how long each took.
fn load(testbed: &Testbed, peers: &[Peer; 2], prefixes: u32) -> Result<[Duration; 2]> {
    let one = |index: usize| -> Result<Duration> {
        let (feed, start) = (feed(Provider::BOTH[index], prefixes), Instant::now());
        feed.chunks(1 << 16).try_for_each(|piece| peers[index].send(piece))?;
        Ok(settle(testbed, prefixes)? - start)
    };
    Ok([one(0)?, one(1)?])
}

/// How long each provider's table took, and the longest loss.
fn measure(setup: Setup<'_>, prefixes: u32) -> Result<[Duration; 3]> {
    let (testbed, peers) = connected(setup)?;
    let [first, second] = load(&testbed, &peers, prefixes)?;
    // Not sooner: the primary shares this kernel, which holds a processor for over 30 ms when its trie grows.
    testbed.start_bfd()?;
    let watched = watched(prefixes);
    ensure!(
        peers[0].heard().end.is_none(),
        "the primary's session fell before the failure:\n{}",
        testbed.lab["border"].log()
    );
    watched.iter().try_for_each(|to| testbed.delivers(*to, Provider::Primary))?;
    let loss = stream::longest_loss(&testbed, &watched, || settle(&testbed, prefixes).map(drop))?;
    // Only now, since counting holds a processor for longer than BFD waits.
    let tries = testbed.lab["border"].run("grep Prefixes: /proc/net/fib_triestat")?;
    let held = tries.split_whitespace().filter_map(|word| word.parse::<u32>().ok()).max().context("no table")?;
    ensure!(held >= prefixes, "the kernel has only {held} prefixes");
    Ok([first, second, loss])
}
