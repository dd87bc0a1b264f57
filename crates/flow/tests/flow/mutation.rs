//! Damaged exports, from a fixed seed. Overflow checks are on, so wrong arithmetic panics too.

use std::time::Duration;

use fastrand::Rng;
use flow::Tally;

use crate::harness::Rig;
use crate::wire::*;

fn mutate(random: &mut Rng, datagram: &mut Vec<u8>, donor: &[u8]) {
    let at = random.usize(..=datagram.len());
    let patch = match random.u8(..8) {
        0 => return datagram.truncate(at),
        1 => return drop(datagram.splice(at..at, donor[random.usize(..donor.len())..].iter().copied())),
        2 => words(&[random.choice([0, 1, u32::MAX, 1 << 31, u32::MAX >> 1]).unwrap(); 2]),
        3 => halves(&[random.choice([0, 1, 3, 4, 8, 16, 255, 256, 0x8000, 0xfffe, 0xffff]).unwrap()]),
        4 | 5 => halves(&[random.u16(..360)]),
        _ => vec![random.u8(..)],
    };
    datagram[at & !(patch.len().min(2) - 1)..].iter_mut().zip(patch).for_each(|(byte, new)| *byte = new);
}

/// Feeds the seeds in turn, half of them damaged, so that bad templates meet good data and the reverse.
pub(crate) fn survive(seeds: &[Vec<u8>], rounds: usize) {
    let (mut random, mut rig, mut tally) = (Rng::with_seed(7), Rig::new(), Tally::default());
    for seed in seeds.iter().cycle().take(rounds) {
        let mut datagram = seed.clone();
        for _ in 0..random.u8(..8).saturating_sub(3) {
            let donor = random.choice(seeds).unwrap();
            mutate(&mut random, &mut datagram, donor);
        }
        rig.now = rig.now + Duration::from_millis(random.u64(..30)) - Duration::from_millis(10);
        for record in rig.records(&datagram) {
            assert!(record.start <= record.end && record.bytes <= 1 << 50, "{record:?} from {datagram:02x?}");
            tally.add(&record);
        }
    }
    let status = rig.exporter();
    assert!(status.held_sets <= 256 && status.problems.len() >= 8, "{status:?}");
    assert!(status.records > rounds as u64 / 4 && !tally.is_empty(), "the damage hides the decoders: {status:?}");
}

#[test]
fn damaged_exports_cause_no_panic() {
    let labelled = frame(&[0x8100, 5, 0x8847, 2, 0x0140], &ip_packet("2001:db8::1", "2001:db8::2", 60));
    let records = [sampled_header(100, &labelled), tagged(3, &[1; 32]), tagged(1003, &words(&[1; 8]))];
    let wide = halves(&[400, 7, 28, 16, 1, 8, 152, 8, 155, 8, 160, 8, 0x8001, 8, 0, 29305, 315, 65535]);
    let section = [&[0; 1][..], &[1; 55], &[255, 0, labelled.len() as u8], &labelled].concat();
    let v9 = [set(1, &halves(&[257, 4, 4, 2, 4, 34, 4])), set(257, &words(&[1, 10]))];
    let seeds = [
        sflow(0, &[flow_sample(1, 1, 2, &records), flow_sample(2, 1, 2, &records)]),
        netflow5(9, 0, 10, &[netflow5_record(1, 2, 3, 4), netflow5_record(5, 6, 7, 8)]),
        netflow9(9, 0, &[v9.concat(), set(0, &template(256, &[12, 1, 10, 21, 22])), set(256, &words(&[1; 10]))]),
        ipfix(0, 0, &[options(300, &[(302, 7), (305, 1), (306, 9), (311, 1)]), flow(&[(302, 7), (150, 1), (159, 2)])]),
        ipfix(0, 0, &[set(400, &section), set(2, &wide)]),
    ];
    survive(&seeds, 300_000);
}
