//! Two state machines talk to each other in virtual time.

mod chaos;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bgp_wire::{Asn, ErrorKind, Family, Message, Notification};
use chaos::config;
use session::{Action, Config, Negotiated, Peer, Reason, Side, State};

enum Segment {
    Data(Vec<u8>),
    Fin,
}

/// A TCP connection, and what is on its way to each end.
struct Wire {
    opener: usize,
    inbox: [VecDeque<Segment>; 2],
}

struct Pair {
    now: Instant,
    rng: fastrand::Rng,
    peers: [Peer; 2],
    wires: Vec<Wire>,
    sockets: [[Option<usize>; 2]; 2],
    dialing: [bool; 2],
    /// Whether what each end sends arrives, and whether its socket takes it.
    heard: [bool; 2],
    writable: [bool; 2],
    up: [Vec<Negotiated>; 2],
    ended: [Vec<Reason>; 2],
}

impl Pair {
    fn new(seed: u64, change: impl FnOnce(&mut Config, &mut Config)) -> Self {
        let (mut first, mut second) = (config(1, 2), config(2, 1));
        change(&mut first, &mut second);
        let mut pair = Self {
            now: Instant::now(),
            rng: fastrand::Rng::with_seed(seed),
            peers: [Peer::new(first, 2 * seed), Peer::new(second, 2 * seed + 1)],
            wires: Vec::new(),
            sockets: Default::default(),
            dialing: [false; 2],
            heard: [true; 2],
            writable: [true; 2],
            up: Default::default(),
            ended: Default::default(),
        };
        pair.peers.iter_mut().for_each(|peer| peer.start(pair.now));
        pair.run(10);
        pair
    }

    fn act(&mut self, end: usize) {
        while let Some(action) = self.peers[end].poll() {
            match action {
                Action::Connect => self.dialing[end] = true,
                Action::Send(side, bytes) => {
                    if self.writable[end] {
                        self.peers[end].written(self.now, side);
                    }
                    if self.heard[end] {
                        let wire = self.sockets[end][side as usize].unwrap();
                        self.wires[wire].inbox[1 - end].push_back(Segment::Data(bytes));
                    }
                }
                Action::Close(side) => match self.sockets[end][side as usize].take() {
                    Some(wire) => self.wires[wire].inbox[1 - end].push_back(Segment::Fin),
                    None => self.dialing[end] = false,
                },
                Action::Up(_, terms) => self.up[end].push(*terms),
                Action::Down(reason) | Action::Failed(reason) => self.ended[end].push(reason),
                Action::Update(..) | Action::Refresh(_) => unreachable!(),
            }
        }
    }

    fn dial(&mut self, end: usize) {
        self.dialing[end] = false;
        let wire = self.wires.len();
        self.wires.push(Wire { opener: end, inbox: Default::default() });
        self.sockets[end][Side::Outgoing as usize] = Some(wire);
        self.peers[end].connected(self.now);
        let admitted = self.peers[1 - end].admit(self.now);
        self.act(1 - end);
        if admitted.is_ok() {
            self.sockets[1 - end][Side::Incoming as usize] = Some(wire);
            self.peers[1 - end].accepted(self.now);
        } else {
            self.wires[wire].inbox[end].push_back(Segment::Fin);
        }
    }

    /// Delivers everything in a random order, and lets time pass only when nothing is under way.
    fn run(&mut self, seconds: u64) {
        let until = self.now + Duration::from_secs(seconds);
        loop {
            (0..2).for_each(|end| self.act(end));
            let mut ready: Vec<_> = (0..2).filter(|&end| self.dialing[end]).map(|end| (end, None)).collect();
            for (index, wire) in self.wires.iter().enumerate() {
                ready.extend((0..2).filter(|&end| !wire.inbox[end].is_empty()).map(|end| (end, Some(index))));
            }
            match self.rng.choice(ready) {
                Some((end, None)) => self.dial(end),
                Some((end, Some(wire))) => {
                    let side = if self.wires[wire].opener == end { Side::Outgoing } else { Side::Incoming };
                    match self.wires[wire].inbox[end].pop_front().unwrap() {
                        _ if self.sockets[end][side as usize] != Some(wire) => {}
                        Segment::Data(bytes) => self.peers[end].received(self.now, side, &mut bytes[..].into()),
                        Segment::Fin => self.peers[end].closed(self.now, side, "closed".into()),
                    }
                }
                None if self.now == until => return,
                None => {
                    self.now = self.peers.iter().filter_map(Peer::deadline).fold(until, Instant::min);
                    self.peers.iter_mut().for_each(|peer| peer.tick(self.now));
                }
            }
        }
    }

