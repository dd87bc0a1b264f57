//! The part of rtnetlink that this crate speaks, from `linux/rtnetlink.h` and `linux/nexthop.h`.
//!
//! Messages are written straight into a shared buffer, and read by picking out the attributes that matter. An attribute
//! that a newer kernel adds is never looked at, so it cannot make a message unreadable.

pub(crate) mod device;
pub(crate) mod filter;
pub(crate) mod link;
pub(crate) mod message;
pub(crate) mod nexthop;
pub(crate) mod nftables;
pub(crate) mod qdisc;
pub(crate) mod route;
pub(crate) mod rule;
pub(crate) mod socket;

/// Reads any bytes as every kind of message, and says how many made sense.
#[cfg(any(test, fuzzing))]
#[cfg_attr(test, expect(unreachable_pub, reason = "only a fuzz target's build exports it"))]
pub fn fuzz(datagram: &[u8]) -> usize {
    let readings = message::messages(datagram).flat_map(|it| {
        [
            it.verdict().is_some(),
            route::Route::parse(it).is_some(),
            nexthop::Nexthop::parse(it).is_some(),
            link::parse_link(it).is_some(),
            link::parse_address(it).is_some(),
            qdisc::parse_counters(it).is_some(),
            qdisc::Qdisc::parse(it, &[crate::IfIndex(1)]).is_some(),
            rule::Listed::parse(it, crate::Protocol::WEIR).is_some(),
            device::Device::parse(it, 0).is_some(),
        ]
    });
    readings.filter(|made_sense| *made_sense).count()
}

#[test]
fn random_messages_cause_no_panic() {
    let mut rng = fastrand::Rng::with_seed(1);
    let read = |_| {
        let words = (0..rng.usize(..24)).map(|_| [0, 2, rng.u16(..16), rng.u16(..)][rng.usize(..4)]);
        let body: Vec<u8> = words.flat_map(u16::to_ne_bytes).collect();
        let (length, kind) = (16 + body.len() as u32, rng.u16(..108));
        fuzz(&[&length.to_ne_bytes()[..], &kind.to_ne_bytes(), &[0; 10], &body].concat())
    };
    assert!((0..100_000).map(read).sum::<usize>() > 100);
}
