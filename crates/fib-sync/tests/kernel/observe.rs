//! What the kernel holds, according to iproute2.

use std::time::{Duration, Instant};

use ipnet::IpNet;
use serde_json::Value;

use crate::namespace::try_ip;

pub(crate) fn net(text: &str) -> IpNet {
    text.parse().unwrap()
}

pub(crate) fn json(options: &[&str], command: &str) -> Vec<Value> {
    let (worked, output) = try_ip(&[&["-j", "-N"], options].concat(), command);
    assert!(worked, "{output}");
    serde_json::from_str(&output).unwrap()
}

pub(crate) fn nexthops() -> Vec<Value> {
    json(&[], "nexthop show")
}

/// The routes of a protocol in all tables, sorted, each as `prefix gateway...` with `*weight` where it is not 1.
pub(crate) fn routes(protocol: u8) -> Vec<String> {
    let describe = |route: &Value| {
        let hops = route["nexthops"].as_array().cloned().unwrap_or_else(|| vec![route.clone()]);
        let describe_hop = |hop: &Value| {
            let gateway = hop["gateway"].as_str().or(hop["via"]["host"].as_str()).unwrap_or("none");
            hop["weight"].as_u64().filter(|weight| *weight > 1).map_or(gateway.into(), |w| format!("{gateway}*{w}"))
        };
        let mut hops: Vec<_> = hops.iter().map(describe_hop).collect();
        hops.sort();
        format!("{} {}", route["dst"].as_str().unwrap(), hops.join(" "))
    };
    let command = format!("route show table all proto {protocol}");
    let mut all: Vec<_> =
        ["-4", "-6"].iter().flat_map(|family| json(&[family], &command)).map(|r| describe(&r)).collect();
    all.sort();
    all
}

/// Waits until `observe` gives what is expected.
#[track_caller]
pub(crate) fn settles<T: PartialEq<U> + std::fmt::Debug, U: std::fmt::Debug>(
    mut observe: impl FnMut() -> T,
    expected: U,
) {
    let start = Instant::now();
    while start.elapsed() < Duration::from_secs(20) {
        if observe() == expected {
            return;
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    assert_eq!(observe(), expected);
}

pub(crate) fn sysctl(name: &str) -> String {
    std::fs::read_to_string(format!("/proc/sys/net/{name}")).unwrap().trim().into()
}

/// How many notifications the namespace's netlink sockets have lost.
pub(crate) fn overruns() -> u64 {
    let table = std::fs::read_to_string("/proc/net/netlink").unwrap();
    table.lines().skip(1).map(|line| line.split_whitespace().nth(8).unwrap().parse::<u64>().unwrap()).sum()
}
