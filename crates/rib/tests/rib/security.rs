use std::sync::Arc;
use std::time::Duration;

use bgp_wire::*;
use rib::policy::*;
use rib::*;

use crate::harness::*;

fn rejecting(condition: impl FnOnce(&mut Conditions)) -> Arc<Policy> {
    let mut policy = Policy::fixed(Action::Accept);
    policy.terms.insert(0, Term { action: Some(Action::Reject), ..Term::default() });
    condition(&mut policy.terms[0].conditions);
    Arc::new(policy)
}

#[test]
fn a_roa_moves_only_the_prefixes_within_it_and_lasts_while_any_cache_has_it() {
    let mut router = Router::new();
    (1..3).for_each(|n| router.up(n, Relation::External, None));
    router.change(1, |import, _| import.policy = rejecting(|it| it.origin_validities = vec![Validity::Invalid]));
    router.announce(1, &path(&[1, 7]), 0..3000);
    let roa = |prefix: &str, max_len, origin| {
        Attestation::Roa(Roa { prefix: prefix.parse().unwrap(), max_len, origin: Asn(origin) })
    };
    let mut apply = |step: fn(&mut Rib, &Attestation), roa: Attestation| {
        router.heard_after(2, |router| {
            step(&mut router.rib, &roa);
            router.rib.revalidate();
        })
    };
    assert_eq!(apply(Rib::attest, roa("10.0.0.0/13", 24, 8)), 2048);
    assert_eq!(apply(Rib::attest, roa("10.0.0.0/13", 24, 8)), 0);
    assert_eq!(apply(Rib::attest, roa("10.0.0.0/22", 23, 7)), 0);
    assert_eq!(apply(Rib::attest, roa("10.0.0.0/24", 24, 7)), 1);
    assert_eq!(apply(Rib::retract, roa("10.0.0.0/13", 24, 8)), 0);
    assert_eq!(apply(Rib::retract, roa("10.0.0.0/13", 24, 8)), 2044);
}

/// 10 buys from 20, and 20 from 30. 50 buys from 40. 30 and 40 have no providers, and 60 has registered nothing.
#[test]
fn aspa_finds_valleys() {
    use Validity::*;
    for (asns, role, expected) in [
        (&[30, 20, 20, 10][..], Role::Peer, Valid),
        (&[40, 30, 20, 10], Role::Peer, Invalid),
        (&[40, 30, 20, 10], Role::Customer, Valid),
        (&[50, 40, 30, 20, 10], Role::Customer, Valid),
        (&[40, 50, 30, 20, 10], Role::Customer, Invalid),
        (&[20, 60], Role::Provider, Unknown),
        (&[60, 61, 62], Role::Customer, Unknown),
        (&[60, 10], Role::Provider, Invalid),
    ] {
        let mut router = Router::new();
        router.up(asns[0] as u8, Relation::External, None);
        router.change(asns[0] as u8, |import, _| {
            (import.role, import.policy) = (Some(role), rejecting(|it| it.aspa_validities = vec![Invalid]));
        });
        router.announce(asns[0] as u8, &path(asns), [0]);
        router.settle();
        for (customer, provider) in [(10, 20), (20, 30), (50, 40), (30, 0), (40, 0)] {
            router.rib.attest(&Attestation::Aspa(Asn(customer), Asn(provider)));
        }
        router.rib.revalidate();
        router.settle();
        let paths = router.rib.paths(prefix(0));
        assert_eq!(
            (router.rib.validity(prefix(0), &paths[0]).1, paths[0].status == Status::Rejected),
            (expected, expected == Invalid),
            "{asns:?}"
        );
    }
}

#[test]
fn a_flapping_path_is_set_aside_for_at_most_its_longest_time() {
    let mut router = Router::new();
    let minutes = |count: u64| Duration::from_secs(60 * count);
    router.up(1, Relation::External, None);
    let damping = Damping { half_life: minutes(15), suppress: 2500, reuse: 750, max_suppress: minutes(60) };
    router.change(1, |import, _| import.damping = Some(damping));
    for flaps in 0..100 {
        router.announce(1, &path(&[1]), [0]);
        assert_eq!(router.rib.paths(prefix(0))[0].status == Status::Damped, flaps >= 3);
        router.rib.withdraw(router.neighbors[&1].id, Nlri::new(prefix(0), 0));
    }
    router.announce(1, &path(&[1]), [0]);
    for (time, status) in [(59, Status::Damped), (2, Status::Best), (15, Status::Best)] {
        router.rib.decay(minutes(time));
        assert_eq!(router.rib.paths(prefix(0))[0].status, status);
    }
    assert_eq!(router.rib.penalty(prefix(0), &router.rib.paths(prefix(0))[0]), None);
}

#[test]
fn stale_paths_leave_room_under_the_limit_for_their_successors_but_only_once() {
    let mut router = Router::new();
    router.up(1, Relation::External, None);
    router.change(1, |import, _| import.limit = Some(PrefixLimit { limit: 10, tally: Tally::Received }));
    for (round, passed) in [(0, false), (1, false), (2, true)] {
        router.rib.mark_stale(router.neighbors[&1].id, Family::IPV4_UNICAST);
        router.announce(1, &path(&[1]), 10 * round..10 * round + 10);
        assert_eq!(router.rib.poll_over_limit().is_some(), passed);
    }
}

#[test]
fn a_path_that_is_never_confirmed_goes_before_its_epoch_comes_round_again() {
    let mut router = Router::new();
    router.up(1, Relation::External, None);
    router.announce(1, &path(&[1]), 0..2);
    for _ in 0..256 {
        router.rib.mark_stale(router.neighbors[&1].id, Family::IPV4_UNICAST);
        router.announce(1, &path(&[1]), [1]);
        router.settle();
    }
    assert_eq!(router.kernel.keys().collect::<Vec<_>>(), [&prefix(1)]);
}
