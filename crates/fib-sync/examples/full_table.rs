//! Measures a table in a network namespace of its own. The argument is a file with one prefix per line, all of one
//! family; without it, a million consecutive /24s are used.

#[path = "../tests/kernel/namespace.rs"]
mod namespace;

use std::sync::mpsc;
use std::time::Instant;

use fib_sync::{Change, Fib, FibConfig, Group, GroupId, Monitor, MonitorConfig, Protocol, TableId, lookup};
use ipnet::IpNet;
use namespace::{eventually, gateway, ip, nth_prefix, route};

const BATCH: usize = 4000;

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

    fn set_group(&self, table: &[IpNet], link: u32) {
        let address = if table[0].addr().is_ipv4() { format!("10.0.{link}.2") } else { "fe80::2".into() };
        self.apply(vec![Change::Group(GroupId(1), Group::hashed([gateway(&address, link)]))]);
    }

    fn set_all(&self, table: &[IpNet], group: Option<u32>) {
        for batch in table.chunks(BATCH) {
            self.apply(batch.iter().map(|prefix| route(*prefix, group)).collect());
        }
    }
}

fn main() {
    let file = std::env::args().nth(1);
    if !namespace::enter(file.as_deref().as_slice()) {
        return;
    }
    let text = file.map(|file| std::fs::read_to_string(file).expect("a readable file"));
    let table: &[IpNet] = &match &text {
        Some(text) => text.lines().map(|line| line.parse().expect("a prefix on each line")).collect::<Vec<_>>(),
        None => (0..1_000_000).map(nth_prefix).collect(),
    };
    let sample = table[table.len() / 2];
    let _monitor = Monitor::spawn(MonitorConfig::default(), drop).unwrap();
    let held = || lookup(TableId::MAIN, sample).unwrap().is_some();
    let writer = Writer::new();
    writer.set_group(table, 1);
    measure("install", || writer.set_all(table, Some(1)));
    measure("replace their group", || writer.set_group(table, 2));
    measure("look one up", || assert!(held()));
    measure("restore one deleted by hand", || {
        ip(&format!("route del {sample}"));
        eventually("it is back", held);
    });
    ip("link set p2 down");
    eventually("they are gone", || writer.0.status().installed == 0);
    measure("restore all when carrier returns", || {
        ip("link set p2 up");
        eventually("they are back", || writer.0.status().installed == table.len());
    });
    let as_foreign = MonitorConfig { protocol: Protocol(180), ..MonitorConfig::default() };
    let (_, kernel) = measure("read them as another daemon's", || Monitor::spawn(as_foreign, drop).unwrap());
    assert!(kernel.all_sources().count() >= table.len());
    drop(writer);
    let writer = measure("adopt them after a restart", Writer::new);
    writer.set_group(table, 1);
    measure("move each to another group", || writer.set_all(table, Some(1)));
    measure("sweep, and compare all with the kernel", || {
        writer.apply(vec![Change::Sweep]);
        eventually("the sweep is done", || writer.0.status().idle);
    });
    measure("withdraw one by one", || writer.set_all(table, None));
    writer.set_all(table, Some(1));
    assert_eq!((writer.0.status().installed, writer.0.status().last_error), (table.len(), None));
    measure("stop", || writer.0.stop().unwrap());
    assert!(!held());
}
