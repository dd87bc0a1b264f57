//! The thread that reads the links' queues and samples their packets, a hundred times a second.
//!
//! The samples tell it when there is nothing to read: while no link sends, it sleeps, and wakes only a few times a
//! second.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use fib_sync::{Family, IfIndex, LinkSample, Queues, Tunnel};
use flow::{InterfaceName, Probe};
use te::Bps;
use te::deflection::{Reading, Sample};
use tracing::warn;

use crate::config::Config;
use crate::engine::{Engine, EngineHandle, Event};

const TICK: Duration = Duration::from_millis(10);
const IDLE_TICK: Duration = Duration::from_millis(250);
/// How often names are looked up again, since an interface may come late or be replaced.
const ATTACH_INTERVAL: Duration = Duration::from_millis(500);
/// From a full link. That is 150 in the time that congestion takes to be believed.
const SAMPLES_PER_SECOND: f64 = 5000.0;
/// Beyond this many reports waiting for the engine, a tick is skipped and the next covers it.
const REPORTS_IN_FLIGHT: usize = 8;

/// What happened since the last report.
pub(super) struct Report {
    pub(super) at: Instant,
    pub(super) elapsed: Duration,
    pub(super) interfaces: BTreeMap<InterfaceName, (Reading, Vec<Sample>)>,
    /// What went into tunnels.
    pub(super) tunnelled: Vec<Sample>,
}

#[derive(Clone, Copy, PartialEq)]
enum Device {
    Link,
    Tunnel,
}

/// The devices to watch, each with the bytes to a sample.
type Watched = BTreeMap<InterfaceName, (Device, NonZeroU32)>;

pub(in crate::engine) struct Sensor {
    /// Dropping the sender ends the thread.
    running: Option<(Watched, mpsc::Sender<()>)>,
    engine: EngineHandle,
}

impl Sensor {
    pub(in crate::engine::te) fn new(engine: EngineHandle) -> Self {
        Self { running: None, engine }
    }

    /// After an error, the old configuration is still in force.
    pub(in crate::engine) fn apply(&mut self, config: &Config) -> Result<()> {
        let watched = watched(config);
        if watched.is_empty() {
            self.running = None;
        } else if self.running.as_ref().is_none_or(|(running, _)| *running != watched) {
            let tap = |(&name, &(device, stride))| {
                Ok(Tap { name, device, probe: Probe::open(name, stride)?, index: None, last: None })
            };
            let taps = watched.iter().map(tap).collect::<Result<_>>()?;
            let queues = Queues::open().context("cannot read the links' queues")?;
            let ((stop, stopped), engine) = (mpsc::channel(), self.engine.clone());
            std::thread::Builder::new().name("sensor".into()).spawn(move || run(taps, queues, &stopped, &engine))?;
            self.running = Some((watched, stop));
        }
        Ok(())
    }
}

fn watched(config: &Config) -> Watched {
    let stride =
        |capacity: Bps| NonZeroU32::new((capacity.0 / 8.0 / SAMPLES_PER_SECOND) as u32).unwrap_or(NonZeroU32::MIN);
    let (mut watched, links) = (Watched::new(), &config.te.links);
    for (link, place) in links.model.iter().zip(&links.places).filter(|_| config.te.deflection.is_some()) {
        let mut watch = |name, device| {
            let (_, least) = watched.entry(name).or_insert((device, NonZeroU32::MAX));
            *least = stride(link.capacity).min(*least);
        };
        match place.interface {
            Some(name) => watch(name, Device::Link),
            None => tunnel_devices(config).for_each(|name| watch(name, Device::Tunnel)),
        }
    }
    watched
}

fn tunnel_devices(config: &Config) -> impl Iterator<Item = InterfaceName> {
    let tunnels = config.tunnels.iter().flat_map(|local| {
        let from =
            |kind| local.addresses.iter().map(move |&source| Tunnel { kind, source, tail_end: source, key: None });
        local.kinds.iter().copied().flat_map(from)
    });
    let names = tunnels.flat_map(|tunnel| Family::BOTH.map(|carries| tunnel.device(carries, config.kernel.protocol)));
    names.filter_map(|name| name.parse().ok())
}

struct Tap {
    name: InterfaceName,
    device: Device,
    probe: Probe,
    index: Option<IfIndex>,
    last: Option<LinkSample>,
}

impl Tap {
    fn samples(&self) -> Vec<Sample> {
        let sent = self.index.map(|_| self.probe.read()).unwrap_or_default().into_iter();
        sent.map(|flow::Sent { destination, flow, bytes }| Sample { destination, flow, bytes }).collect()
    }

    fn reading(&mut self, counters: &[LinkSample], elapsed: Duration) -> Reading {
        let now = counters.iter().find(|sample| Some(sample.interface) == self.index).copied();
        let before = std::mem::replace(&mut self.last, now);
        let Some((before, now)) = before.zip(now).filter(|(before, now)| before.interface == now.interface) else {
            return Reading { elapsed, ..Reading::default() };
        };
        Reading {
            elapsed,
            sent_bytes: now.sent_bytes.saturating_sub(before.sent_bytes),
            sent_packets: now.sent_packets.saturating_sub(before.sent_packets),
            drops: now.queue.drops.saturating_sub(before.queue.drops),
            marks: now.queue.marks.saturating_sub(before.queue.marks),
            backlog_bytes: now.queue.backlog_bytes.into(),
            fill: now.queue.fill.unwrap_or(0.0),
        }
    }
}

fn run(mut taps: Vec<Tap>, mut queues: Queues, stopped: &mpsc::Receiver<()>, engine: &EngineHandle) {
    // Each report on its way holds a clone.
    let in_flight = Arc::new(());
    let (mut attached, mut reported, mut failing) = (None::<Instant>, Instant::now(), false);
    while stopped.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
        if attached.is_none_or(|at| at.elapsed() >= ATTACH_INTERVAL) {
            taps.iter_mut().for_each(|tap| tap.index = tap.probe.attach().map(|index| IfIndex(index.0.get())));
            attached = Some(Instant::now());
        }
        if Arc::strong_count(&in_flight) > REPORTS_IN_FLIGHT {
            continue;
        }
        let attached = taps.iter().filter(|tap| tap.index.is_some()).map(|tap| &tap.probe);
        Probe::wait(attached, IDLE_TICK.saturating_sub(reported.elapsed()));
        let samples: Vec<Vec<Sample>> = taps.iter().map(Tap::samples).collect();
        let indices: Vec<IfIndex> =
            taps.iter().filter(|tap| tap.device == Device::Link).filter_map(|tap| tap.index).collect();
        let counters = queues.read(&indices);
        if let (Err(error), false) = (&counters, std::mem::replace(&mut failing, counters.is_err())) {
            warn!("cannot read the links' queues, so congestion goes unseen: {error}");
        }
        let (at, counters) = (Instant::now(), counters.unwrap_or_default());
        let elapsed = at - std::mem::replace(&mut reported, at);
        let mut report = Report { at, elapsed, interfaces: BTreeMap::new(), tunnelled: Vec::new() };
        for (tap, samples) in taps.iter_mut().zip(samples) {
            match tap.device {
                Device::Link => drop(report.interfaces.insert(tap.name, (tap.reading(&counters, elapsed), samples))),
                Device::Tunnel => report.tunnelled.extend(samples),
            }
        }
        let ticket = in_flight.clone();
        engine.send(Event::Call(Box::new(move |engine: &mut Engine| {
            let (te, mut world) = engine.te_and_world();
            te.sensed(&report, &mut world);
            drop(ticket);
        })));
    }
}
