use std::sync::Arc;

use bgp_wire::*;
use rib::policy::*;
use rib::*;

use crate::harness::*;

fn feeder_and_receiver() -> Router {
    let mut router = Router::new();
    router.up(1, Relation::External, None);
    router.up(2, Relation::External, None);
    router
}

#[test]
fn a_change_that_a_neighbor_cannot_see_is_not_sent() {
    let mut router = feeder_and_receiver();
    let mut attributes = path(&[1]);
    router.announce(1, &attributes, 0..10);
    attributes.set_med(5);
    assert_eq!(router.heard_after(2, |router| router.announce(1, &attributes, 0..10)), 0);
    attributes.set_origin(Origin::Egp);
    assert_eq!(router.heard_after(2, |router| router.announce(1, &attributes, 0..10)), 10);
}

#[test]
fn a_new_export_policy_sends_only_the_difference() {
    let mut router = feeder_and_receiver();
    router.announce(1, &path(&[1]), 0..5000);
    let mut policy = Policy::fixed(Action::Accept);
    policy.terms.insert(0, Term { action: Some(Action::Reject), ..Term::default() });
    policy.terms[0].conditions.prefixes = vec![Arc::new(["10.0.0.0/22 ge 24".parse().unwrap()].into_iter().collect())];
    assert_eq!(router.heard_after(2, |router| router.change(2, |_, export| export.policy = Arc::new(policy))), 4);
    assert_eq!(router.neighbors[&2].holds.len(), 4996);
}

#[test]
fn a_stuck_neighbor_pins_only_what_it_was_sent() {
    let mut router = feeder_and_receiver();
    router.up(3, Relation::External, Some(SendPaths::All));
    router.announce(1, &path(&[1]), 0..10);
    router.settle();
    for round in 0..50 {
        router.down(1);
        router.up(1, Relation::External, None);
        router.announce(1, &path(&[1, round + 10]), (0..5).chain(100 * round + 100..100 * round + 200));
        router.settle_without(&[2, 3]);
    }
    let totals = router.rib.totals();
    assert!(totals.prefixes == 110 && totals.paths <= 115, "{totals:?}");
    router.settle();
    assert_eq!((router.neighbors[&2].holds.len(), router.neighbors[&3].holds.len()), (105, 105));
}

#[test]
fn a_route_that_outgrows_an_update_is_withdrawn() {
    let mut router = feeder_and_receiver();
    let mut attributes = path(&[1]);
    router.announce(1, &attributes, [0]);
    router.settle();
    attributes.set_communities(&(0..1020).map(Community).collect::<Vec<_>>()).unwrap();
    router.announce(1, &attributes, [0]);
    router.settle();
    assert!(router.neighbors[&2].holds.is_empty());
    assert_eq!(router.rib.withheld(router.neighbors[&2].id, prefix(0)), Some(Withheld::TooLong));
}

#[test]
fn the_protocols_checks_say_what_they_found() {
    let with = |change: fn(&mut Attributes)| {
        let mut attributes = path(&[1]);
        change(&mut attributes);
        attributes
    };
    for (attributes, verdict) in [
        (path(&[1, OUR_AS.0]), Verdict::AsLoop),
        (with(|a| a.set_as_path([(SegmentKind::Set, [Asn(1)])]).unwrap()), Verdict::AsSet),
        (with(|a| a.set_originator_id([9; 4].into())), Verdict::OwnOriginatorId),
        (with(|a| a.prepend_cluster([9; 4].into()).unwrap()), Verdict::ClusterLoop),
    ] {
        let mut router = Router::new();
        router.up(1, Relation::Internal, None);
        router.announce(1, &attributes, [0]);
        let paths = router.rib.paths(prefix(0));
        assert_eq!((paths[0].status, router.rib.verdict(prefix(0), &paths[0])), (Status::Rejected, verdict));
    }
}

