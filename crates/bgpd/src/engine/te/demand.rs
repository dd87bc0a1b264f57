//! Traffic by prefix, by link and by source AS, interval by interval, in bounded memory.
//!
//! Intervals end on multiples of their length in Unix time, as a provider's samples do, so that exported demand
//! replays in the same intervals. Their timing is monotonic: a clock that jumps shifts their labels and nothing else.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bgp_wire::Asn;
use flow::{HeavyHitters, Tally};
use foldhash::HashMap;
use ipnet::IpNet;
use te::egress::{Measurement, Settings};
use te::{Bps, LinkId, Links, UnixTime};

use super::unix_now;
use crate::api::te::LinkPeriod;
use crate::config::Te;
use crate::exits::Exits;

/// Beyond so many prefixes or sources in an interval, the smallest are counted only as load on their link.
const MAX_KEYS: NonZeroUsize = NonZeroUsize::new(250_000).unwrap();
/// The rows kept for export, at 32 bytes each, and the intervals: a week of ten minutes.
const HISTORY_ROWS: usize = 1_000_000;
const HISTORY_INTERVALS: usize = 1008;

#[derive(Clone, Copy, Default)]
pub(super) struct LinkBytes {
    /// Where it went, with whatever steering there was.
    pub(super) outbound: u64,
    pub(super) under_bgp: u64,
    pub(super) inbound: u64,
}

pub(super) struct Period {
    started: Instant,
    pub(super) prefixes: HeavyHitters<IpNet>,
    pub(super) sources: HeavyHitters<(Asn, LinkId)>,
    pub(super) links: Vec<LinkBytes>,
    /// Bytes to addresses that no route covers.
    pub(super) unrouted: u64,
}

impl Period {
    fn new(links: usize) -> Self {
        let (prefixes, sources) = (HeavyHitters::new(MAX_KEYS), HeavyHitters::new(MAX_KEYS));
        Self { started: Instant::now(), prefixes, sources, links: vec![LinkBytes::default(); links], unrouted: 0 }
    }

    /// For each link.
    fn rates(&self, end: UnixTime) -> Vec<LinkPeriod> {
        let duration = self.started.elapsed();
        let start = UnixTime(end.0.saturating_sub(duration.as_secs_f64().round() as u64));
        let rates = |link: &LinkBytes| {
            let [outbound_bps, bgp_bps, inbound_bps] =
                [link.outbound, link.under_bgp, link.inbound].map(|bytes| Bps::of(bytes, duration));
            LinkPeriod { start, end, outbound_bps, bgp_bps, inbound_bps }
        };
        self.links.iter().map(rates).collect()
    }

    fn measure(&self, end: UnixTime, exits: Exits<'_>) -> Measured {
        let mut bytes: Vec<(IpNet, u64)> =
            self.prefixes.iter().map(|(prefix, estimate)| (prefix, estimate.bytes)).collect();
        bytes.sort_unstable();
        let mut background = Vec::new();
        if self.prefixes.max_error() > 0 {
            background.extend(self.links.iter().map(|link| link.under_bgp));
            for (link, counted) in bytes.iter().filter_map(|&(prefix, bytes)| Some((exits.best_link(prefix)?, bytes))) {
                background[link.index()] = background[link.index()].saturating_sub(counted);
            }
        }
        Measured { end, duration: self.started.elapsed(), bytes: bytes.into(), background }
    }
}

/// A period's outbound traffic, as the optimiser takes it.
pub(super) struct Measured {
    pub(super) end: UnixTime,
    duration: Duration,
    bytes: Arc<[(IpNet, u64)]>,
    background: Vec<u64>,
}

impl Measured {
    pub(super) fn as_measurement(&self) -> Measurement<'_> {
        Measurement { duration: self.duration, bytes: &self.bytes, background: &self.background }
    }
}

/// The start of an interval, and its bytes by prefix.
pub(crate) type PastInterval = (UnixTime, Arc<[(IpNet, u64)]>);

pub(super) struct Demand {
    links: Links,
    interval: Duration,
    /// When the present interval ends, and what that time is called. `None` while nothing measures or decides.
    end: Option<(Instant, UnixTime)>,
    current: Period,
    previous: Option<Period>,
    /// The source AS of each head-end that tunnels to us.
    pub(super) head_ends: HashMap<IpAddr, Asn>,
    pub(super) history: VecDeque<PastInterval>,
    link_history: VecDeque<Vec<LinkPeriod>>,
}

impl Demand {
    pub(super) fn new(config: &Te) -> Self {
        let (links, current) = (config.links.model.clone(), Period::new(config.links.model.len()));
        Self {
            links,
            interval: Duration::ZERO,
            end: None,
            current,
            previous: None,
            head_ends: HashMap::default(),
            history: VecDeque::new(),
            link_history: VecDeque::new(),
        }
    }

    pub(super) fn configure(&mut self, config: &Te) {
        let interval = config.egress.as_ref().map(|egress| egress.settings.interval);
        let interval =
            interval.or_else(|| config.virtual_peering.as_ref()?.interval).unwrap_or(Settings::default().interval);
        let same_links = self.links.iter().map(|link| &link.name).eq(config.links.model.iter().map(|link| &link.name));
        self.links = config.links.model.clone();
        if !same_links {
            // The counts are by position, which now means something else.
            (self.current, self.previous) = (Period::new(self.links.len()), None);
            self.link_history.clear();
        }
        if std::mem::replace(&mut self.interval, interval) != interval || !same_links || self.end.is_none() {
            self.end = (!self.links.is_empty() || !config.flow.listen.is_empty()).then(|| self.next_end());
        }
    }

