//! The collector's thread, over loopback.

use std::net::UdpSocket;
use std::sync::mpsc;

use flow::{Config, Runner, Status};

use crate::harness::{Totals, on_loopback};
use crate::wire::*;

fn socket_to(runner: &Runner) -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(runner.local_addresses()[0]).unwrap();
    socket
}

fn datagrams(status: &Status) -> u64 {
    status.exporters.iter().map(|exporter| exporter.datagrams).sum()
}

#[test]
fn a_full_tally_is_handed_over_early_and_loses_nothing() {
    let (runner, mut totals) = Totals::start(on_loopback());
    let socket = socket_to(&runner);
    for batch in 0..5 {
        let record = |n: u32| [&(batch * 13_000 + n).to_be_bytes()[..], &[3]].concat();
        let records: Vec<_> = (0..13_000).flat_map(record).collect();
        socket.send(&ipfix(0, 0, &[set(2, &halves(&[256, 2, 12, 4, 1, 1])), set(256, &records)])).unwrap();
    }
    totals.until(|totals| datagrams(&totals.status) == 5);
    assert_eq!((totals.outbound.len(), totals.sent(), totals.received()), (65_000, 195_000, 195_000));
    assert!(totals.largest_tally <= 28_672);
}

#[test]
fn what_the_kernel_drops_is_counted() {
    let (sender, reports) = mpsc::channel();
    let (gate, wait_at_gate) = mpsc::channel::<()>();
    let runner = Runner::start(on_loopback(), move |report| _ = (sender.send(report), wait_at_gate.recv())).unwrap();
    let (gate, mut totals) = (gate, Totals::of(reports));
    totals.until(|_| true);
    let socket = socket_to(&runner);
    (0..1000).for_each(|_| _ = socket.send(&[0; 60_000]).unwrap());
    drop(gate);
    totals.until(|totals| datagrams(&totals.status) + totals.status.dropped_datagrams == 1000);
    assert!(totals.status.dropped_datagrams > 0);
}

#[test]
fn templates_outlive_a_reconfiguration_even_one_that_fails() {
    let (mut runner, mut totals) = Totals::start(on_loopback());
    let socket = socket_to(&runner);
    socket.send(&ipfix(0, 0, &[flow(&[])])).unwrap();
    totals.until(|totals| totals.sent() == 100);

    let mut config = on_loopback();
    config.collector.default_sampling_rate = 10.try_into().unwrap();
    runner.reconfigure(config).unwrap();
    let taken = socket.local_addr().unwrap();
    let error = runner.reconfigure(Config { listen: [on_loopback().listen, vec![taken]].concat(), ..on_loopback() });
    assert!(error.unwrap_err().to_string().starts_with(&format!("cannot listen for flow exports on {taken}: ")));

    socket.send(&ipfix(0, 1, &[set(256, &words(&[1, 2, 7]))])).unwrap();
    totals.until(|totals| totals.sent() == 170);
}

#[test]
fn dropping_the_runner_reports_once_more_and_ends_the_thread() {
    let (sender, reports) = mpsc::channel();
    drop(Runner::start(on_loopback(), move |report| sender.send(report).unwrap()).unwrap());
    assert!(reports.try_iter().count() >= 1);
    assert_eq!(reports.try_recv().unwrap_err(), mpsc::TryRecvError::Disconnected);
}