#[test]
fn each_path_is_told_where_it_lost() {
    let mut router = feeder_and_receiver();
    router.up(3, Relation::Internal, None);
    router.up(4, Relation::External, None);
    (1..4).for_each(|n| router.announce(n, &path(&[n.into()]), [0]));
    router.announce(4, &path(&[4, 4]), [0]);
    let steps: Vec<_> =
        router.rib.paths(prefix(0)).iter().map(|path| (path.source.name.clone(), path.step.unwrap())).collect();
    let expected = [("1", Step::RouterId), ("2", Step::RouterId), ("3", Step::External), ("4", Step::AsPath)];
    assert_eq!(steps, expected.map(|(name, step)| (name.to_owned(), step)));
}

#[test]
fn nothing_past_the_prefix_limit_is_taken() {
    let mut router = feeder_and_receiver();
    router.change(1, |import, _| import.limit = Some(PrefixLimit { limit: 3, tally: Tally::Received }));
    router.announce(1, &path(&[1]), 0..3);
    assert_eq!(router.rib.poll_over_limit(), None);
    router.announce(1, &path(&[1]), 3..9);
    router.settle();
    assert_eq!(router.rib.poll_over_limit().map(|(_, exceeded)| exceeded.limit), Some(3));
    assert_eq!(router.neighbors[&2].holds.len(), 3);
}

#[test]
fn as_path_patterns_know_where_numbers_end() {
    for (pattern, matches) in [
        ("_20_", true),
        ("_2_", false),
        ("^1_", true),
        ("_300$", true),
        ("^20", false),
        ("^1_20_300$", true),
        ("^[0-9_]+$", true),
    ] {
        let mut router = feeder_and_receiver();
        let mut policy = Policy::fixed(Action::Accept);
        policy.terms[0].conditions.as_paths = vec![pattern.parse().unwrap()];
        router.change(1, |import, _| import.policy = Arc::new(policy));
        router.announce(1, &path(&[1, 20, 300]), [0]);
        assert_eq!(router.rib.paths(prefix(0))[0].status == Status::Best, matches, "{pattern}");
    }
}

#[test]
fn community_patterns_cover_runs() {
    let mut attributes = path(&[1]);
    attributes.set_communities(&["64500:150".parse::<Community>().unwrap()]).unwrap();
    attributes.set_communities(&[LargeCommunity([1, 2, 3])]).unwrap();
    let standard = |text: &str| text.parse::<CommunityPattern<Community>>().map(|p| p.matches(&attributes)).ok();
    let texts = ["*", "64500:*", "64500:100-199", "64500:0-99", "64501:*", "*:150", "64500:9-1"];
    assert_eq!(texts.map(standard), [Some(true), Some(true), Some(true), Some(false), Some(false), None, None]);
    assert!("1:*:*".parse::<CommunityPattern<LargeCommunity>>().unwrap().matches(&attributes));
}

#[test]
fn a_tail_end_offers_its_external_paths_and_forwards_by_those_alone() {
    let mut router = feeder_and_receiver();
    router.up(3, Relation::Internal, Some(SendPaths::All));
    router.announce(1, &path(&[1, 7, 8]), 0..1);
    router.announce(2, &path(&[2, 8]), 0..1);
    router.announce(3, &path(&[8]), 0..2);
    router.settle();
    let end = tunnel::Endpoint::Address(own_address(3));
    router.rib.offer_tunnels(Some(vec![tunnel::Tunnel::new(tunnel::TunnelType::GRE, end)]));
    router.change(2, |_, export| export.codec.tunnels = true);
    router.change(3, |_, export| export.codec.tunnels = true);
    router.settle();
    assert_eq!(router.kernel[&prefix(0)], [address(3)]);
    assert_eq!(Vec::from_iter(router.exits.clone()), [(prefix(0), address(2))]);
    let offers = |n| router.neighbors[&n].holds.values().filter(|(sent, _)| Offered::with(sent).is_some()).count();
    assert_eq!((offers(2), offers(3)), (0, 2));

    router.down(2);
    router.settle();
    assert_eq!(router.exits[&prefix(0)], address(1));
    router.rib.offer_tunnels(None);
    router.settle();
    assert!(router.exits.is_empty());
}
