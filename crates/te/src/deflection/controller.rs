//! Decides what is deflected, from the conditions of the links and samples of their traffic.
//!
//! **Relief.** A congested link gives its excess over the target to links that are not congested, the one with the
//! least forwarding delay first. TCP hides how much more it would send, so relief goes in steps: both links are left to
//! settle and measured afresh, and the next step follows if one is still congested and another still has room.
//!
//! **Return.** Traffic goes back once its own link could have carried it, well below the target, for the whole of a
//! hold time.
//!
//! **No oscillation.** The levels for return, relief and congestion lie apart; nothing moves to a congested link; and
//! the hold time of a prefix doubles with each move. A prefix that went back in peace is not held, so the next
//! congestion is answered as fast as the first.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ipnet::IpNet;

use super::gauge::{Gauge, MEMORY, ONSET};
use super::placement::Placement;
use super::relief::{self, Candidate};
use super::traffic::{Demand, Traffic};
use super::{Choices, Condition, Reading, Routes, Sample, Settings, Signal};
use crate::{Bps, LinkId, LinkSet, Links, Mode, Module, Reason, Steering};

/// Traffic returns while its link stays under this part of the target.
const RETURN_LEVEL: f64 = 0.9;
/// Less than this part of the smaller link's capacity is within the noise, and not worth a move.
const LEAST_MOVE: f64 = 0.02;
const MOST_DOUBLINGS: u32 = 6;
/// Advice changes nothing that is measured, so it is not built upon but given afresh, this often.
const ADVICE_LIFETIME: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
struct Port {
    gauge: Gauge,
    traffic: Traffic,
    condition: Condition,
    /// Before this it neither gives nor takes traffic, or has just been found to have none to give.
    gives_at: Option<Instant>,
    takes_at: Option<Instant>,
}

struct Deflection {
    home: LinkSet,
    placement: Placement,
    reason: Reason,
    /// Since when some of it could have returned.
    could_return: Option<Instant>,
}

/// A prefix's recent moves.
struct History {
    moves: u32,
    at: Instant,
    /// The link that it last left under congestion. More of it may follow at once, as part of the same move.
    left: Option<LinkId>,
}

pub struct Controller {
    links: Links,
    settings: Settings,
    ports: Vec<Port>,
    deflections: BTreeMap<IpNet, Deflection>,
    histories: BTreeMap<IpNet, History>,
    reviewed: Option<Instant>,
    changed: bool,
}

impl Controller {
    pub fn new(links: Links, settings: Settings) -> Self {
        let (ports, (deflections, histories)) = (vec![Port::default(); links.len()], Default::default());
        Self { links, settings, ports, deflections, histories, reviewed: None, changed: false }
    }

    /// Keeps what is known of the links that stay, and the deflections that use only those.
    pub fn reconfigure(&mut self, links: Links, settings: Settings) {
        if settings.mode != self.settings.mode {
            self.clear();
        }
        let old = std::mem::replace(&mut self.links, links);
        let renumber = |link: LinkId| self.links.find(old[link].name.as_str());
        let port = |name: &str| old.find(name).map(|link| self.ports[link.index()].clone()).unwrap_or_default();
        self.ports = self.links.iter().map(|link| port(link.name.as_str())).collect();
        self.histories.values_mut().for_each(|history| history.left = history.left.and_then(renumber));
        self.deflections.retain(|_, deflection| {
            deflection.home = old.ids().filter(|&link| deflection.home.contains(link)).filter_map(renumber).collect();
            deflection.placement.renumbered(&old, &self.links).map(|same| deflection.placement = same).is_some()
        });
        (self.settings, self.changed) = (settings, true);
    }

    /// Forgets every deflection.
    pub fn clear(&mut self) {
        self.changed |= !self.deflections.is_empty();
        self.deflections.clear();
        self.histories.clear();
    }

