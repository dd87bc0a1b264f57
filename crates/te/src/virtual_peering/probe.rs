//! Whether a tunnel delivers, judged by the answers to probes sent through it.
//!
//! An answer counts once, and only for a recent probe, so a recording of answers proves nothing later. Several in a
//! row are needed before traffic moves, which keeps a lossy path from flapping, and a short silence ends it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::State;

const ANSWERS_NEEDED: u32 = 3;
/// In probe intervals. At the default of 200 ms, three lost probes end a tunnel 700 ms after the last answer.
const DEAD_AFTER: f64 = 3.5;
/// How long a probe may take, and how many are sent before a tunnel that never answered is called silent.
const PATIENCE: usize = 15;
/// The round trip is the least of so many, since queues only add to it.
const SAMPLES: usize = 25;
/// A smaller change of the round trip is not worth an UPDATE.
const NOTABLE: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Health {
    /// Probing, Silent or Ready.
    pub state: State,
    pub round_trip: Option<Duration>,
}

impl Health {
    pub const UNKNOWN: Self = Self { state: State::Probing, round_trip: None };
}

pub struct Prober {
    interval: Duration,
    next_probe: Instant,
    next_number: u64,
    unanswered: VecDeque<(u64, Instant)>,
    last_answer: Option<Instant>,
    answers: u32,
    samples: VecDeque<Duration>,
    health: Health,
}

impl Prober {
    /// `first_number` must be random, so that the answers to an earlier prober with the same key are of no use.
    pub fn new(now: Instant, interval: Duration, first_number: u64) -> Self {
        let (unanswered, samples, health) = (VecDeque::new(), VecDeque::new(), Health::UNKNOWN);
        let (next_probe, next_number) = (now, first_number);
        Self { interval, next_probe, next_number, unanswered, last_answer: None, answers: 0, samples, health }
    }

    pub fn health(&self) -> Health {
        self.health
    }

    /// When [`Self::tick`] is next due.
    pub fn deadline(&self) -> Instant {
        self.dead_at().map_or(self.next_probe, |dead| dead.min(self.next_probe))
    }

    /// Returns the number of a probe to send now.
    pub fn tick(&mut self, now: Instant) -> Option<u64> {
        if self.dead_at().is_some_and(|dead| dead <= now) {
            (self.last_answer, self.answers) = (None, 0);
            self.samples.clear();
            self.health = Health { state: State::Silent, round_trip: None };
        }
        if now < self.next_probe {
            return None;
        }
        if self.unanswered.len() == PATIENCE {
            self.unanswered.pop_front();
            self.health.state = State::Silent;
        }
        (self.next_probe, self.next_number) = (now + self.interval, self.next_number.wrapping_add(1));
        self.unanswered.push_back((self.next_number, now));
        Some(self.next_number)
    }

    /// An authentic answer came.
    pub fn answered(&mut self, now: Instant, number: u64) {
        let Some(at) = self.unanswered.iter().position(|(sent, _)| *sent == number) else { return };
        self.samples.truncate(SAMPLES - 1);
        self.samples.push_front(now.saturating_duration_since(self.unanswered[at].1));
        self.unanswered.drain(..=at);
        self.answers = if at == 0 { self.answers.saturating_add(1) } else { 1 };
        self.last_answer = Some(now);
        if self.answers >= ANSWERS_NEEDED {
            let least = self.samples.iter().copied().min().unwrap_or_default();
            let held = self.health.round_trip.filter(|held| held.abs_diff(least) <= NOTABLE.max(*held / 20));
            self.health = Health { state: State::Ready, round_trip: held.or(Some(least)) };
        }
    }

    fn dead_at(&self) -> Option<Instant> {
        Some(self.last_answer? + self.interval.mul_f64(DEAD_AFTER))
    }
}
