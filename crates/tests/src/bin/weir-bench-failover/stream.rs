//! Numbered packets through a failure.

use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use weir_lab::failover::Testbed;

const PERIOD: Duration = Duration::from_millis(1);
const LIMIT: Duration = Duration::from_secs(300);

/// Cuts the primary, and sends until the backup has all traffic and the routers have `settled`. The result is the time
/// for which the worst-off destination lost packets, with each lost packet counted until the next was sent.
pub(crate) fn longest_loss(testbed: &Testbed, to: &[Ipv4Addr], settled: impl Fn() -> Result<()>) -> Result<Duration> {
    let (stop, on_backup) = (AtomicBool::new(false), AtomicUsize::new(0));
    let packets = thread::scope(|scope| {
        let sender = scope.spawn(|| send(testbed, to, &stop, &on_backup));
        thread::sleep(Duration::from_millis(300));
        let early = on_backup.load(Ordering::Relaxed);
        let outcome = testbed.cut().and_then(|()| {
            ensure!(early == 0, "the backup was in use before the failure");
            let moved = || Some(()).filter(|()| on_backup.load(Ordering::Relaxed) == to.len());
            testbed.lab.wait_for(LIMIT, "the backup", || moved().ok_or(anyhow!("some packets do not reach it")))?;
            settled()
        });
        stop.store(true, Ordering::Relaxed);
        outcome.map(|()| sender.join().expect("the sender does not panic"))
    })?;
    let loss = |destination| {
        let own: Vec<_> = packets.iter().skip(destination).step_by(to.len()).collect();
        own.windows(2).filter(|pair| !pair[0].1).map(|pair| pair[1].0 - pair[0].0).sum()
    };
    Ok((0..to.len()).map(loss).max().unwrap_or_default())
}

/// When each packet left, and whether it arrived. `on_backup` counts the destinations that the backup has seen.
fn send(testbed: &Testbed, to: &[Ipv4Addr], stop: &AtomicBool, on_backup: &AtomicUsize) -> Vec<(Instant, bool)> {
    let (mut packets, mut moved) = (Vec::new(), vec![false; to.len()]);
    while !stop.load(Ordering::Relaxed) {
        let round = Instant::now();
        for destination in to {
            packets.push((Instant::now(), false));
            testbed.send(*destination, &(packets.len() as u32 - 1).to_be_bytes());
        }
        thread::sleep(PERIOD.saturating_sub(round.elapsed()));
        for (sink, is_backup) in testbed.sinks.iter().zip([false, true]) {
            let mut number = [0; 4];
            while let Ok(length) = sink.recv(&mut number) {
                let number = u32::from_be_bytes(number) as usize;
                if let Some((_, arrived)) = packets.get_mut(number).filter(|_| length == 4) {
                    *arrived = true;
                    moved[number % to.len()] |= is_backup;
                }
            }
        }
        on_backup.store(moved.iter().filter(|moved| **moved).count(), Ordering::Relaxed);
    }
    packets
}