    pub fn observe(&mut self, now: Instant, link: LinkId, reading: Reading, samples: impl IntoIterator<Item = Sample>) {
        let port = &mut self.ports[link.index()];
        port.gauge.add(reading);
        port.traffic.add(now, samples);
        let before = std::mem::replace(&mut port.condition, port.gauge.condition(&self.links[link], &self.settings));
        if before.congestion.is_none() && port.condition.congestion.is_some() {
            // What the link carried before is not what congests it.
            port.traffic.keep(now, ONSET);
        }
    }

    pub fn condition(&self, link: LinkId) -> Condition {
        self.ports[link.index()].condition
    }

    /// To be called after each round of readings. It costs next to nothing while no link is congested.
    pub fn decide(&mut self, now: Instant, routes: &impl Routes) {
        let mut conditions: Vec<Condition> = self.links.ids().map(|link| self.condition(link)).collect();
        let since_review = self.reviewed.map_or(Duration::MAX, |at| now - at);
        if self.settings.mode == Mode::Advise {
            if since_review < ADVICE_LIFETIME && !self.deflections.is_empty() {
                return;
            }
            self.reviewed = Some(now);
            self.clear();
        } else if since_review >= MEMORY {
            self.reviewed = Some(now);
            self.review(now, &mut conditions, routes);
        }
        for link in self.links.ids() {
            if let Some(signal) = conditions[link.index()].congestion.filter(|_| self.may_give(link, now)) {
                self.relieve(now, link, signal, &mut conditions, routes);
            }
        }
    }

    /// Brings home at once what has lost its path, or the right to use it.
    pub fn paths_changed(&mut self, prefix: IpNet, routes: &impl Routes) {
        let Some(deflection) = self.deflections.get(&prefix) else { return };
        let choices = routes.choices(prefix).filter(|choices| choices.home == deflection.home);
        match choices.zip(self.links.ids().find(|&link| deflection.home.contains(link))) {
            Some((choices, home)) => {
                for lost in deflection.placement.links().filter(|&link| !choices.allows(link)) {
                    self.shift(prefix, lost, home, u16::MAX);
                }
            }
            None => self.changed |= self.deflections.remove(&prefix).is_some(),
        }
    }

    /// All that should be deflected, if that has changed since the last call.
    pub fn take_steering(&mut self) -> Option<Vec<Steering>> {
        let steering = |(&prefix, deflection): (&IpNet, &Deflection)| Steering {
            shares: deflection.placement.shares(&self.links),
            ..Steering::whole(prefix, "".into(), Module::Deflection, deflection.reason.clone())
        };
        std::mem::take(&mut self.changed).then(|| self.deflections.iter().map(steering).collect())
    }

    fn may_give(&self, link: LinkId, now: Instant) -> bool {
        self.ports[link.index()].gives_at.is_none_or(|at| at <= now)
    }

    fn may_take(&self, link: LinkId, now: Instant, conditions: &[Condition]) -> bool {
        conditions[link.index()].congestion.is_none() && self.ports[link.index()].takes_at.is_none_or(|at| at <= now)
    }

    fn hold(&self, prefix: IpNet) -> Duration {
        let moves = self.histories.get(&prefix).map_or(0, |history| history.moves);
        self.settings.hold.saturating_mul(1 << moves.saturating_sub(1).min(MOST_DOUBLINGS))
    }

    fn is_held(&self, prefix: IpNet, on: LinkId, now: Instant) -> bool {
        let history = self.histories.get(&prefix).filter(|history| history.left.is_some_and(|left| left != on));
        history.is_some_and(|history| now - history.at < self.hold(prefix))
    }

