//! Plays any bytes as events to one neighbor, and checks what must hold whatever their order.

use std::time::{Duration, Instant};

use bgp_wire::{Asn, Capability, ErrorKind, Family, GracefulRestart, Message, Open, Peering};
use bytes::BytesMut;
use session::{Action, Config, Peer, Restart, Side, State};

pub(crate) fn config(us: u8, them: u8) -> Config {
    Config {
        local_asn: Asn(64500 + u32::from(us)),
        router_id: [192, 0, 2, us].into(),
        peer_asn: Asn(64500 + u32::from(them)),
        hold_time: 90,
        send_hold_time: None,
        connect_retry: Duration::from_secs(5),
        passive: false,
        families: vec![Family::IPV4_UNICAST],
        add_path_receive: false,
        add_path_send: false,
        four_octet_as: true,
        extended_messages: true,
        tunnels: false,
        peering: Peering::External,
        extended_next_hop: false,
        role: None,
        require_role: false,
        restart: None,
    }
}

/// The peer, and the world as its actions have left it.
struct Rig {
    peer: Peer,
    now: Instant,
    inputs: [Option<BytesMut>; 2],
    dialing: bool,
    up: bool,
    sessions: usize,
}

impl Rig {
    fn act(&mut self) {
        while let Some(action) = self.peer.poll() {
            match action {
                Action::Connect => self.dialing = true,
                Action::Send(side, _) => assert!(self.inputs[side as usize].is_some(), "it sends on no connection"),
                Action::Close(side) => {
                    self.dialing &= self.inputs[side as usize].take().is_some() || side == Side::Incoming;
                }
                Action::Up(..) => {
                    assert!(!std::mem::replace(&mut self.up, true), "it has two sessions");
                    self.sessions += 1;
                }
                Action::Down(_) => assert!(std::mem::take(&mut self.up), "a session ends that never began"),
                Action::Update(..) | Action::Refresh(_) => assert!(self.up, "it takes routes without a session"),
                Action::Failed(_) => {}
            }
        }
    }

    fn hear(&mut self, side: Side, bytes: &[u8]) {
        if let Some(input) = &mut self.inputs[side as usize] {
            input.extend_from_slice(bytes);
            self.peer.received(self.now, side, input);
        }
    }
}

/// Returns how many sessions came up.
pub(crate) fn play(mut script: &[u8]) -> usize {
    let configured = |bits: u8| Config {
        hold_time: [90, 3, 0, 90][usize::from(bits & 3)],
        restart: (bits & 4 != 0).then_some(Restart { time: Some(Duration::from_secs(9)), long_lived: Duration::ZERO }),
        ..config(2, 1)
    };
    let peer = Peer::new(configured(4), 0);
    let mut rig = Rig { peer, now: Instant::now(), inputs: [None, None], dialing: false, up: false, sessions: 0 };
    rig.peer.start(rig.now);
    rig.act();
    while let [event, argument, rest @ ..] = script {
        let (now, side, mut bytes) = (rig.now, Side::BOTH[usize::from(event >> 7)], Vec::new());
        script = rest;
        match event & 15 {
            0 => rig.now += Duration::from_millis(u64::from(*argument).pow(2) * 8),
            1 if std::mem::take(&mut rig.dialing) => {
                rig.inputs[Side::Outgoing as usize] = Some(BytesMut::new());
                rig.peer.connected(now);
            }
            2 if std::mem::take(&mut rig.dialing) => rig.peer.connect_failed("refused".to_owned()),
            3 if rig.peer.admit(now).is_ok() => {
                rig.act();
                rig.inputs[Side::Incoming as usize] = Some(BytesMut::new());
                rig.peer.accepted(now);
            }
            4 | 5 => {
                let mut restart = GracefulRestart::default();
                (restart.families, restart.notification) = (vec![(Family::IPV4_UNICAST, true)], argument & 16 != 0);
                let capabilities = Vec::from_iter((argument & 8 != 0).then_some(Capability::GracefulRestart(restart)));
                let id = [192, 0, 2, argument >> 6].into();
                Open::new(Asn(64501), configured(*argument).hold_time, id, capabilities).encode(&mut bytes).unwrap();
            }
            6..=8 => Message::encode_keepalive(&mut bytes),
            9 => {
                let body = script.split_off(..script.len().min(usize::from(argument >> 3) * 2)).unwrap_or_default();
                bytes = [&[0xff; 16][..], &(19 + body.len() as u16).to_be_bytes(), &[argument & 7], body].concat();
            }
            10 => bytes.push(*argument),
            11 if rig.inputs[side as usize].is_some() => rig.peer.closed(now, side, "reset".to_owned()),
            12 => rig.peer.reconfigure(now, configured(*argument)),
            13 if argument & 1 == 0 => rig.peer.reset(now, ErrorKind::ADMINISTRATIVE_RESET.into()),
            13 => rig.peer.stop(now, ErrorKind::ADMINISTRATIVE_SHUTDOWN.into(), Some(Duration::from_secs(1))),
            14 => rig.peer.start(now),
            _ => rig.peer.written(now, side),
        }
        rig.act();
        rig.hear(side, &bytes);
        rig.peer.tick(rig.now);
        rig.act();
        assert_eq!(rig.up, rig.peer.state() == State::Established);
        assert!(
            rig.peer.deadline().map_or(rig.up, |deadline| deadline > rig.now),
            "it has no timer, or one that is past"
        );
    }
    rig.sessions
}