    fn states(&self) -> [State; 2] {
        self.peers.each_ref().map(Peer::state)
    }

    fn sent(&self, end: usize, kind: ErrorKind) -> usize {
        let is_it = |reason: &&Reason| matches!(reason, Reason::Sent { notification, .. } if notification.kind == kind);
        self.ended[end].iter().filter(is_it).count()
    }
}

const UP: [State; 2] = [State::Established; 2];

#[test]
fn colliding_connections_settle_on_one_in_any_order_of_events() {
    for seed in 0..500 {
        let mut pair = Pair::new(seed, |_, _| {});
        assert_eq!(pair.states(), UP, "seed {seed}");
        let sessions = pair.up[0].len();
        pair.run(1000);
        assert_eq!((pair.states(), pair.up[0].len()), (UP, sessions), "seed {seed}");
        assert_eq!(pair.sockets.as_flattened().iter().flatten().count(), 2, "seed {seed}");
    }
}

#[test]
fn terms_are_what_both_offer() {
    let pair = Pair::new(1, |first, second| {
        first.families.push(Family::IPV6_UNICAST);
        (first.add_path_send, first.add_path_receive, second.add_path_receive) = (true, true, true);
        (second.hold_time, second.four_octet_as, second.extended_messages) = (9, false, false);
    });
    let terms = &pair.up[0][0];
    assert_eq!((terms.hold_time.as_secs(), &terms.families[..]), (9, &[Family::IPV4_UNICAST][..]));
    assert_eq!((terms.send.add_path.len(), terms.receive.add_path.len()), (1, 0));
    assert!(!terms.send.four_octet_as && !terms.send.extended_messages && terms.receive.extended_messages);
}

#[test]
fn a_wrong_open_is_refused_with_its_cause_and_retried_ever_less_often() {
    type Change = fn(&mut Config);
    let cases: [(Change, _, _); 4] = [
        (|config| config.local_asn = Asn(7), ErrorKind::BAD_PEER_AS, "is AS 7, but AS 64502"),
        (|config| config.router_id = [0; 4].into(), ErrorKind::BAD_BGP_IDENTIFIER, "0.0.0.0"),
        (|config| config.hold_time = 2, ErrorKind::UNACCEPTABLE_HOLD_TIME, "2s"),
        (|config| config.families = vec![Family::IPV6_UNICAST], ErrorKind::UNSUPPORTED_CAPABILITY, "offers ipv6"),
    ];
    for (change, kind, cause) in cases {
        let mut pair = Pair::new(1, |_, second| {
            second.passive = true;
            change(second);
        });
        pair.run(600);
        assert!((10..22).contains(&pair.sent(0, kind)), "{:?}", pair.ended[0]);
        assert!(pair.ended[0][0].to_string().contains(cause), "{}", pair.ended[0][0]);
    }
}

#[test]
fn silence_ends_a_session_unless_the_hold_time_is_zero() {
    for (hold_time, expiries) in [(90, 1), (0, 0)] {
        let mut pair = Pair::new(1, |first, _| first.hold_time = hold_time);
        pair.heard[1] = false;
        pair.run(59);
        assert_eq!(pair.states(), UP);
        pair.run(32);
        assert_eq!(pair.sent(0, ErrorKind::HOLD_TIMER_EXPIRED), expiries);
    }
}

