//! The protocol of virtual peering: its attributes, its checks and its probes.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use bgp_wire::tunnel::{Endpoint, Tunnel, TunnelType};
use bgp_wire::{Asn, AttributeCode, Attributes, Origin};
use te::virtual_peering::*;

const MS: Duration = Duration::from_millis(1);

fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn report(router: &str, state: State, distance: u8) -> Report {
    Report { router: address(router), kind: TunnelType::GRE, state, distance, round_trip: None }
}

#[test]
fn a_controller_is_eight_octets() {
    let controller = Controller { address: [192, 0, 2, 1].into(), kinds: vec![TunnelType::GRE, TunnelType::VXLAN_GPE] };
    assert_eq!(controller.community(0x8f01).0, [0x8f, 1, 192, 0, 2, 1, 0, 6]);
    let mut attributes = Attributes::new(Origin::Igp);
    attributes.set_communities(&[controller.community(0x8f02), controller.community(0x8f01)]).unwrap();
    assert_eq!(Controller::advertised_in(&attributes, 0x8f01).collect::<Vec<_>>(), [controller]);
}

#[test]
fn requests_and_answers_survive_the_wire() {
    let tail_end = address("192.0.2.1");
    let request = Request {
        requester: Some(Asn(64500)),
        tail_end,
        kinds: TUNNEL_TYPES.to_vec(),
        purpose: Purpose::Measure,
        key: ProbeKey([7; 16]),
        head_ends: vec![address("198.51.100.1"), address("2001:db8::1")],
    };
    let mut attributes = request.attributes().unwrap();
    assert_eq!(attributes.get(AttributeCode::SAFI_SPECIFIC), Some(&[0x80, 2, 0, 4, 0, 100, 0, 0][..]));
    assert_eq!(Request::decode(&attributes, tail_end), Ok(request));
    assert_eq!(Request::decode(&attributes, address("192.0.2.2")), Err(Refusal::TwoTailEnds));
    attributes.set_tunnels(&[Tunnel::new(TunnelType::GRE, Endpoint::NextHop)]).unwrap();
    assert_eq!(Request::decode(&attributes, tail_end), Err(Refusal::NoProbeKey));
    attributes.set_tunnels(&[Tunnel::new(TunnelType(1), Endpoint::NextHop)]).unwrap();
    assert_eq!(Request::decode(&attributes, tail_end), Err(Refusal::NoSharedTunnel));

    let carrying = Report { round_trip: Some(12 * MS), ..report("2001:db8::1", State::Carrying, 3) };
    let answer = Answer { tail_end, reports: vec![carrying, Report::refusal(tail_end, Refusal::NotOrigin)] };
    assert_eq!(Answer::decode(&answer.attributes().unwrap(), tail_end), answer);
}

#[test]
fn evidence_must_support_a_request() {
    let (prefix, outside, inside) = ("203.0.113.0/24".parse().unwrap(), address("192.0.2.1"), address("203.0.113.1"));
    let good = Evidence { origin: Some(Asn(1)), rpki_valid: None, tail_end_route: Some(prefix) };
    let verdict = |evidence: Evidence, tail_end| evidence.supports(Asn(1), prefix, tail_end).err();
    assert_eq!(verdict(good, outside), None);
    assert_eq!(verdict(good, inside), Some(Refusal::TailEndInPrefix));
    assert_eq!(verdict(Evidence { tail_end_route: "203.0.113.0/25".parse().ok(), ..good }, inside), None);
    assert_eq!(verdict(Evidence { origin: Some(Asn(2)), ..good }, outside), Some(Refusal::NotOrigin));
    assert_eq!(verdict(Evidence { origin: None, ..good }, outside), Some(Refusal::NoNativeRoute));
    assert_eq!(verdict(Evidence { rpki_valid: Some(false), ..good }, outside), Some(Refusal::NotRpkiValid));
}

#[test]
fn the_nearest_head_end_is_tried_first_and_a_working_one_is_kept() {
    let picked = |how: HeadEnds, near, far| {
        let refusing = report("10.0.0.3", State::Refused(Refusal::NoExternalRoute), 0);
        let picked = how.pick(&[report("10.0.0.1", far, 3), report("10.0.0.2", near, 2), refusing]);
        picked.iter().map(|router| router.to_string().replace("10.0.0.", "")).collect::<String>()
    };
    assert_eq!(picked(HeadEnds::One, State::Able, State::Able), "2");
    assert_eq!(picked(HeadEnds::One, State::Silent, State::Able), "12");
    assert_eq!(picked(HeadEnds::One, State::Silent, State::Ready), "1");
    assert_eq!(picked(HeadEnds::One, State::Able, State::Carrying), "1");
    assert_eq!(picked(HeadEnds::All, State::Able, State::Carrying), "12");
}

#[test]
fn a_tunnel_is_ready_after_three_answers_and_dead_within_a_second() {
    let (start, mut recorded) = (Instant::now(), Vec::new());
    let mut prober = Prober::new(start, 200 * MS, u64::MAX - 1);
    for round in 0..3 {
        assert_eq!(prober.health(), Health::UNKNOWN);
        recorded.push(prober.tick(start + 200 * MS * round).unwrap());
        (0..3).for_each(|_| prober.answered(start + 200 * MS * round + 30 * MS, recorded[round as usize]));
    }
    assert_eq!(prober.health(), Health { state: State::Ready, round_trip: Some(30 * MS) });
    let mut now = start;
    while prober.health().state == State::Ready {
        now = prober.deadline();
        prober.tick(now);
        recorded.iter().for_each(|&number| prober.answered(now, number));
    }
    assert_eq!((now - start - 430 * MS, prober.health().state), (700 * MS, State::Silent));
}

#[test]
fn a_path_that_loses_every_other_probe_carries_nothing() {
    let mut prober = Prober::new(Instant::now(), 200 * MS, 0);
    for _ in 0..50 {
        let now = prober.deadline();
        prober.tick(now).filter(|number| number % 2 == 0).into_iter().for_each(|number| prober.answered(now, number));
        assert_ne!(prober.health().state, State::Ready);
    }
}
