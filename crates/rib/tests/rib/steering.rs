use bgp_wire::*;
use rib::*;

use crate::harness::*;

/// Providers 1 and 2 offer a prefix, and 1 is better. 3 and 4 are internal, and 5 is a customer that takes all paths.
fn border() -> (Router, SourceId) {
    let mut router = Router::new();
    (1..3).for_each(|n| router.up(n, Relation::External, None));
    router.up(3, Relation::Internal, None);
    router.up(4, Relation::Client, Some(SendPaths::Best(2)));
    router.up(5, Relation::External, Some(SendPaths::All));
    router.announce(1, &path(&[1]), [0]);
    router.announce(2, &path(&[2, 2]), [0]);
    let source = Source { relation: Relation::Local, ..router.neighbors[&3].source.clone() };
    let steering = router.rib.add_source(source, Import::with_policy(accept())).unwrap();
    (router, steering)
}

fn next_hops(router: &Router, n: u8) -> Vec<std::net::IpAddr> {
    let mut hops: Vec<_> = router.neighbors[&n].holds.values().map(|(_, hop)| *hop).collect();
    hops.sort();
    hops
}

fn marked(local_pref: u32) -> Attributes {
    let mut attributes = path(&[2, 2]);
    attributes.set_local_pref(local_pref);
    attributes.set_communities(&[MARKER]).unwrap();
    attributes
}

#[test]
fn our_steering_reaches_the_kernel_and_internal_neighbors_and_no_other_as_notices() {
    let (mut router, steering) = border();
    let steer = Steer { attributes: marked(1000), hop: router.rib.exits(prefix(0)).nth(1).unwrap().hop };
    assert_eq!(router.heard_after(5, |router| router.rib.steer(steering, prefix(0), vec![steer], &router.igp)), 0);
    assert_eq!((&router.kernel[&prefix(0)], &next_hops(&router, 3)), (&vec![address(2)], &vec![address(2)]));
    assert_eq!(next_hops(&router, 4), [address(1), address(2)]);
    assert_eq!(
        router.rib.exits(prefix(0)).map(|exit| exit.hop.next_hop.address()).collect::<Vec<_>>(),
        [address(1), address(2)]
    );

    assert_eq!(router.heard_after(2, |router| router.rib.steer(steering, prefix(0), vec![], &router.igp)), 0);
    assert_eq!((&router.kernel[&prefix(0)], &next_hops(&router, 3)), (&vec![address(1)], &vec![address(1)]));
}

#[test]
fn a_controllers_steering_is_followed_and_reflected_only_if_it_wins() {
    for (local_pref, followed) in [(1000, 3), (50, 1)] {
        let (mut router, _) = border();
        router.up(6, Relation::Client, None);
        assert_eq!(router.heard_after(5, |router| router.announce(3, &marked(local_pref), [0])), 0);
        assert_eq!(
            (&router.kernel[&prefix(0)], &next_hops(&router, 6)),
            (&vec![address(followed)], &vec![address(followed)])
        );
        assert_eq!(router.rib.steered_by(router.neighbors[&3].id).count(), 1);
        assert_eq!(router.rib.exits(prefix(0)).count(), 2);
    }
}

#[test]
fn another_as_cannot_set_the_marker() {
    let (mut router, _) = border();
    router.announce(2, &marked(100), [1]);
    let paths = router.rib.paths(prefix(1));
    assert_eq!((paths[0].status, paths[0].attributes.communities::<Community>().count()), (Status::Best, 0));
}

#[test]
fn a_watched_prefix_is_reported_when_any_of_its_paths_changes() {
    let (mut router, _) = border();
    router.rib.watch([prefix(0), prefix(7)].into_iter());
    router.announce(1, &path(&[1]), 6..9);
    assert_eq!(router.rib.take_touched(), [prefix(7)]);
    router.down(2);
    router.settle();
    assert_eq!(router.rib.take_touched(), [prefix(0)]);
}
