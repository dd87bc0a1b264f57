//! One BFD session in asynchronous mode (RFC 5880 §6.8), with no I/O and no clock.
//!
//! The caller hands over the packets that it has matched to the session, calls [`Session::tick`] by the
//! [deadline](Session::deadline), and sends what [`Session::transmit`] gives. It takes the active role, and honours a
//! neighbor's demand mode without asking for it.

use std::num::{NonZeroU8, NonZeroU32};
use std::time::{Duration, Instant};

use bgp_wire::bfd::{Diagnostic, Packet, Sequence, State};

/// A session that is not up sends no faster than this (RFC 5880 §6.8.3).
const SLOW: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Timers {
    /// The shortest interval at which we send and receive. The slower end decides.
    pub interval: Duration,
    pub multiplier: NonZeroU8,
}

/// Why a session that was up found the path broken. A neighbor that switches BFD off is no failure (RFC 5882 §3.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Failure {
    Silence(Duration),
    NeighborDown,
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Silence(time) => write!(f, "nothing came for {time:?}"),
            Self::NeighborDown => f.write_str("the neighbor does not hear us"),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
struct Intervals {
    transmit: Duration,
    receive: Duration,
}

pub struct Session {
    timers: Timers,
    discriminator: NonZeroU32,
    state: State,
    diagnostic: Diagnostic,
    advertised: Intervals,
    /// While a poll sequence runs, the safer of the old and the advertised ones.
    in_force: Intervals,
    polling: bool,
    owes_final: bool,
    /// The neighbor's last packet, until the detection time has passed.
    heard: Option<(Instant, Packet)>,
    /// When we last sent, and the share of the interval to wait. `None` if there is news to send at once.
    sent: Option<(Instant, f64)>,
    random: fastrand::Rng,
}

impl Session {
    pub fn new(timers: Timers, discriminator: NonZeroU32) -> Self {
        let intervals = Intervals { transmit: timers.interval.max(SLOW), receive: timers.interval };
        Self {
            timers,
            discriminator,
            state: State::Down,
            diagnostic: Diagnostic::NONE,
            advertised: intervals,
            in_force: intervals,
            polling: false,
            owes_final: false,
            heard: None,
            sent: None,
            random: fastrand::Rng::with_seed(discriminator.get().into()),
        }
    }

    pub fn state(&self) -> State {
        self.state
    }

    /// Takes new timers without going down.
    pub fn reconfigure(&mut self, timers: Timers) {
        self.timers = timers;
        self.advertise();
    }

    /// Tells the neighbor that the silence to come is no failure.
    pub fn switch_off(&mut self) {
        self.enter(State::AdminDown, Diagnostic::ADMIN_DOWN);
    }

    pub fn receive(&mut self, now: Instant, packet: Packet) -> Option<Failure> {
        if packet.your_discriminator.is_some_and(|named| named != self.discriminator) || self.state == State::AdminDown
        {
            return None;
        }
        self.heard = Some((now, packet));
        self.owes_final |= packet.sequence == Sequence::Poll;
        if packet.sequence == Sequence::Final && self.polling {
            (self.in_force, self.polling) = (self.advertised, false);
            self.advertise();
        }
        let failure = (self.state == State::Up && packet.state == State::Down).then_some(Failure::NeighborDown);
        match (self.state, packet.state) {
            (State::Init | State::Up, State::AdminDown) | (State::Up, State::Down) => {
                self.enter(State::Down, Diagnostic::NEIGHBOR_DOWN);
            }
            (State::Down, State::Down) => self.enter(State::Init, self.diagnostic),
            (State::Down | State::Init, State::Init) | (State::Init, State::Up) => {
                self.enter(State::Up, Diagnostic::NONE)
            }
            _ => {}
        }
        failure
    }

    pub fn tick(&mut self, now: Instant) -> Option<Failure> {
        let silence = self.detection_time().filter(|_| self.expires().is_some_and(|at| at <= now))?;
        self.heard = None;
        let failure = (self.state == State::Up).then_some(Failure::Silence(silence));
        if matches!(self.state, State::Init | State::Up) {
            self.enter(State::Down, Diagnostic::EXPIRED);
        }
        failure
    }

    /// The next packet that is due.
    pub fn transmit(&mut self, now: Instant) -> Option<Packet> {
        let sequence = if std::mem::take(&mut self.owes_final) {
            Sequence::Final
        } else if self.sent.is_none() || self.next_periodic().is_some_and(|at| at <= now) {
            // Up to a quarter early, and with a multiplier of 1 at least a tenth (RFC 5880 §6.8.7).
            let range = if self.timers.multiplier.get() == 1 { 0.15 } else { 0.25 };
            self.sent = Some((now, 0.75 + range * self.random.f64()));
            if self.polling { Sequence::Poll } else { Sequence::None }
        } else {
            return None;
        };
        Some(Packet {
            state: self.state,
            diagnostic: self.diagnostic,
            sequence,
            demand: false,
            multiplier: self.timers.multiplier,
            my_discriminator: self.discriminator,
            your_discriminator: self.heard.map(|(_, packet)| packet.my_discriminator),
            desired_transmit: self.advertised.transmit,
            required_receive: self.advertised.receive,
        })
    }

    /// When to look again, once all that was due has been sent.
    pub fn deadline(&self) -> Option<Instant> {
        self.expires().into_iter().chain(self.next_periodic()).min()
    }

    /// When the neighbor will have been silent for too long.
    pub fn expires(&self) -> Option<Instant> {
        Some(self.heard?.0 + self.detection_time()?)
    }

    pub fn detection_time(&self) -> Option<Duration> {
        let (_, packet) = self.heard?;
        Some(packet.desired_transmit.max(self.in_force.receive) * packet.multiplier.get().into())
    }

    pub fn transmit_interval(&self) -> Duration {
        self.heard.iter().map(|(_, packet)| packet.required_receive).fold(self.in_force.transmit, Duration::max)
    }

    fn next_periodic(&self) -> Option<Instant> {
        let on_demand = |packet: Packet| packet.demand && [self.state, packet.state] == [State::Up; 2] && !self.polling;
        let unwanted = self.heard.is_some_and(|(_, packet)| packet.required_receive.is_zero() || on_demand(packet));
        self.sent.filter(|_| !unwanted).map(|(at, share)| at + self.transmit_interval().mul_f64(share))
    }

    fn enter(&mut self, state: State, diagnostic: Diagnostic) {
        (self.state, self.diagnostic, self.sent) = (state, diagnostic, None);
        self.advertise();
    }

    /// A session that is up may neither send more slowly nor give up sooner until the neighbor has confirmed that.
    fn advertise(&mut self) {
        let interval = self.timers.interval;
        if self.state != State::Up {
            self.advertised = Intervals { transmit: interval.max(SLOW), receive: interval };
            (self.in_force, self.polling) = (self.advertised, false);
        } else if !self.polling && self.advertised != (Intervals { transmit: interval, receive: interval }) {
            let Intervals { transmit, receive } = self.in_force;
            self.in_force = Intervals { transmit: transmit.min(interval), receive: receive.max(interval) };
            (self.advertised, self.polling) = (Intervals { transmit: interval, receive: interval }, true);
        }
    }
}

#[cfg(test)]
mod tests;
