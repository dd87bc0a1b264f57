//! The clock, and what happens in each of its steps.

use std::time::{Duration, Instant};

use bgp_wire::Community;
use fastrand::Rng;
use session::{Action, Side};
use te::UnixTime;

use crate::design::{Design, MARKER};
use crate::interior::Interior;
use crate::router::Router;
use crate::steering::{Border, Orders};
use crate::transport::{Arrival, Wire};
use crate::{Check, Checked, Fault, Tally, require};

pub(crate) const STEP: Duration = Duration::from_millis(250);
const TROUBLE: Duration = Duration::from_secs(20);
/// Longer than any timer that could still change something: holds, restarts, the tabu and a message's delay.
const QUIET: Duration = Duration::from_secs(8);
const PATIENCE: Duration = Duration::from_secs(300);

pub(crate) struct Network {
    pub(crate) rng: Rng,
    start: Instant,
    pub(crate) now: Instant,
    pub(crate) design: Design,
    /// `None` while down.
    pub(crate) routers: Vec<Option<Router>>,
    pub(crate) wires: Vec<Wire>,
    pub(crate) borders: Vec<Border>,
    pub(crate) orders: Orders,
    pub(crate) interior: Interior,
    pub(crate) fault: Option<Fault>,
    pub(crate) tally: Tally,
    /// When something last changed, and what.
    changed: (Instant, &'static str),
    narrate: bool,
}

impl Network {
    pub(crate) fn new(seed: u64, fault: Option<Fault>, narrate: bool) -> Self {
        let (mut rng, now) = (Rng::with_seed(seed), Instant::now());
        let design = Design::random(&mut rng);
        let start = |number| Some(Router::start(&design, number, now, rng.u64(..), fault));
        let mut routers: Vec<_> = (0..design.down.len()).map(start).collect();
        let orders = Orders::random(&mut rng, &design);
        let borders =
            routers.iter_mut().flatten().take(design.borders).map(|it| Border::start(it, &design, &orders, None));
        let network = Self {
            borders: borders.collect(),
            wires: design.pairs.iter().map(|_| Wire::default()).collect(),
            interior: Interior::random(&mut rng, design.borders),
            tally: Tally::default(),
            changed: (now, "the start"),
            start: now,
            rng,
            now,
            design,
            routers,
            orders,
            fault,
            narrate,
        };
        network.say(format_args!("{:?}\n{:?}\n{:?}", network.design.pairs, network.design.origins, network.orders));
        network
    }

    pub(crate) fn say(&self, what: std::fmt::Arguments<'_>) {
        if self.narrate {
            println!("{:>7.2} {what}", self.elapsed().as_secs_f64());
        }
    }

    pub(crate) fn elapsed(&self) -> Duration {
        self.now - self.start
    }

    pub(crate) fn unix_time(&self) -> UnixTime {
        UnixTime(1_700_000_000) + self.elapsed()
    }

    pub(crate) fn note_change(&mut self, what: &'static str) {
        self.changed = (self.now, what);
    }

    pub(crate) fn tally(&self) -> Tally {
        Tally { splits: self.interior.splitting(), ..self.tally }
    }

    pub(crate) fn live_through_trouble(&mut self) -> Checked {
        while self.elapsed() < TROUBLE {
            if self.rng.u8(..4) == 0 {
                self.disturb();
            }
            self.step()?;
        }
        self.calm_down();
        Ok(())
    }

    pub(crate) fn settle(&mut self) -> Checked {
        self.note_change("the end of the trouble");
        while self.now - self.changed.0 < QUIET {
            require(self.elapsed() < PATIENCE, Check::Settles, || format!("there is still {}", self.changed.1))?;
            self.step()?;
        }
        Ok(())
    }

    fn step(&mut self) -> Checked {
        self.now += STEP;
        for pair in 0..self.wires.len() {
            (0..2).try_for_each(|end| self.converse(pair, end))?;
        }
        for router in self.routers.iter_mut().flatten() {
            if router.work(&self.design, self.now, self.rng.usize(1..8)) {
                self.changed = (self.now, "work in a RIB");
            }
        }
        self.steer();
        if self.interior.step(self.now, &mut self.rng) {
            self.note_change("flooding");
        }
        (0..self.wires.len()).for_each(|pair| (0..2).for_each(|end| self.export(pair, end)));
        Ok(())
    }