    /// The next multiple of the interval that is at least half an interval away.
    fn next_end(&self) -> (Instant, UnixTime) {
        let (now, length) = (SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(), self.interval.as_secs());
        let end = ((now + self.interval / 2).as_secs() / length + 1) * length;
        (Instant::now() + (Duration::from_secs(end) - now), UnixTime(end))
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.end.map(|(at, _)| at)
    }

    pub(super) fn add_tally(&mut self, tally: &Tally, exits: Exits<'_>, our_as: Asn) {
        let unicast = |address: &IpAddr| !address.is_multicast() && !is_link_local(*address);
        self.add_outbound(tally.outbound().filter(|(to, _)| unicast(to)).map(|(to, bytes)| (to.into(), bytes)), exits);
        for (key, bytes) in tally.inbound() {
            let Some(link) = exits.config.links.of_input(key.exporter, key.input) else { continue };
            // An exporter without a BGP table says AS 0, and one that cannot tell directions counts our own hosts too.
            let origin = || exits.rib.exits(exits.rib.longest_match(key.source)?).next()?.attributes.as_path().origin();
            let tunnelled = self.head_ends.get(&key.source).copied();
            let source = tunnelled.or(key.source_as.filter(|&asn| asn != 0).map(Asn)).or_else(origin);
            source.filter(|&asn| asn != our_as).into_iter().for_each(|source| self.add_inbound(source, link, bytes));
        }
    }

    pub(super) fn add_outbound(&mut self, destinations: impl Iterator<Item = (IpNet, u64)>, exits: Exits<'_>) {
        let mut by_prefix: HashMap<IpNet, u64> = HashMap::default();
        for (destination, bytes) in destinations {
            let prefix = exits.rib.longest_match(destination);
            add(prefix.map_or(&mut self.current.unrouted, |prefix| by_prefix.entry(prefix).or_default()), bytes);
        }
        for (prefix, bytes) in by_prefix {
            // What has no AS path stays in our AS, and is inbound traffic on its last stretch.
            let Some(best) = exits.rib.exits(prefix).next() else { continue };
            let under_bgp = exits.config.links.of_hop(&best.hop);
            if under_bgp.is_some() || best.attributes.as_path().hops() > 0 {
                self.current.prefixes.add(prefix, bytes);
            }
            let actual = exits.rib.steered_hop(prefix).map_or(under_bgp, |hop| exits.config.links.of_hop(&hop));
            under_bgp.into_iter().for_each(|link| add(&mut self.current.links[link.index()].under_bgp, bytes));
            actual.into_iter().for_each(|link| add(&mut self.current.links[link.index()].outbound, bytes));
        }
    }

    pub(super) fn add_inbound(&mut self, source: Asn, link: LinkId, bytes: u64) {
        self.current.sources.add((source, link), bytes);
        add(&mut self.current.links[link.index()].inbound, bytes);
    }

    pub(super) fn close_if_due(&mut self, exits: Exits<'_>) -> Option<Measured> {
        let (_, end) = self.end.filter(|(at, _)| *at <= Instant::now())?;
        let measured = self.current.measure(end, exits);
        // What lies ahead of a clock that was set back would fold the chart over.
        self.link_history.retain(|links| links.iter().all(|past| past.end < end));
        self.link_history.drain(..self.link_history.len().saturating_sub(HISTORY_INTERVALS - 1));
        self.link_history.push_back(self.current.rates(end));
        self.previous = Some(std::mem::replace(&mut self.current, Period::new(self.links.len())));
        self.end = Some(self.next_end());
        if !measured.bytes.is_empty() {
            self.history.push_back((UnixTime(end.0.saturating_sub(self.interval.as_secs())), measured.bytes.clone()));
        }
        let mut rows: usize = self.history.iter().map(|(_, bytes)| bytes.len()).sum();
        while rows > HISTORY_ROWS || self.history.len() > HISTORY_INTERVALS {
            rows -= self.history.pop_front().map_or(rows, |(_, bytes)| bytes.len());
        }
        Some(measured)
    }

    pub(super) fn link_history(&self, link: LinkId) -> Vec<LinkPeriod> {
        let first = self.link_history.is_empty().then(|| self.current.rates(unix_now()));
        self.link_history.iter().chain(&first).map(|links| links[link.index()]).collect()
    }

    pub(super) fn so_far(&self, exits: Exits<'_>) -> Measured {
        self.current.measure(unix_now(), exits)
    }

    /// The last whole interval and the present one, which is what `weir show` gives rates over.
    pub(super) fn recent(&self) -> impl Iterator<Item = &Period> {
        self.previous.iter().chain([&self.current])
    }

    pub(super) fn window(&self) -> Duration {
        self.previous.as_ref().unwrap_or(&self.current).started.elapsed()
    }

    pub(super) fn rate(&self, bytes: impl Fn(&Period) -> u64) -> Bps {
        Bps::of(self.recent().map(bytes).fold(0, u64::saturating_add), self.window())
    }
}

fn add(sum: &mut u64, bytes: u64) {
    *sum = sum.saturating_add(bytes);
}

fn is_link_local(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_link_local() || address.is_broadcast(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    }
}
