//! A fresh network namespace with two links, and iproute2 to act on it.

use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use fib_sync::{Change, Gateway, GroupId, IfIndex, TableId, Target};
use ipnet::IpNet;

const OUTER: &str = "FIB_SYNC_OUTER_NAMESPACE";
const PATIENCE: Duration = Duration::from_secs(60);

/// Runs this program again with `arguments` in a new namespace and returns false, or returns true in that run.
///
/// There, link `n` of 1 and 2 is `e<n>` with index `10 + n`, 10.0.`n`.1/24 and 2001:db8:`n`::1/64. Switching its other
/// end `p<n>` off takes its carrier.
pub(crate) fn enter(arguments: &[&str]) -> bool {
    let current = std::fs::read_link("/proc/self/ns/net").unwrap();
    if std::env::var_os(OUTER).is_some_and(|outer| outer != current) {
        ip("link set lo up");
        (1..=2).for_each(add_link);
        return true;
    }
    let is_root = std::fs::metadata("/proc/self").unwrap().uid() == 0;
    let may_unshare = is_root && Command::new("unshare").args(["-n", "true"]).status().is_ok_and(|s| s.success());
    let output = Command::new("unshare")
        .arg(if may_unshare { "-n" } else { "-Urn" })
        .arg(std::env::current_exe().unwrap())
        .args(arguments)
        .env(OUTER, current)
        .env("PATH", format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default()))
        .output()
        .expect("unshare, from util-linux, is needed");
    let printed = String::from_utf8_lossy(&output.stdout);
    print!("{printed}{}", String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success(), "failed in a network namespace, or could not make one without root");
    assert!(!printed.contains("running 0 tests"));
    false
}

pub(crate) fn add_link(n: u32) {
    ip(&format!(
        "link add e{n} index 1{n} type veth peer name p{n} index 2{n}
         address add 10.0.{n}.1/24 dev e{n}
         link set p{n} up
         link set e{n} up
         address add 2001:db8:{n}::1/64 dev e{n} nodad"
    ));
    eventually("the link is up", || ip(&format!("link show e{n}")).contains("state UP"));
}

/// Runs commands of `ip`, one per line, and returns whether all worked, and their output.
pub(crate) fn try_ip(options: &[&str], commands: &str) -> (bool, String) {
    let mut command = Command::new("ip");
    command.args(options).args(["-force", "-batch", "-"]);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut input = child.stdin.take().unwrap();
    let output = std::thread::scope(|scope| {
        scope.spawn(move || writeln!(input, "{commands}").unwrap());
        child.wait_with_output().unwrap()
    });
    let worked = output.status.success();
    (worked, String::from_utf8(if worked { output.stdout } else { output.stderr }).unwrap())
}

pub(crate) fn ip(commands: &str) -> String {
    let (worked, output) = try_ip(&[], commands);
    assert!(worked, "ip {commands:.200}: {output:.500}");
    output
}

#[track_caller]
pub(crate) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

pub(crate) fn gateway(address: &str, link: u32) -> Gateway {
    Gateway { address: address.parse().unwrap(), interface: IfIndex(10 + link), weight: 1, onlink: false }
}

pub(crate) fn route(prefix: IpNet, group: Option<u32>) -> Change {
    Change::Route { table: TableId::MAIN, prefix, target: group.map(|group| Target::Group(GroupId(group))) }
}

/// The `n`th /24 from 16.0.0.0 on.
pub(crate) fn nth_prefix(n: u32) -> IpNet {
    IpNet::new(std::net::Ipv4Addr::from_bits((16 << 24) + (n << 8)).into(), 24).unwrap()
}
