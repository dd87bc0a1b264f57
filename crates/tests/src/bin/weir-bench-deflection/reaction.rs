//! Under a full table: how long the first packet takes to reach the alternative, and what sensing costs when idle.

use std::net::{Ipv4Addr, UdpSocket};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use ipnet::Ipv4Net;
use socket2::Type;
use weir_lab::load::Stream;

use crate::router::Parallel;

const MBPS: u32 = 100;
const TRIALS: usize = 20;
const IDLE: Duration = Duration::from_secs(20);
/// It lies in the /16 that is deflected, beside the 128 more specific routes that must not be hidden.
const TARGET: Ipv4Addr = Ipv4Addr::new(198, 18, 255, 1);

pub(crate) fn run(prefixes: u32) -> Result<()> {
    let slash_24s = |first: Ipv4Addr, count| {
        (0..count).map(move |n: u32| Ipv4Net::new_assert((first.to_bits() + (n << 8)).into(), 24))
    };
    let covering = Ipv4Net::new_assert(TARGET, 16).trunc();
    let table = slash_24s([11, 0, 0, 0].into(), prefixes).chain([covering]).chain(slash_24s(covering.addr(), 128));
    let router = Parallel::up(2, MBPS, 500_000, &table.map(|prefix| (prefix.into(), None)).collect::<Vec<_>>())?;
    let (weir, far) = (&router.lab["weir"], &router.lab["far"]);

    let before = weir.usage()?.cpu;
    thread::sleep(IDLE);
    let busy = (weir.usage()?.cpu - before).as_secs_f64() / IDLE.as_secs_f64();
    println!("Idle, with {prefixes} prefixes and two links: the whole daemon uses {:.2}% of a core", 100.0 * busy);

    let mut delays = Vec::new();
    for _ in 0..TRIALS {
        weir.run("weir te clear")?;
        // The queue drains, and the controller forgets the congestion.
        thread::sleep(Duration::from_millis(500));
        weir.run("weir te resume")?;
        let alternative = far.socket(Type::DGRAM, (TARGET, Stream::PORT).into())?;
        alternative.bind_device(Some(b"eth2"))?;
        alternative.set_read_timeout(Some(Duration::from_secs(5)))?;
        let overload = Stream::start(&router.lab["client"], TARGET.into(), 64, 1.2e6 * f64::from(MBPS))?;
        UdpSocket::from(alternative).recv(&mut [0]).context("no packet took the alternative")?;
        delays.push(overload.started.elapsed());
    }
    eprintln!("each trial: {delays:.0?}");
    delays.sort();
    println!(
        "From the start of a load of 120% to the first packet over the alternative, in {TRIALS} trials: \
         least {:.0?}, median {:.0?}, most {:.0?}",
        delays[0],
        delays[TRIALS / 2],
        delays[TRIALS - 1]
    );
    Ok(())
}
