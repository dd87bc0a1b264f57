//! What `/proc` says about processes.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};

/// What a process has used so far.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// User and system time of all its threads.
    pub cpu: Duration,
    /// The most memory that was ever resident.
    pub peak_bytes: u64,
    /// The memory that is now.
    pub resident_bytes: u64,
}

pub(crate) fn all() -> impl Iterator<Item = u32> {
    fs::read_dir("/proc").into_iter().flatten().filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
}

/// A numeric field of `/proc/PID/stat`, numbered as in proc(5).
fn stat(pid: u32, field: usize) -> Option<u64> {
    let line = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    line.rsplit_once(") ")?.1.split(' ').nth(field - 3)?.parse().ok()
}

pub(crate) fn child_of(parent: u32) -> Option<u32> {
    all().find(|&pid| stat(pid, 4) == Some(parent.into()))
}

/// The processes of these names that share a network with `member`.
pub(crate) fn in_namespace_of(member: u32, names: &[&str]) -> impl Iterator<Item = u32> {
    let network = |pid: u32| fs::read_link(format!("/proc/{pid}/ns/net")).ok();
    let named =
        |pid: u32| fs::read_to_string(format!("/proc/{pid}/comm")).is_ok_and(|name| names.contains(&name.trim_end()));
    let ours = network(member);
    all().filter(move |&pid| named(pid) && network(pid) == ours)
}

pub(crate) fn usage(pid: u32) -> Result<Usage> {
    let (user, system) = stat(pid, 14).zip(stat(pid, 15)).context("the process has ended")?;
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let bytes = |field: &str| {
        let kilobytes = status.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix("kB"));
        anyhow::Ok(kilobytes.context("the process has ended")?.trim().parse::<u64>()? * 1024)
    };
    Ok(Usage {
        cpu: Duration::from_millis((user + system) * 1000 / rustix::param::clock_ticks_per_second()),
        peak_bytes: bytes("VmHWM:")?,
        resident_bytes: bytes("VmRSS:")?,
    })
}