    fn relieve(
        &mut self,
        now: Instant,
        from: LinkId,
        signal: Signal,
        conditions: &mut [Condition],
        routes: &impl Routes,
    ) {
        let mut takers: Vec<LinkId> = self.links.ids().filter(|&to| self.may_take(to, now, conditions)).collect();
        takers.sort_by_key(|to| conditions[to.index()].forwarding_delay);
        let Condition { load, queue_fill, .. } = conditions[from.index()];
        let (capacity, target) = (self.links[from].capacity.0, self.settings.target_utilisation);
        // A link that queues or drops below its stated capacity has less than was stated. One that drains needs no help.
        let sent = self.ports[from.index()].gauge.sent().0;
        let capacity = if signal == Signal::Utilisation { capacity } else { capacity.min(sent) };
        if takers.is_empty() || load.0 <= target * capacity {
            return;
        }
        let mut candidates = self.candidates(now, from, load, routes);
        let mut touched = Vec::new();
        // Only when no link has room under the target do two links share what is over it.
        for (to, sharing) in [false, true].into_iter().flat_map(|sharing| takers.iter().map(move |&to| (to, sharing))) {
            for tier in candidates.iter().map(|(tier, ..)| *tier).collect::<std::collections::BTreeSet<_>>() {
                let (ours, theirs) = (conditions[from.index()].load.0, conditions[to.index()].load.0);
                let other = self.links[to].capacity.0;
                let level = if sharing { ((ours + theirs) / (capacity + other)).clamp(target, 1.0) } else { target };
                let (need, room) = (ours - level * capacity, level * other - theirs);
                if need.min(room) < LEAST_MOVE * capacity.min(other) {
                    break;
                }
                let eligible = candidates.iter().filter(|(of, choices, _)| *of == tier && choices.allows(to));
                for part in relief::choose(eligible.map(|(.., candidate)| *candidate).collect(), need, room) {
                    let Some(at) = candidates.iter().position(|(.., each)| each.prefix == part.prefix) else {
                        continue;
                    };
                    let (from_name, bps) = (self.links[from].name.clone(), Bps(part.demand.bps));
                    let utilisation = load.0 / self.links[from].capacity.0;
                    let reason = Reason::Congestion { from: from_name, bps, signal, utilisation, queue_fill };
                    if self.deflect(now, part, (from, to), candidates[at].1.home, reason) {
                        let (.., rest) = &mut candidates[at];
                        (rest.buckets, rest.demand.bps) = (rest.buckets - part.buckets, rest.demand.bps - bps.0);
                        candidates.retain(|(.., each)| each.buckets > 0);
                        conditions[from.index()].load.0 -= bps.0;
                        conditions[to.index()].load.0 += bps.0;
                        touched.extend([from, to]);
                    }
                }
            }
        }
        self.ports[from.index()].gives_at = Some(now + MEMORY / 5);
        self.settle(now, touched);
    }

    /// What can leave a link, each with its tier: traffic that was deflected onto the link goes before the link's own,
    /// and what has moved least before the rest.
    fn candidates(
        &self,
        now: Instant,
        from: LinkId,
        load: Bps,
        routes: &impl Routes,
    ) -> Vec<(Tier, Choices, Candidate)> {
        let candidate = |(prefix, demand): (IpNet, Demand)| {
            let choices = routes.choices(prefix).filter(|_| !self.is_held(prefix, from, now))?;
            let buckets = match self.deflections.get(&prefix) {
                Some(deflection) => deflection.placement.on(from),
                None => Placement::even(choices.home, &self.links).on(from),
            };
            let restless = self.histories.get(&prefix).filter(|history| history.left.is_some());
            let tier = (choices.home.contains(from), restless.map_or(0, |history| history.moves));
            // With no bucket here, it is traffic that another router has tunnelled to this link.
            (buckets > 0).then_some((tier, choices, Candidate { prefix, demand, buckets }))
        };
        self.ports[from.index()].traffic.divide(load, routes).into_iter().filter_map(candidate).collect()
    }

