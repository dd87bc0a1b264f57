//! Faults that other collectors have had.

use flow::Problem;

use crate::harness::Rig;
use crate::wire::*;

#[test]
fn each_sampler_of_a_router_has_its_own_rate() {
    let mut rig = Rig::new();
    // Scope "system", then the sampler's ID and its interval.
    let samplers = [set(1, &halves(&[257, 4, 8, 1, 4, 48, 4, 50, 4, 0])), set(257, &words(&[0, 1, 2000, 0, 2, 4000]))];
    rig.records(&netflow9(0, 0, &samplers));
    let flows = [set(0, &template(256, &[12, 1, 48])), set(256, &words(&[9, 100, 1, 9, 100, 2, 9, 100, 3]))];
    assert_eq!(rig.bytes(&netflow9(0, 1, &flows)), [200_000, 400_000, 100]);
    assert_eq!(rig.exporter().default_rate_records, 1);
}

#[test]
fn interval_and_space_give_the_rate() {
    for (interval, space, bytes) in [(1, 999, 100_000), (1, 0, 100), (3, 997, 33_333), (0, 5, 100)] {
        let sets = [options(300, &[(302, 7), (305, interval), (306, space)]), flow(&[(302, 7)])];
        assert_eq!(Rig::new().bytes(&ipfix(0, 0, &sets)), [bytes], "{interval} and {space}");
    }
}

#[test]
fn a_rate_from_another_port_applies_unless_the_port_has_its_own() {
    let mut rig = Rig::new();
    let rate = |rate| ipfix(1, 0, &[options(300, &[(149, 1), (34, rate)])]);
    let data = |domain| ipfix(domain, 0, &[flow(&[])]);
    rig.bytes_from("192.0.2.1:1", &rate(10));
    assert_eq!(rig.bytes_from("192.0.2.1:2", &data(1)), [1000]);
    assert_eq!(rig.bytes_from("192.0.2.1:2", &data(2)), [100], "another domain");
    assert_eq!(rig.bytes_from("192.0.2.2:1", &data(1)), [100], "another router");
    rig.bytes_from("192.0.2.1:2", &rate(20));
    assert_eq!(rig.bytes_from("192.0.2.1:1", &data(1)), [1000]);
    assert_eq!(rig.bytes_from("192.0.2.1:2", &data(1)), [2000]);
}

#[test]
fn templates_belong_to_their_port_and_domain() {
    let mut rig = Rig::new();
    let streams =
        [("192.0.2.1:1", 0, [12, 1, 2, 4]), ("192.0.2.1:2", 0, [12, 2, 1, 4]), ("192.0.2.1:1", 1, [12, 2, 4, 1])];
    for (from, domain, elements) in streams {
        rig.bytes_from(from, &ipfix(domain, 0, &[set(2, &template(256, &elements))]));
    }
    let data = [set(256, &words(&[9, 1, 2, 3]))];
    assert_eq!(streams.map(|(from, domain, _)| rig.bytes_from(from, &ipfix(domain, 0, &data))), [[1], [2], [3]]);
}

#[test]
fn data_waits_for_its_template_and_holds_nothing_up() {
    let mut rig = Rig::new();
    let arrival = rig.now;
    assert_eq!(rig.bytes(&ipfix(0, 0, &[set(400, &words(&[9, 7])), flow(&[])])), [100]);
    assert_eq!(rig.exporter().held_sets, 1);

    rig.now += std::time::Duration::from_secs(30);
    let late = rig.records(&ipfix(0, 2, &[set(2, &template(400, &[12, 1])), options(300, &[(149, 0), (34, 10)])]));
    assert_eq!(late.iter().map(|record| (record.bytes, record.end)).collect::<Vec<_>>(), [(70, arrival)]);
    assert_eq!((rig.exporter().held_sets, rig.problems()), (0, vec![]));
}

#[test]
fn data_whose_template_comes_too_late_is_counted() {
    let mut rig = Rig::new();
    rig.records(&ipfix(0, 0, &[set(400, &words(&[9, 7]))]));
    rig.now += std::time::Duration::from_secs(61);
    assert_eq!(rig.records(&ipfix(0, 1, &[set(2, &template(400, &[12, 1]))])), []);
    assert_eq!(rig.problems(), [(Problem::NoTemplate, 1)]);
}

#[test]
fn uptime_may_wrap_or_lag() {
    let rolled_over = (500, u32::MAX - 999, u32::MAX - 99, [1500, 600]);
    let ahead_of_header = (10_000, 9000, 10_005, [1000, 0]);
    for (uptime, first, last, ages) in [rolled_over, ahead_of_header] {
        assert_eq!(Rig::new().ages(&netflow5(uptime, 0, 0, &[netflow5_record(1, 2, first, last)])), ages);
        let sets = [set(0, &template(256, &[12, 1, 22, 21])), set(256, &words(&[9, 1, first, last]))];
        assert_eq!(Rig::new().ages(&netflow9(uptime, 0, &sets)), ages);
    }
}

#[test]
fn an_sflow_sample_counts_once_and_as_a_frame() {
    let header = sampled_header(200, &frame(&[0x0800], &ip_packet("10.0.0.1", "10.0.0.2", 182))[..128]);
    let decoded = tagged(3, &words(&[182, 17, 0x0a00_0001, 0x0a00_0002, 7, 7, 0, 0]));
    for records in [vec![&header, &decoded], vec![&decoded, &header], vec![&header], vec![&decoded]] {
        let records: Vec<_> = records.into_iter().cloned().collect();
        assert_eq!(Rig::new().bytes(&sflow(0, &[flow_sample(1, 1, 2, &records)])), [2000]);
    }
}
