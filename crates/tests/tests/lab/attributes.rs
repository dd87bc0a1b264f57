//! Attributes that are odd, wrong, too long or of another age.

use anyhow::{Context, Result};
use weir_lab::Signal;
use weir_lab::peer::{Attributes, Open, capability, code, kind, message};
use weir_lab::router::Weir;

use crate::star::{
    A, B, C, LOCAL_AS, Star, address, asn, community, config, ebgp, external, ibgp, inside, internal, ip, neighbor,
    same, via,
};

const AS_TRANS: u32 = 23456;
const WIDE: u32 = 4_200_000_001;

#[test]
fn a_route_too_large_for_a_peer_is_withdrawn_from_it_and_sent_to_those_with_extended_messages() -> Result<()> {
    let star = Star::up(4, &[&ebgp(1, ""), &ebgp(2, ""), &ebgp(3, ""), &ebgp(4, "extended-messages = false")])?;
    let extended = |link| star.join(link, &external(link).with(capability::EXTENDED_MESSAGES, []));
    let (source, able, plain, refused) = (extended(1)?, extended(2)?, star.join(3, &external(3))?, extended(4)?);
    assert_eq!(refused.theirs.capability(capability::EXTENDED_MESSAGES), None);

    // With 1,011 communities the UPDATE that comes in has 4,095 octets, and the one that goes out four more.
    for count in [1011, 5000] {
        source.announce(A, &via(1, &[]))?;
        [&plain, &refused].iter().try_for_each(|peer| star.hears(peer, &[A]))?;
        let communities: Vec<_> = (0..count).map(|low| community(64601, low)).collect();
        source.announce(A, &via(1, &[]).with_words(code::COMMUNITIES, &communities))?;
        star.hears_that(&able, A, |route| same(&route.words(code::COMMUNITIES), &communities))?;
        [&plain, &refused].iter().try_for_each(|peer| star.hears(peer, &[]))?;
    }
    Ok(())
}

#[test]
fn a_long_as_path_is_split_into_segments_in_order() -> Result<()> {
    let star = Star::up(3, &[&ebgp(1, ""), &ebgp(2, ""), &ibgp(3, "")])?;
    let ([source, outside], inside) = (star.externals()?, star.join(3, &internal(3))?);
    for length in [254, 255, 600] {
        let route = via(1, &(1..length).collect::<Vec<_>>());
        source.announce(A, &route)?;
        star.hears_path(&inside, A, &route.as_path()?)?;
        star.hears_path(&outside, A, &[vec![LOCAL_AS], route.as_path()?].concat())?;
    }
    Ok(())
}

#[test]
fn the_width_of_as_numbers_follows_the_capability_alone() -> Result<()> {
    let star = Star::up(2, &[&neighbor(address(1), 100, ""), &ebgp(2, "")])?;
    let old = star.join(1, &Open::new(100, address(1)).without(capability::FOUR_OCTET_AS))?;
    let new = star.join(2, &external(2))?;
    // The segments [100 200] and [300], which also read as one segment of two wide numbers.
    old.announce(A, &via(1, &[]).with(code::AS_PATH, [2, 2, 0, 100, 0, 200, 2, 1, 1, 44]))?;
    star.hears_path(&new, A, &[LOCAL_AS, 100, 200, 300])?;

    new.announce(B, &via(2, &[WIDE]))?;
    let route = star.hears_that(&old, B, |route| same(route.path(code::AS_PATH, 2)?, [LOCAL_AS, asn(2), AS_TRANS]))?;
    assert_eq!(route.path(code::AS4_PATH, 4)?, [LOCAL_AS, asn(2), WIDE]);
    Ok(())
}

#[test]
fn an_open_has_as_trans_only_for_a_number_that_does_not_fit() -> Result<()> {
    let star = Star::up(1, &[&ebgp(1, "")])?;
    let offered = |open: &Open| (u32::from(open.my_as), open.capability(capability::FOUR_OCTET_AS).map(<[u8]>::to_vec));
    assert_eq!(offered(&star.join(1, &external(1))?.theirs), (LOCAL_AS, Some(LOCAL_AS.to_be_bytes().into())));

    star.weir().stop(Signal::TERM)?;
    let wide = config(&[&ebgp(1, "")]).replace("asn = 64512", &format!("asn = {WIDE}"));
    star.weir().write(Weir::CONFIG, wide)?;
    star.weir().start()?;
    assert_eq!(offered(&star.join(1, &external(1))?.theirs), (AS_TRANS, Some(WIDE.to_be_bytes().into())));
    Ok(())
}

