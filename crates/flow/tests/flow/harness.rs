//! A collector in virtual time, a runner with its reports, and a way into a private network namespace.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::process::Command;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant, SystemTime};

use flow::{Collector, CollectorConfig, Config, ExporterStatus, Inbound, Problem, Record, Report, Runner, Status};

pub(crate) const ROUTER: &str = "192.0.2.1:5000";
const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) fn ip(address: &str) -> IpAddr {
    address.parse().unwrap()
}

pub(crate) fn allow_all() -> CollectorConfig {
    CollectorConfig {
        exporters: vec!["0.0.0.0/0".parse().unwrap(), "::/0".parse().unwrap()],
        default_sampling_rate: NonZeroU32::MIN,
        external_interfaces: [].into(),
    }
}

pub(crate) struct Rig {
    pub(crate) collector: Collector,
    pub(crate) now: SystemTime,
}

impl Rig {
    pub(crate) fn new() -> Self {
        Self::with(allow_all())
    }

    /// The clock is years away from the exporters'.
    pub(crate) fn with(config: CollectorConfig) -> Self {
        Self { collector: Collector::new(config), now: SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000) }
    }

    pub(crate) fn receive(&mut self, from: SocketAddr, datagram: &[u8]) -> Vec<Record> {
        let mut records = Vec::new();
        self.collector.receive(from, datagram, self.now, |record| records.push(*record));
        records
    }

    pub(crate) fn records(&mut self, datagram: &[u8]) -> Vec<Record> {
        self.receive(ROUTER.parse().unwrap(), datagram)
    }

    pub(crate) fn bytes_from(&mut self, from: &str, datagram: &[u8]) -> Vec<u64> {
        self.receive(from.parse().unwrap(), datagram).iter().map(|record| record.bytes).collect()
    }

    pub(crate) fn bytes(&mut self, datagram: &[u8]) -> Vec<u64> {
        self.bytes_from(ROUTER, datagram)
    }

    /// Milliseconds since the start and since the end of a datagram's first flow.
    pub(crate) fn ages(&mut self, datagram: &[u8]) -> [u128; 2] {
        let record = self.records(datagram)[0];
        [record.start, record.end].map(|time| self.now.duration_since(time).unwrap().as_millis())
    }

    pub(crate) fn exporter(&self) -> ExporterStatus {
        self.collector.status().exporters.remove(0)
    }

    pub(crate) fn problems(&self) -> Vec<(Problem, u64)> {
        self.exporter().problems.into_iter().collect()
    }
}

pub(crate) fn on_loopback() -> Config {
    let listen = vec!["127.0.0.1:0".parse().unwrap()];
    Config { listen, collector: allow_all(), interfaces: Vec::new(), sampling_rate: NonZeroU32::MIN }
}

/// The sum of a runner's reports.
pub(crate) struct Totals {
    reports: Receiver<Report>,
    pub(crate) outbound: HashMap<IpAddr, u64>,
    pub(crate) inbound: HashMap<Inbound, u64>,
    pub(crate) largest_tally: usize,
    pub(crate) status: Status,
}

impl Totals {
    pub(crate) fn of(reports: Receiver<Report>) -> Self {
        Self { reports, outbound: [].into(), inbound: [].into(), largest_tally: 0, status: Status::default() }
    }

    pub(crate) fn start(config: Config) -> (Runner, Self) {
        let (sender, reports) = mpsc::channel();
        (Runner::start(config, move |report| _ = sender.send(report)).unwrap(), Self::of(reports))
    }

    pub(crate) fn sent(&self) -> u64 {
        self.outbound.values().sum()
    }

    pub(crate) fn received(&self) -> u64 {
        self.inbound.values().sum()
    }

    #[track_caller]
    pub(crate) fn until(&mut self, condition: impl Fn(&Self) -> bool) {
        let deadline = Instant::now() + PATIENCE;
        loop {
            match self.reports.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
                Ok(Report::Demand(tally)) => {
                    self.largest_tally = self.largest_tally.max(tally.outbound().count());
                    tally.outbound().for_each(|(key, bytes)| *self.outbound.entry(key).or_default() += bytes);
                    tally.inbound().for_each(|(key, bytes)| *self.inbound.entry(key).or_default() += bytes);
                }
                Ok(Report::Status(status)) => {
                    self.status = status;
                    if condition(self) {
                        return;
                    }
                }
                Err(error) => panic!("{error}: {} out, {} in, {:?}", self.sent(), self.received(), self.status),
            }
        }
    }
}

/// Returns the command's output, and fails the test if the command fails or is not installed.
pub(crate) fn output(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let [stdout, stderr] = [output.stdout, output.stderr].map(|text| String::from_utf8_lossy(&text).into_owned());
    assert!(output.status.success(), "{command:?} failed:\n{stdout}\n{stderr}");
    stdout
}

/// Runs the calling test again in a process of its own under `wrapper`, such as `unshare`, and `body` only there.
pub(crate) fn under(wrapper: &[&str], body: impl FnOnce()) {
    const INSIDE: &str = "WEIR_TEST_INSIDE";
    if std::env::var_os(INSIDE).is_some() {
        return body();
    }
    let mut command = Command::new(wrapper[0]);
    command.args(&wrapper[1..]).arg(std::env::current_exe().unwrap()).env(INSIDE, "1");
    let report = output(command.args(["--exact", std::thread::current().name().unwrap()]));
    assert!(report.contains("1 passed"), "{report}");
}
