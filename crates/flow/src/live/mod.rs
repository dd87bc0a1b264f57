//! The one thread that does this crate's I/O: it polls the UDP sockets and the samplers, and reports once a second.
//!
//! Reports go to a callback on that thread. If the callback blocks, datagrams queue in the kernel and in the end are
//! dropped and counted there, so a slow receiver costs accuracy that shows, never memory.

mod probe;
mod sampler;
mod sys;

use std::io::{self, PipeReader, PipeWriter};
use std::net::{SocketAddr, UdpSocket};
use std::num::NonZeroU32;
use std::os::fd::AsRawFd;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use socket2::{Domain, Socket, Type};

pub use self::probe::{Probe, Sent};
use self::sampler::Sampler;
use crate::{Collector, CollectorConfig, InterfaceName, Record, Status, Tally};

const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// Reads from one socket before the others have their turn.
const BATCH: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    pub listen: Vec<SocketAddr>,
    pub collector: CollectorConfig,
    /// The external interfaces of this machine to sample. They need not exist yet.
    pub interfaces: Vec<InterfaceName>,
    /// One packet in this many is sampled on them.
    pub sampling_rate: NonZeroU32,
}

#[derive(Debug)]
pub enum Report {
    /// Once a second if there was traffic, and whenever the tally fills.
    Demand(Tally),
    /// Once a second, after the demand that it accounts for.
    Status(Status),
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot listen for flow exports on {address}: {source}")]
    Listen { address: SocketAddr, source: io::Error },
    #[error("cannot sample {interface}: that needs the CAP_NET_RAW capability")]
    NoPrivilege { interface: InterfaceName },
    #[error("cannot sample {interface}: {source}")]
    Sample { interface: InterfaceName, source: io::Error },
    #[error("cannot run the flow collector's thread: {0}")]
    Thread(io::Error),
}

/// Collects until it is dropped, and then reports one last time.
pub struct Runner {
    /// Closing the pipe ends the thread, which gives back its state.
    thread: Option<(PipeWriter, JoinHandle<Worker>)>,
    config: Config,
    addresses: Vec<SocketAddr>,
}

impl Runner {
    /// `report` must never wait for the thread that owns the runner to return from `drop` or [`Self::reconfigure`],
    /// since those wait for it.
    pub fn start(config: Config, report: impl FnMut(Report) + Send + 'static) -> Result<Self, Error> {
        let mut worker = Worker {
            collector: Collector::new(config.collector.clone()),
            listeners: Vec::new(),
            samplers: Vec::new(),
            dropped_datagrams: 0,
            outlet: Outlet { tally: Tally::default(), report: Box::new(report) },
        };
        worker.open(&config)?;
        let mut runner = Self { thread: None, config, addresses: Vec::new() };
        runner.resume(worker)?;
        Ok(runner)
    }

    /// Changes only what differs, so that templates, counters and queued datagrams survive. If the new configuration
    /// fails, the old one goes on.
    pub fn reconfigure(&mut self, config: Config) -> Result<(), Error> {
        let mut worker = self.pause().ok_or_else(|| Error::Thread(io::Error::other("it has ended")))?;
        let outcome = worker.open(&config);
        let restored = match outcome {
            Ok(()) => {
                worker.collector.reconfigure(config.collector.clone());
                self.config = config;
                Ok(())
            }
            Err(_) => worker.open(&self.config),
        };
        self.resume(worker).and(restored).and(outcome)
    }

    /// The addresses listened on, with the port that the kernel chose where the configuration says 0.
    pub fn local_addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    fn resume(&mut self, worker: Worker) -> Result<(), Error> {
        self.addresses = worker.listeners.iter().filter_map(|listener| listener.socket.local_addr().ok()).collect();
        let (stopped, stop) = io::pipe().map_err(Error::Thread)?;
        let thread = thread::Builder::new().name("flow".into()).spawn(move || worker.run(&stopped));
        self.thread = Some((stop, thread.map_err(Error::Thread)?));
        Ok(())
    }

