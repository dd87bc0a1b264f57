//! sFlow, NetFlow and IPFIX: a series of datagrams, so that templates meet data.
#![no_main]

use std::num::NonZeroU32;
use std::time::{Duration, SystemTime};

use flow::{Collector, CollectorConfig, Tally};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let exporters = vec!["0.0.0.0/0".parse().unwrap()];
    let config = CollectorConfig { exporters, default_sampling_rate: NonZeroU32::MIN, external_interfaces: [].into() };
    let (mut collector, mut tally) = (Collector::new(config), Tally::default());
    for (datagram, second) in bytes.split(|&byte| byte == 0xa5).zip(1_700_000_000..) {
        let now = SystemTime::UNIX_EPOCH + Duration::from_secs(second);
        collector.receive(([192, 0, 2, 1], 2055).into(), datagram, now, |record| {
            assert!(record.start <= record.end);
            tally.add(record);
        });
    }
    collector.status();
});
