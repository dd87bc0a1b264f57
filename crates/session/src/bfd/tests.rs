//! Two ends in virtual time, with every packet going through its encoding.

use super::*;

const MS: Duration = Duration::from_millis(1);

fn timers(milliseconds: u32, multiplier: u8) -> Timers {
    Timers { interval: MS * milliseconds, multiplier: multiplier.try_into().unwrap() }
}

struct Pair {
    ends: [Session; 2],
    now: Instant,
    /// Whether what each end sends arrives.
    heard: [bool; 2],
    sent: [Vec<Instant>; 2],
    failures: Vec<(usize, Instant, Failure)>,
}

impl Pair {
    fn up(first: Timers, second: Timers) -> Self {
        let ends = [(first, 1), (second, 2)].map(|(timers, name)| Session::new(timers, name.try_into().unwrap()));
        let mut pair =
            Self { ends, now: Instant::now(), heard: [true; 2], sent: Default::default(), failures: Vec::new() };
        pair.run(3000);
        assert_eq!(pair.states(), [State::Up; 2]);
        pair.sent = Default::default();
        pair
    }

    fn states(&self) -> [State; 2] {
        [self.ends[0].state(), self.ends[1].state()]
    }

    fn run(&mut self, milliseconds: u32) {
        let end = self.now + MS * milliseconds;
        while self.now < end {
            for from in [0, 1].repeat(4) {
                self.failures.extend(self.ends[from].tick(self.now).map(|failure| (from, self.now, failure)));
                let Some(packet) = self.ends[from].transmit(self.now) else { continue };
                self.sent[from].push(self.now);
                assert_eq!(Packet::decode(&packet.encode()), Ok(packet));
                if self.heard[from] {
                    let failure = self.ends[1 - from].receive(self.now, packet);
                    self.failures.extend(failure.map(|failure| (1 - from, self.now, failure)));
                }
            }
            self.now = self.ends.iter().filter_map(Session::deadline).fold(end, Instant::min);
        }
    }

    fn gaps(&self, end: usize) -> impl Iterator<Item = Duration> {
        self.sent[end].windows(2).map(|pair| pair[1] - pair[0])
    }
}

#[test]
fn the_slower_end_sets_the_pace_and_packets_are_jittered() {
    let mut pair = Pair::up(timers(10, 3), timers(100, 1));
    pair.run(60_000);
    for (end, most) in [(0, 100), (1, 90)] {
        let (shortest, longest) = (pair.gaps(end).min().unwrap(), pair.gaps(end).max().unwrap());
        assert!((MS * 75..MS * 77).contains(&shortest) && (MS * (most - 2)..=MS * most).contains(&longest));
    }
    assert_eq!(pair.ends.each_ref().map(Session::detection_time), [Some(MS * 100), Some(MS * 300)]);
    assert_eq!(pair.failures, []);
}

#[test]
fn a_path_that_fails_one_way_is_found_by_both_ends_and_recovers() {
    let mut pair = Pair::up(timers(10, 3), timers(10, 3));
    pair.run(50);
    pair.heard[0] = false;
    let at = *pair.sent[0].last().unwrap() + MS * 30;
    pair.run(100);
    assert_eq!(pair.failures, [(1, at, Failure::Silence(MS * 30)), (0, at, Failure::NeighborDown)]);
    pair.sent = Default::default();
    pair.run(10_000);
    assert!(pair.gaps(1).min() >= Some(MS * 750));
    pair.heard[0] = true;
    pair.run(2000);
    assert_eq!((pair.states(), pair.failures.len()), ([State::Up; 2], 2));
}

#[test]
fn new_timers_and_switching_off_are_no_failure() {
    let mut pair = Pair::up(timers(10, 3), timers(10, 3));
    for interval in [2000, 5, 300, 10] {
        pair.ends[0].reconfigure(timers(7000, 3));
        pair.ends[0].reconfigure(timers(interval, 3));
        pair.run(20_000);
        assert_eq!(pair.ends[1].detection_time(), Some(MS * 3 * interval.max(10)));
    }
    pair.ends[0].switch_off();
    pair.run(5000);
    assert_eq!((pair.states(), pair.failures), ([State::AdminDown, State::Down], Vec::new()));
}

#[test]
fn a_neighbor_can_ask_for_no_packets() {
    for (demand, required_receive) in [(true, MS), (false, Duration::ZERO)] {
        let Pair { ends: [mut ours, _], now, .. } = Pair::up(timers(10, 3), timers(10, 3));
        let last = ours.heard.unwrap().1;
        ours.receive(now, Packet { demand, required_receive, sequence: Sequence::Poll, ..last });
        assert_eq!(ours.transmit(now).map(|packet| packet.sequence), Some(Sequence::Final));
        assert_eq!(ours.transmit(now + MS * 20), None);
    }
}

#[test]
fn packets_that_the_rfc_discards_are_refused() {
    let valid = [0x20, 0xc0, 3, 24, 0, 0, 0, 1, 0, 0, 0, 2, 0, 0, 0x27, 0x10, 0, 0, 0x27, 0x10, 0, 0, 0, 0];
    assert_eq!(Packet::decode(&valid).map(|packet| (packet.state, packet.desired_transmit)), Ok((State::Up, MS * 10)));
    for (at, value) in [(0, 0x40), (1, 0xc1), (1, 0xc4), (1, 0xf0), (2, 0), (3, 23), (3, 25), (7, 0), (11, 0)] {
        let mut broken = valid;
        broken[at] = value;
        assert!(Packet::decode(&broken).is_err(), "byte {at} as {value}");
    }
    assert!((0..24).all(|length| Packet::decode(&valid[..length]).is_err()));
}