    fn peer(&mut self, pair: usize, end: usize) -> Option<&mut session::Peer> {
        Some(&mut self.routers[self.design.pairs[pair].ends[end]].as_mut()?.neighbors.get_mut(&pair)?.peer)
    }

    /// Lets one end of a pair dial, read and keep its timers.
    fn converse(&mut self, pair: usize, end: usize) -> Checked {
        let now = self.now;
        if self.design.works(pair) && self.wires[pair].dialing[end] && self.rng.bool() {
            let accepted = self.peer(pair, 1 - end).is_some_and(|far| far.admit(now).is_ok());
            self.act(pair, 1 - end)?;
            self.wires[pair].dialing[end] = false;
            self.wires[pair].open(end, accepted);
            self.peer(pair, end).into_iter().for_each(|near| near.connected(now));
            self.peer(pair, 1 - end).filter(|_| accepted).into_iter().for_each(|far| far.accepted(now));
            self.act(pair, 1 - end)?;
            self.act(pair, end)?;
        }
        for side in Side::BOTH.into_iter().filter({
            let cut = self.design.pairs[pair].cut;
            move |_| !cut
        }) {
            while let Some(router) = &mut self.routers[self.design.pairs[pair].ends[end]]
                && let Some(neighbor) = router.neighbors.get_mut(&pair)
                && let Some(arrival) = self.wires[pair].receive(now, end, side)
            {
                match arrival {
                    Arrival::Bytes(input) => neighbor.peer.received(now, side, input),
                    Arrival::Closed => neighbor.peer.closed(now, side, "closed".to_owned()),
                }
                self.act(pair, end)?;
            }
        }
        self.peer(pair, end).into_iter().for_each(|peer| peer.tick(now));
        self.act(pair, end)?;
        let neighbor = self.routers[self.design.pairs[pair].ends[end]].as_ref().map(|router| &router.neighbors[&pair]);
        if neighbor.is_some_and(|it| it.session.is_some() != self.design.works(pair) || it.stale_until.is_some()) {
            self.note_change("a session that is not as it should be");
        }
        Ok(())
    }

    fn act(&mut self, pair: usize, end: usize) -> Checked {
        let (now, number) = (self.now, self.design.pairs[pair].ends[end]);
        while let Some(action) = self.peer(pair, end).and_then(session::Peer::poll) {
            if let Action::Down(reason) = &action {
                self.say(format_args!("router {number} loses the session of pair {pair}: {reason}"));
            }
            let (Some(router), wire) = (&mut self.routers[number], &mut self.wires[pair]) else { break };
            match action {
                Action::Connect => wire.dialing[end] = true,
                Action::Send(side, bytes) => {
                    wire.send(now, (end, side), Some(bytes), &mut self.rng);
                    self.peer(pair, end).into_iter().for_each(|peer| peer.written(now, side));
                }
                Action::Close(side) => {
                    wire.dialing[end] &= side != Side::Outgoing;
                    wire.send(now, (end, side), None, &mut self.rng);
                }
                Action::Up(side, terms) => router.up(&self.design, pair, side, *terms),
                Action::Down(reason) => {
                    router.down(pair, &reason, now);
                    self.tally.sessions_lost += 1;
                }
                Action::Failed(_) => {}
                Action::Refresh(refresh) => router.refresh(pair, refresh),
                Action::Update(update, _) => {
                    let is_marked = update.attributes.communities().any(|it: Community| it.0 & 0xffff == MARKER.0);
                    let detail = || format!("router {number} hears {update:?}");
                    require(self.design.pairs[pair].internal || !is_marked, Check::Contained, detail)?;
                    router.update(&self.design, pair, update);
                    self.tally.updates += 1;
                    self.note_change("an UPDATE");
                }
            }
        }
        Ok(())
    }

    /// At times the neighbor has no room, and changes coalesce.
    fn export(&mut self, pair: usize, end: usize) {
        let Some(router) = &mut self.routers[self.design.pairs[pair].ends[end]] else { return };
        let neighbor = &router.neighbors[&pair];
        let Some(((side, terms), source)) = neighbor.session.as_ref().zip(neighbor.source) else { return };
        let mut bytes = Vec::new();
        while self.rng.u8(..8) > 0
            && let Some(outgoing) = router.rib.poll_updates(source)
        {
            outgoing.encode(&terms.send, &mut bytes);
        }
        if !bytes.is_empty() {
            self.wires[pair].send(self.now, (end, *side), Some(bytes), &mut self.rng);
            self.note_change("an UPDATE");
        }
    }
}