#[test]
fn a_bad_route_is_taken_as_withdrawn_and_the_session_stays() -> Result<()> {
    let star = Star::up(2, &[&ebgp(1, ""), &ebgp(2, "")])?;
    let [source, watcher] = star.externals()?;
    let good = || via(1, &[]);
    let with_set = [good().value(code::AS_PATH), &[1, 2, 0, 0, 0, 7, 0, 0, 0, 8]].concat();
    let cases = [
        ("AS 0", via(1, &[0, 7])),
        ("Weir's own AS", via(1, &[LOCAL_AS, 7])),
        ("an AS_SET", good().with(code::AS_PATH, with_set)),
        ("a segment that runs over", good().with(code::AS_PATH, [2, 9, 0, 0, 252, 89])),
        ("an unknown origin", good().with(code::ORIGIN, [9])),
        ("no origin", good().without(code::ORIGIN)),
        ("an optional origin", good().with_flags(0xc0, code::ORIGIN, [0])),
        ("no next hop", good().without(code::NEXT_HOP)),
        ("a short next hop", good().with(code::NEXT_HOP, [10, 0, 1])),
        ("Weir as the next hop", Attributes::new(&[asn(1)], ip("10.0.1.1"))),
        ("a short MED", good().with(code::MED, [1])),
        ("a part of a community", good().with(code::COMMUNITIES, [0; 5])),
        ("a part of a large community", good().with(code::LARGE_COMMUNITIES, [0; 8])),
    ];
    for (fault, route) in cases {
        source.announce(A, &good())?;
        star.hears(&watcher, &[A])?;
        source.announce(A, &route)?;
        star.hears(&watcher, &[]).context(fault)?;
        assert_eq!(source.heard().end, None, "{fault}");
    }
    Ok(())
}

#[test]
fn unknown_attributes_pass_as_partial_only_if_transitive_and_internal_ones_stop_at_the_border() -> Result<()> {
    let star = Star::up(3, &[&ebgp(1, ""), &ebgp(2, ""), &ibgp(3, "")])?;
    let ([source, outside], inside) = (star.externals()?, star.join(3, &internal(3))?);
    let route = via(1, &[]).with(240, [1, 2, 3]).with_flags(0x80, 241, [4]).with_words(code::MED, &[9]);
    source.announce(A, &route.with_words(code::LOCAL_PREF, &[999]).with_words(code::ORIGINATOR_ID, &[1]))?;
    let outer = star.hears_path(&outside, A, &[LOCAL_AS, asn(1)])?;
    assert_eq!(outer, Attributes::new(&[LOCAL_AS, asn(1)], ip("10.0.2.1")).with_flags(0xe0, 240, [1, 2, 3]));
    let inner = star.hears_path(&inside, A, &[asn(1)])?;
    let kept = via(1, &[]).with_flags(0xe0, 240, [1, 2, 3]).with_words(code::MED, &[9]);
    assert_eq!(inner, kept.with_words(code::LOCAL_PREF, &[100]));
    Ok(())
}

#[test]
fn prefixes_that_cannot_be_read_end_the_session() -> Result<()> {
    let star = Star::up(1, &[&ebgp(1, "")])?;
    let [source] = star.externals()?;
    source.announce(A, &via(1, &[]))?;
    star.forwards(&[(A, &[1])])?;
    source.send(&message(kind::UPDATE, &[0, 2, 33, 10, 0, 0]))?;
    assert_eq!(star.ends(&source)?.iter().map(|notification| notification[0]).collect::<Vec<_>>(), [3]);
    star.forwards(&[])
}

#[test]
fn well_known_communities_limit_where_a_route_goes() -> Result<()> {
    const SUBCONFED: &str = "100.64.0.0/24";
    const PLAIN: &str = "100.64.1.0/24";
    let star = Star::up(3, &[&ebgp(1, ""), &ebgp(2, ""), &ibgp(3, "")])?;
    let ([source, outside], inside) = (star.externals()?, star.join(3, &internal(3))?);
    for (prefix, low) in [(A, 0xff01), (B, 0xff02), (SUBCONFED, 0xff03)] {
        source.announce(prefix, &via(1, &[]).with_words(code::COMMUNITIES, &[community(0xffff, low)]))?;
    }
    source.announce(PLAIN, &via(1, &[]))?;
    star.holds(&[A, B, SUBCONFED, PLAIN])?;
    star.hears(&inside, &[A, SUBCONFED, PLAIN])?;
    star.hears(&outside, &[PLAIN])
}

#[test]
fn a_reflector_passes_on_what_involves_a_client_and_drops_what_has_looped() -> Result<()> {
    let parts = ["cluster-id = '10.9.9.9'", &ibgp(1, "route-reflector-client = true"), &ibgp(2, ""), &ibgp(3, "")];
    let star = Star::up(3, &parts)?;
    let (client, plain, other) =
        (star.join(1, &internal(1))?, star.join(2, &internal(2))?, star.join(3, &internal(3))?);
    let route = inside("10.0.1.2", &[]);
    client.announce(C, &route.clone().with_words(code::CLUSTER_LIST, &[1, 0x0a09_0909]))?;
    client.announce("100.64.0.0/24", &route.clone().with_words(code::ORIGINATOR_ID, &[0x0a00_0001]))?;
    client.announce(A, &route)?;
    plain.announce(B, &inside("10.0.2.2", &[]))?;
    star.holds(&[A, B])?;
    star.hears(&client, &[B])?;
    star.hears(&other, &[A])?;
    assert_eq!(star.hears_path(&plain, A, &[])?.words(code::CLUSTER_LIST), [0x0a09_0909]);
    Ok(())
}