#[test]
fn a_peer_that_talks_but_does_not_read_is_dropped_after_eight_minutes() {
    let mut pair = Pair::new(1, |_, _| {});
    pair.writable[0] = false;
    pair.run(440);
    assert_eq!(pair.sent(0, ErrorKind::SEND_HOLD_TIMER_EXPIRED), 0);
    pair.run(41);
    assert_eq!(pair.sent(0, ErrorKind::SEND_HOLD_TIMER_EXPIRED), 1);
}

#[test]
fn a_stopped_neighbor_stays_down_for_its_time() {
    let mut pair = Pair::new(1, |_, _| {});
    let cease = Notification::max_prefixes(Family::IPV4_UNICAST, 10);
    pair.peers[0].stop(pair.now, cease.clone(), Some(Duration::from_secs(300)));
    pair.run(299);
    assert_eq!((pair.states()[0], pair.sent(0, cease.kind)), (State::Idle, 1));
    assert!(pair.ended[1].contains(&Reason::Received(cease)));
    pair.run(10);
    assert_eq!(pair.states(), UP);
}

#[test]
fn only_a_change_of_terms_resets() {
    let mut pair = Pair::new(1, |_, _| {});
    pair.peers[0].reconfigure(pair.now, Config { passive: true, ..config(1, 2) });
    pair.run(10);
    assert_eq!(pair.sent(0, ErrorKind::OTHER_CONFIGURATION_CHANGE), 0);
    pair.peers[0].reconfigure(pair.now, Config { hold_time: 30, ..config(1, 2) });
    pair.run(10);
    assert_eq!((pair.sent(0, ErrorKind::OTHER_CONFIGURATION_CHANGE), pair.states()), (1, UP));
}

#[test]
fn a_message_out_of_turn_names_the_state_and_the_message() {
    let (mut peer, now) = (Peer::new(config(1, 2), 0), Instant::now());
    peer.start(now);
    peer.connected(now);
    let mut keepalive = Vec::new();
    Message::encode_keepalive(&mut keepalive);
    peer.received(now, Side::Outgoing, &mut keepalive[..].into());
    let notification = Notification::new(ErrorKind::UNEXPECTED_IN_OPEN_SENT, vec![4]);
    assert_eq!(
        std::iter::from_fn(|| peer.poll()).last(),
        Some(Action::Failed(Reason::Sent { notification, detail: None }))
    );
}

#[test]
fn roles_must_suit_each_other() {
    use bgp_wire::Role::*;
    for (ours, theirs, required, suits) in [
        (Provider, Some(Customer), true, true),
        (Peer, Some(Customer), false, false),
        (Peer, None, false, true),
        (Peer, None, true, false),
    ] {
        let pair = Pair::new(1, |first, second| {
            (first.role, first.require_role, second.role) = (Some(ours), required, theirs)
        });
        assert_eq!((pair.states() == UP, pair.sent(0, ErrorKind::ROLE_MISMATCH) == 0), (suits, suits));
    }
}

#[test]
fn under_graceful_restart_only_a_lasting_end_takes_the_routes() {
    let restart = Some(session::Restart { time: Some(Duration::from_secs(120)), long_lived: Duration::ZERO });
    for (kind, survives) in [(ErrorKind::HOLD_TIMER_EXPIRED, true), (ErrorKind::ADMINISTRATIVE_SHUTDOWN, false)] {
        let mut pair =
            Pair::new(1, |first, second| (first.restart, second.restart, second.passive) = (restart, restart, true));
        pair.peers[0].reset(pair.now, kind.into());
        pair.run(10);
        for end in 0..2 {
            let [before, after] = [0, 1].map(|session| pair.up[end][session].restart.as_ref().unwrap());
            assert_eq!(before.survives(&pair.ended[end][0]), survives);
            assert!(!before.kept_forwarding(Family::IPV4_UNICAST) && after.kept_forwarding(Family::IPV4_UNICAST));
        }
    }
}

#[test]
fn any_order_of_events_leaves_at_most_one_session_and_always_a_timer() {
    let mut rng = fastrand::Rng::with_seed(1);
    let sessions: usize = (0..2000).map(|_| chaos::play(&(0..400).map(|_| rng.u8(..)).collect::<Vec<_>>())).sum();
    assert!(sessions > 200, "only {sessions} came up");
}
