//! Which path wins, seen in the kernel.

use anyhow::{Context, Result};
use weir_lab::peer::{Attributes, Open, code};

use crate::star::{A, SIX, Star, address, asn, ebgp, external, ibgp, inside, internal, ip, neighbor, via};

#[test]
fn each_step_of_the_decision_outranks_the_later_ones() -> Result<()> {
    // Link 1 would win the last steps, on its identifier and address.
    let star = Star::up(2, &[&ibgp(1, ""), &ibgp(2, "")])?;
    let (first, second) = (star.join(1, &internal(1))?, star.join(2, &internal(2))?);
    let (one, two) = (|path: &[u32]| inside("10.0.1.2", path), |path: &[u32]| inside("10.0.2.2", path));
    let origin = |route: Attributes| route.with(code::ORIGIN, [2]);
    let med = |route: Attributes| route.with_words(code::MED, &[10]);
    let reflected = |route: Attributes, originator, clusters: &[u32]| {
        route.with_words(code::ORIGINATOR_ID, &[originator]).with_words(code::CLUSTER_LIST, clusters)
    };
    let cases = [
        ("local preference", one(&[7]), two(&[7, 8]).with_words(code::LOCAL_PREF, &[101])),
        ("path length", one(&[7, 8]), origin(two(&[7]))),
        ("origin", origin(one(&[7])), med(two(&[7]))),
        ("MED", med(one(&[7])), two(&[7])),
        ("originator", reflected(one(&[7]), 9, &[1]), reflected(two(&[7]), 8, &[1])),
        ("cluster list", reflected(one(&[7]), 9, &[1, 2]), reflected(two(&[7]), 9, &[1])),
    ];
    for (step, loser, winner) in cases {
        first.announce(A, &one(&[7]))?;
        second.announce(A, &two(&[7]))?;
        star.forwards(&[(A, &[1])])?;
        first.announce(A, &loser)?;
        second.announce(A, &winner)?;
        star.forwards(&[(A, &[2])]).context(step)?;
    }
    Ok(())
}

#[test]
fn an_external_path_beats_an_equal_internal_one() -> Result<()> {
    let star = Star::up(2, &[&ibgp(1, ""), &ebgp(2, "")])?;
    let (first, second) = (star.join(1, &internal(1))?, star.join(2, &external(2))?);
    first.announce(A, &inside("10.0.1.2", &[asn(2)]))?;
    star.forwards(&[(A, &[1])])?;
    second.announce(A, &via(2, &[]))?;
    star.forwards(&[(A, &[2])])
}

#[test]
fn meds_of_different_neighbors_are_compared_only_when_configured() -> Result<()> {
    let neighbors = ebgp(1, "") + &ebgp(2, "");
    let star = Star::up(2, &[&neighbors])?;
    let [first, second] = star.externals()?;
    first.announce(A, &via(1, &[]).with_words(code::MED, &[20]))?;
    second.announce(A, &via(2, &[]).with_words(code::MED, &[10]))?;
    star.holds(&[A, A])?;
    star.forwards(&[(A, &[1])])?;
    star.reload(&["[decision]\nalways-compare-med = true", &neighbors])?;
    star.forwards(&[(A, &[2])])
}

#[test]
fn equal_paths_share_a_route_up_to_the_limit() -> Result<()> {
    let neighbors: String = (1..=3).map(|link| neighbor(address(link), asn(1), "")).collect();
    let star = Star::up(3, &["[decision]\nmax-paths = 2", &neighbors])?;
    let mut peers = Vec::new();
    for link in 1..=3 {
        let peer = star.join(link, &Open::new(asn(1), address(link)))?;
        peer.announce(A, &Attributes::new(&[asn(1)], peer.address))?;
        peer.announce(SIX, &Attributes::new(&[asn(1)], ip(&format!("2001:db8:{link}::2"))))?;
        peers.push(peer);
    }
    star.holds(&[A, A, A, SIX, SIX, SIX])?;
    star.forwards(&[(A, &[1, 2]), (SIX, &[1, 2])])?;

    peers[1].announce(A, &Attributes::new(&[asn(1), 7], peers[1].address))?;
    star.forwards(&[(A, &[1, 3]), (SIX, &[1, 2])])?;
    peers.remove(0);
    star.forwards(&[(A, &[3]), (SIX, &[2, 3])])?;
    star.reload(&[&neighbors])?;
    star.forwards(&[(A, &[3]), (SIX, &[2])])
}