    /// False if there are too many deflections for another.
    fn deflect(
        &mut self,
        now: Instant,
        part: Candidate,
        (from, to): (LinkId, LinkId),
        home: LinkSet,
        reason: Reason,
    ) -> bool {
        let placement = match self.deflections.remove(&part.prefix) {
            Some(deflection) => deflection.placement,
            None if self.deflections.len() >= self.settings.max_prefixes => return false,
            None => Placement::even(home, &self.links),
        };
        self.deflections.insert(part.prefix, Deflection { home, placement, reason, could_return: None });
        self.shift(part.prefix, from, to, part.buckets);
        let history = self.histories.entry(part.prefix).or_insert(History { moves: 0, at: now, left: None });
        *history = History { moves: history.moves + u32::from(history.left != Some(from)), at: now, left: Some(from) };
        true
    }

    fn shift(&mut self, prefix: IpNet, from: LinkId, to: LinkId, buckets: u16) {
        let Some(deflection) = self.deflections.get_mut(&prefix) else { return };
        deflection.placement.shift(from, to, buckets);
        if deflection.placement == Placement::even(deflection.home, &self.links) {
            self.deflections.remove(&prefix);
        }
        self.changed = true;
    }

    fn settle(&mut self, now: Instant, links: Vec<LinkId>) {
        for link in links {
            let port = &mut self.ports[link.index()];
            port.traffic.forget();
            (port.gives_at, port.takes_at) = (Some(now + MEMORY), Some(now + MEMORY));
        }
    }

    /// Returns what can return, and forgets moves of long ago.
    fn review(&mut self, now: Instant, conditions: &mut [Condition], routes: &impl Routes) {
        let long_ago = self.settings.hold.saturating_mul(2 << MOST_DOUBLINGS);
        self.histories.retain(|prefix, history| now - history.at < long_ago || self.deflections.contains_key(prefix));
        let (mut demands, mut touched) = (BTreeMap::new(), Vec::new());
        for prefix in self.deflections.keys().copied().collect::<Vec<_>>() {
            self.paths_changed(prefix, routes);
            let hold = self.hold(prefix);
            let Some(deflection) = self.deflections.get_mut(&prefix) else { continue };
            let (is, should) = (&deflection.placement, Placement::even(deflection.home, &self.links));
            let from = is.links().find(|&link| is.on(link) > should.on(link));
            let Some((from, to)) = from.zip(should.links().find(|&link| is.on(link) < should.on(link))) else {
                continue;
            };

            let (traffic, load) = (&self.ports[from.index()].traffic, conditions[from.index()].load);
            let (seen, unseen) =
                demands.entry(from).or_insert_with(|| (traffic.divide(load, routes), traffic.unseen(load)));
            let demand = seen.get(&prefix).copied().unwrap_or(Demand { bps: *unseen, divisible: false });
            let buckets = (is.on(from) - should.on(from)).min(should.on(to) - is.on(to));
            let bps = demand.bps * f64::from(buckets) / f64::from(is.on(from));
            let whole = Candidate { prefix, demand: Demand { bps, ..demand }, buckets };
            let (capacity, home) = (self.links[to].capacity.0, conditions[to.index()]);
            let room = RETURN_LEVEL * self.settings.target_utilisation * capacity - home.load.0;
            let part = if bps <= room { Some(whole) } else { whole.split(room, room) };
            let Some(part) = part.filter(|_| home.congestion.is_none() && room >= LEAST_MOVE * capacity) else {
                deflection.could_return = None;
                continue;
            };
            if now - *deflection.could_return.get_or_insert(now) >= hold && self.may_take(to, now, conditions) {
                self.shift(prefix, from, to, part.buckets);
                self.histories.entry(prefix).and_modify(|history| (history.at, history.left) = (now, None));
                conditions[to.index()].load.0 += part.demand.bps;
                touched.push(to);
            }
        }
        // Only the link that took traffic back waits, and only to take more: if it is congested, it gets relief at once.
        touched.into_iter().for_each(|link| self.ports[link.index()].takes_at = Some(now + MEMORY));
    }
}

/// Whether the traffic is at home on the link, and how often it has moved.
type Tier = (bool, u32);
