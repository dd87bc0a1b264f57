//! Measures a million IPv4 routes in a network namespace of its own.

#[path = "../tests/kernel/namespace.rs"]
mod namespace;

use std::sync::mpsc;
use std::time::Instant;

use fib_sync::{Change, Fib, FibConfig, GroupId, Monitor, MonitorConfig, Protocol, TableId, lookup};
use namespace::{eventually, gateway, ip, nth_prefix, route};

const ROUTES: u32 = 1_000_000;
const BATCH: u32 = 4000;

/// Spreads the routes over every fourth /24, in an order that jumps about within each run of 4,096.
fn prefix(n: u32) -> ipnet::IpNet {
    nth_prefix(4 * (n & !0xfff | n.wrapping_mul(1237) & 0xfff))
}

fn field(file: &str, index: usize) -> u64 {
    std::fs::read_to_string(file).map_or(0, |text| text.split_whitespace().nth(index).unwrap().parse().unwrap())
}

fn measure<T>(what: &str, work: impl FnOnce() -> T) -> T {
    let cpu = || (field("/proc/self/stat", 13) + field("/proc/self/stat", 14)) as f64 / 100.0;
    let resident = || field("/proc/self/statm", 1) as f64 * 4096.0 / 1e6;
    let (start, cpu_before, resident_before) = (Instant::now(), cpu(), resident());
    let result = work();
    let (seconds, cpu, grown) = (start.elapsed().as_secs_f64(), cpu() - cpu_before, resident() - resident_before);
    println!("{what:<44}{seconds:>8.4} s {cpu:>6.2} s CPU {grown:>+6.1} MB");
    result
}

struct Writer(Fib, mpsc::Receiver<()>);

impl Writer {
    fn new() -> Self {
        let (progress, done) = mpsc::channel();
        Self(Fib::spawn(FibConfig::default(), move || progress.send(()).unwrap()).unwrap(), done)
    }

    fn apply(&self, changes: Vec<Change>) {
        self.0.apply(changes);
        self.1.recv().unwrap();
    }

    fn set_group(&self, id: u32, link: u32) {
        self.apply(vec![Change::Group(GroupId(id), vec![gateway(&format!("10.0.{link}.2"), link)])]);
    }

    fn set_all(&self, group: Option<u32>) {
        for first in (0..ROUTES).step_by(BATCH as usize) {
            self.apply((first..first + BATCH).map(|n| route(prefix(n), group)).collect());
        }
    }
}

fn main() {
    if !namespace::enter(&[]) {
        return;
    }
    let _monitor = Monitor::spawn(MonitorConfig::default(), drop).unwrap();
    let held = |n| lookup(TableId::MAIN, prefix(n)).unwrap().is_some();
    let writer = Writer::new();
    writer.set_group(1, 1);
    measure("install", || writer.set_all(Some(1)));
    measure("replace their group", || writer.set_group(1, 2));
    measure("look one up", || assert!(held(ROUTES / 2)));
    measure("restore one deleted by hand", || {
        ip(&format!("route del {}", prefix(7)));
        eventually("it is back", || held(7));
    });
    ip("link set p2 down");
    eventually("they are gone", || writer.0.status().installed == 0);
    measure("restore all when carrier returns", || {
        ip("link set p2 up");
        eventually("they are back", || writer.0.status().installed == ROUTES as usize);
    });
    let as_foreign = MonitorConfig { protocol: Protocol(180), ..MonitorConfig::default() };
    let (_, kernel) = measure("read them as another daemon's", || Monitor::spawn(as_foreign, drop).unwrap());
    assert!(kernel.all_sources().count() >= ROUTES as usize);
    drop(writer);
    let writer = measure("adopt them after a restart", Writer::new);
    writer.set_group(1, 1);
    measure("move each to another group", || writer.set_all(Some(1)));
    measure("sweep, and compare all with the kernel", || {
        writer.apply(vec![Change::Sweep]);
        eventually("the sweep is done", || writer.0.status().idle);
    });
    measure("withdraw one by one", || writer.set_all(None));
    writer.set_all(Some(1));
    assert_eq!((writer.0.status().installed, writer.0.status().last_error), (ROUTES as usize, None));
    measure("stop", || writer.0.stop().unwrap());
    assert!(!held(0));
}