    fn pause(&mut self) -> Option<Worker> {
        let (stop, thread) = self.thread.take()?;
        drop(stop);
        thread.join().ok()
    }
}

impl Drop for Runner {
    fn drop(&mut self) {
        self.pause();
    }
}

struct Worker {
    collector: Collector,
    listeners: Vec<Listener>,
    samplers: Vec<Sampler>,
    dropped_datagrams: u64,
    outlet: Outlet,
}

impl Worker {
    /// Closes first, because a new address may overlap an old one.
    fn open(&mut self, config: &Config) -> Result<(), Error> {
        self.listeners.retain(|listener| config.listen.contains(&listener.address));
        self.samplers
            .retain(|old| config.interfaces.contains(&old.status.interface) && old.rate() == config.sampling_rate);
        for &address in &config.listen {
            if self.listeners.iter().all(|listener| listener.address != address) {
                self.listeners.push(Listener::open(address).map_err(|source| Error::Listen { address, source })?);
            }
        }
        for &interface in &config.interfaces {
            if self.samplers.iter().all(|sampler| sampler.status.interface != interface) {
                self.samplers.push(Sampler::open(interface, config.sampling_rate)?);
            }
        }
        Ok(())
    }

    fn run(mut self, stopped: &PipeReader) -> Self {
        let mut buffer = vec![0; usize::from(u16::MAX)];
        let mut next_report = Instant::now() + REPORT_INTERVAL;
        loop {
            let fds = (self.listeners.iter().map(|listener| listener.socket.as_raw_fd()))
                .chain(self.samplers.iter().map(Sampler::as_raw_fd))
                .chain([stopped.as_raw_fd()]);
            let mut ready = sys::poll(fds, next_report.saturating_duration_since(Instant::now()));
            let mut is_ready = || ready.next() == Some(true);
            let now = SystemTime::now();
            for listener in self.listeners.iter().filter(|_| is_ready()) {
                for _ in 0..BATCH {
                    let Ok((length, from)) = listener.socket.recv_from(&mut buffer) else { break };
                    self.collector.receive(from, &buffer[..length], now, |record| self.outlet.add(record));
                }
            }
            for sampler in self.samplers.iter_mut().filter(|_| is_ready()) {
                sampler.read(now, |record| self.outlet.add(record));
            }
            if is_ready() {
                self.report();
                return self;
            }
            if Instant::now() >= next_report {
                self.report();
                next_report = Instant::now() + REPORT_INTERVAL;
            }
        }
    }

    fn report(&mut self) {
        self.outlet.hand_over();
        self.samplers.iter_mut().for_each(Sampler::refresh);
        for listener in &mut self.listeners {
            self.dropped_datagrams += listener.drops.since_last(&listener.socket);
        }
        (self.outlet.report)(Report::Status(Status {
            samplers: self.samplers.iter().map(|sampler| sampler.status.clone()).collect(),
            dropped_datagrams: self.dropped_datagrams,
            ..self.collector.status()
        }));
    }
}

struct Outlet {
    tally: Tally,
    report: Box<dyn FnMut(Report) + Send>,
}

impl Outlet {
    fn add(&mut self, record: &Record) {
        self.tally.add(record);
        if self.tally.is_full() {
            self.hand_over();
        }
    }

    fn hand_over(&mut self) {
        if !self.tally.is_empty() {
            (self.report)(Report::Demand(self.tally.take()));
        }
    }
}

struct Listener {
    address: SocketAddr,
    socket: UdpSocket,
    drops: DropCounter,
}

impl Listener {
    fn open(address: SocketAddr) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        sys::enlarge_receive_buffer(&socket)?;
        socket.bind(&address.into())?;
        Ok(Self { address, socket: socket.into(), drops: DropCounter::default() })
    }
}

/// Turns the kernel's wrapping count of a socket's drops into increments.
#[derive(Default)]
struct DropCounter(u32);

impl DropCounter {
    fn since_last(&mut self, socket: &impl AsRawFd) -> u64 {
        let before = std::mem::replace(&mut self.0, sys::drops(socket));
        self.0.wrapping_sub(before).into()
    }
}
